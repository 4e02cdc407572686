//! How groups and rows are written in a classifier. `classifier.h` reads the same.

use std::iter::successors;

use p4k_artifact::layout::TableLayout;

use super::grouping;
use crate::bits::{halves, pair};
use crate::state::index::image::Image;
use crate::state::index::key::mask;
use crate::state::index::region::Region;

/// At the end of a chain, and in an empty bucket.
pub const NO_ROW: u32 = 0;
/// Above every label.
pub const MAX_LABEL: u32 = i32::MAX as u32;
/// How long a row lives until an edit ends it. No image has so many epochs.
pub const FOREVER: u32 = 1 << 31;

const WORST_RANK: u64 = i64::MAX as u64;
const TAG_BITS: u32 = 2;
/// The part of a bucket that has a bit for each tag.
const FILTER: u32 = (1 << (1 << TAG_BITS)) - 1;
const LABEL_BITS: u32 = 31;
/// The words of a `struct p4k_group` before its mask.
const GROUP_WORDS: usize = 3;

/// Of two rows that match, the one with the lower rank wins.
///
/// With priorities, it is the inverted priority above a *label*, which orders the entries of equal priority. Without,
/// it is the number of bits that the prefix leaves free, above a label of zero.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u64);

impl Rank {
    pub fn of(layout: &TableLayout, row: &[u64], label: u32) -> Self {
        if layout.uses_priorities {
            let (_, priority) = halves(row[link_word(layout)]);
            return Self::new(!priority, label);
        }

        let length: u32 = mask(layout, row).iter().map(|word| word.count_ones()).sum();
        Self::new(layout.key_bits - length, 0)
    }

    fn new(upper: u32, label: u32) -> Self {
        Self(u64::from(upper) << LABEL_BITS | u64::from(label))
    }

    fn upper(self) -> u32 {
        (self.0 >> LABEL_BITS) as u32
    }

    pub fn label(self) -> u32 {
        self.0 as u32 & MAX_LABEL
    }
}

#[derive(Clone)]
pub struct Group {
    pub mask: Vec<u64>,
    /// No row of the group has a lower one.
    pub best_rank: Rank,
    /// The offset of its buckets.
    pub buckets: u32,
    /// Shifting a hash by this leaves its bucket and its tag.
    pub shift: u32,
}

impl Group {
    /// The buckets are yet to be placed. Their count is a power of two.
    pub fn new(mask: Vec<u64>, best_rank: Rank, bucket_count: usize) -> Self {
        Self { mask, best_rank, buckets: 0, shift: 64 - bucket_count.ilog2() - TAG_BITS }
    }

    /// The number of the bucket, and the bit in its filter, of a rule with this value.
    pub fn locate(&self, value: &[u64]) -> (u32, u32) {
        let hash = (grouping::hash(value, &self.mask) >> self.shift) as u32;
        (hash >> TAG_BITS, 1 << (hash % (1 << TAG_BITS)))
    }

    pub fn bucket_offset(&self, number: u32) -> u32 {
        self.buckets + 4 * number
    }
}

/// The offset of the row that a bucket leads to, or [`NO_ROW`].
pub fn first_row(bucket: u32) -> u32 {
    (bucket & !FILTER) >> 1
}

/// A bucket that leads to another row and keeps its filter, or else an empty one.
pub fn with_first_row(bucket: u32, row: u32) -> u32 {
    if row == NO_ROW { NO_ROW } else { row << 1 | bucket & FILTER }
}

/// A `struct p4k_group` for each group, the best first, and an end marker, as they must be at `offset`.
pub fn group_list(groups: &[Group], offset: u32) -> Vec<u64> {
    let mut sorted: Vec<_> = groups.iter().collect();
    sorted.sort_by_key(|group| group.best_rank);

    let mut words = Vec::new();
    for group in sorted {
        let next = u64::from(offset) + 8 * (words.len() + GROUP_WORDS + group.mask.len()) as u64;
        words.extend([group.best_rank.0, pair(group.buckets, group.shift), next]);
        words.extend(&group.mask);
    }
    words.push(WORST_RANK);
    words
}

pub fn group_list_words(layout: &TableLayout, groups: usize) -> usize {
    groups * (GROUP_WORDS + layout.key.words as usize) + 1
}

/// The offset of the list of groups, and the epoch.
pub fn header(region: &Region) -> (u32, u32) {
    halves(region.word(region.index))
}

pub fn read_groups(layout: &TableLayout, region: &Region) -> Vec<Group> {
    let (mut offset, _) = header(region);

    let mut groups = Vec::new();
    while region.word(offset) != WORST_RANK {
        let mut words = region.words(offset, GROUP_WORDS + layout.key.words as usize);
        let mask = words.split_off(GROUP_WORDS);
        let (buckets, shift) = halves(words[1]);
        groups.push(Group { mask, best_rank: Rank(words[0]), buckets, shift });
        offset = words[2] as u32;
    }
    groups
}

/// A row as the arena has it, which lives from the epoch `birth` on.
pub fn store(layout: &TableLayout, row: &[u64], rank: Rank, birth: u32) -> Vec<u64> {
    let mut stored = Vec::with_capacity(layout.row.stored_words);
    stored.extend_from_slice(row);
    stored.push(pair(birth, FOREVER));
    stored.extend(layout.uses_priorities.then_some(rank.0));

    stored[link_word(layout)] = pair(NO_ROW, rank.upper());
    stored
}

pub fn link_in_image(layout: &TableLayout, image: &mut Image, offset: u32, rank: Rank, next: u32) {
    image.set_word(offset.wrapping_add(8 * link_word(layout) as u32), pair(next, rank.upper()));
}

/// The rows that a bucket leads to, the dead included.
pub fn chain<'a>(
    layout: &'a TableLayout,
    region: &'a Region,
    bucket: u32,
) -> impl Iterator<Item = StoredRow<'a>> {
    let row = move |offset| (offset != NO_ROW).then_some(StoredRow { layout, region, offset });
    successors(row(first_row(region.u32_at(bucket))), move |previous| row(previous.link()))
}

pub fn living_rows<'a>(
    layout: &'a TableLayout,
    region: &'a Region,
    group: &'a Group,
) -> impl Iterator<Item = StoredRow<'a>> {
    let buckets = (0..1 << (64 - TAG_BITS - group.shift)).map(|number| group.bucket_offset(number));
    buckets.flat_map(|bucket| chain(layout, region, bucket)).filter(|row| row.is_alive())
}

fn link_word(layout: &TableLayout) -> usize {
    layout.row.ranges - 1
}

#[derive(Clone, Copy)]
pub struct StoredRow<'a> {
    pub layout: &'a TableLayout,
    pub region: &'a Region,
    pub offset: u32,
}

impl StoredRow<'_> {
    /// The inverse of [`store`].
    pub fn load(self) -> Vec<u64> {
        let mut row = self.region.words(self.offset, self.layout.row.words);
        let link_word = &mut row[link_word(self.layout)];
        *link_word = if self.layout.uses_priorities { pair(0, !halves(*link_word).1) } else { 0 };
        row
    }

    pub fn rank(self) -> Rank {
        if self.layout.uses_priorities {
            Rank(self.region.word(self.lifetime_offset() + 8))
        } else {
            Rank::new(self.region.u32_at(self.link_offset() + 4), 0)
        }
    }

    pub fn link(self) -> u32 {
        self.region.u32_at(self.link_offset())
    }

    pub fn set_link(self, next: u32) {
        self.region.set_u32(self.link_offset(), next);
    }

    pub fn is_alive(self) -> bool {
        let (_, epoch) = header(self.region);
        let (birth, span) = halves(self.region.word(self.lifetime_offset()));
        epoch.wrapping_sub(birth) < span
    }

    /// Hides the row from lookups of this epoch and later ones.
    pub fn die_at(self, epoch: u32) {
        let birth = self.region.u32_at(self.lifetime_offset());
        self.region.set_word(self.lifetime_offset(), pair(birth, epoch - birth));
    }

    fn link_offset(self) -> u32 {
        self.offset + 8 * link_word(self.layout) as u32
    }

    fn lifetime_offset(self) -> u32 {
        self.offset + 8 * self.layout.row.words as u32
    }
}
