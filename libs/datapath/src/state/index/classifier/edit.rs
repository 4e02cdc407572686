//! Changes one rule of a published classifier.
//!
//! A lookup reads many chains, one after another. Say that it has passed group 0 when rule B is added there, and
//! reaches group 1 after rule A has left it. It would miss both, though the table always held one of them. So each
//! row has a lifetime in *epochs*, and a lookup takes only the rows of the epoch in which it began:
//!
//! ```text
//! epoch   edit       A lives    B lives    a lookup that begins now finds
//! 7                  0..        -          A
//! 8       add B      0..        8..        the better of A and B
//! 9       remove A   0..9       8..        B
//! ```
//!
//! An edit takes effect when it stores its epoch. A dead row stays in its chain for a grace period, for the lookups
//! of earlier epochs.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};

use p4k_artifact::layout::{CLASSIFIER_MAX_GROUPS, TableLayout};

use super::grouping::{LONG_CHAIN, admits};
use super::stored::{self, FOREVER, Group, MAX_LABEL, NO_ROW, Rank, StoredRow};
use crate::bits::{pair, words_of_u32s};
use crate::kernel::Grace;
use crate::state::index::editor::{Edit, Place};
use crate::state::index::heap::{Heap, MustRebuild, Space, WORTH_A_GRACE_PERIOD};
use crate::state::index::key::{mask, value};
use crate::state::index::region::Region;
use crate::state::row::identity;

/// Each group costs every lookup a probe, so edits add only this many before the rules are grouped afresh.
const MAX_ADDED_GROUPS: usize = 4;
/// Once no group may be added, a chain may grow to this length.
const LONGEST_CHAIN: usize = 4 * LONG_CHAIN as usize;
/// Lookups walk past dead rows, so with this many an edit waits for them to go.
const MAX_DEAD_ROWS: usize = 4096;
/// How far after its predecessor's a new label is at most. Entries are more often appended than prepended.
const LABEL_STEP: u32 = 64;

pub struct ClassifierEditor {
    /// Those with the most bits come first among the ones that were built. Later ones are appended.
    groups: Vec<Group>,
    max_groups: usize,
    /// The living rows, by the hashes of their identities.
    rows: HashMap<u64, Location>,
    hasher: RandomState,
    last_label: u32,
    /// Rows that are still in their chains, the oldest first.
    dead: VecDeque<(Location, Grace)>,
}

#[derive(Clone, Copy)]
struct Location {
    offset: u32,
    group: u32,
}

impl ClassifierEditor {
    /// `None` if two rows cannot be told apart.
    pub fn open(layout: &TableLayout, region: &Region) -> Option<Self> {
        let mut groups = stored::read_groups(layout, region);
        groups.sort_by_key(|group| Reverse(group.mask.iter().map(|word| word.count_ones()).sum::<u32>()));

        let hasher = RandomState::new();
        let mut rows = HashMap::with_capacity(region.entry_count() as usize);
        let mut last_label = 0;
        for (number, group) in (0..).zip(&groups) {
            for row in stored::living_rows(layout, region, group) {
                let hash = hasher.hash_one(&row.load()[identity(&layout.row)]);
                if rows.insert(hash, Location { offset: row.offset, group: number }).is_some() {
                    return None;
                }
                last_label = last_label.max(row.rank().label());
            }
        }

        let max_groups = (groups.len() + MAX_ADDED_GROUPS).min(CLASSIFIER_MAX_GROUPS as usize);
        Some(Self { groups, max_groups, rows, hasher, last_label, dead: VecDeque::new() })
    }

    fn hash(&self, layout: &TableLayout, row: &[u64]) -> u64 {
        self.hasher.hash_one(&row[identity(&layout.row)])
    }

    /// A label for a new row, if one is unused at its place.
    fn label(&self, layout: &TableLayout, region: &Region, place: Place) -> Option<u32> {
        let label_of = |row: &[u64]| {
            let offset = self.rows.get(&self.hash(layout, row))?.offset;
            Some(StoredRow { layout, region, offset }.rank().label())
        };

        let (low, high) = match place {
            _ if !layout.uses_priorities => return Some(0),
            Place::Last => (self.last_label, MAX_LABEL),
            Place::Between(before, after) => {
                (before.map_or(Some(0), label_of)?, after.map_or(Some(MAX_LABEL), label_of)?)
            }
        };

        let step = (high.checked_sub(low)? / 2).min(LABEL_STEP);
        (step > 0).then_some(low + step)
    }

    /// The number of the group for a new rule. One past the last asks for a new group.
    fn choose_group(&self, layout: &TableLayout, region: &Region, row: &[u64]) -> Option<usize> {
        let mut shortest = None;
        for (number, group) in self.groups.iter().enumerate() {
            if !admits(&group.mask, mask(layout, row)) {
                continue;
            }

            let bucket = group.bucket_offset(group.locate(value(layout, row)).0);
            let length = stored::chain(layout, region, bucket).filter(|row| row.is_alive()).count();
            if length < LONG_CHAIN as usize {
                return Some(number);
            }
            shortest = shortest.into_iter().chain([(length, number)]).min();
        }

        // A second group with the same mask would not part the rules of a long chain.
        let same_mask = self.groups.iter().position(|group| group.mask == mask(layout, row));
        match shortest {
            _ if same_mask.is_none() && self.groups.len() < self.max_groups => Some(self.groups.len()),
            Some((length, number)) if length < LONGEST_CHAIN => Some(number),
            _ => same_mask.filter(|&number| is_inseparable(layout, region, &self.groups[number], row)),
        }
    }

    /// The groups as they must be to admit a row of this rank to the one with this number, if that is a change.
    fn regroup(
        &self,
        layout: &TableLayout,
        heap: &mut Heap,
        number: usize,
        row: &[u64],
        rank: Rank,
    ) -> Result<Option<Vec<Group>>, MustRebuild> {
        if self.groups.get(number).is_some_and(|group| group.best_rank <= rank) {
            return Ok(None);
        }

        let mut groups = self.groups.clone();
        if let Some(group) = groups.get_mut(number) {
            group.best_rank = rank;
        } else {
            // The table at most doubles before it is built anew, so chains stay short even if all of that comes here.
            let count = (self.rows.len() / 4).max(8).next_power_of_two();
            let buckets = heap.add(&words_of_u32s(&vec![NO_ROW; count]))?;
            groups.push(Group { buckets, ..Group::new(mask(layout, row).to_vec(), rank, count) });
        }
        Ok(Some(groups))
    }

    /// Ends the life of `old`, and begins the next epoch with the list of groups at `list`.
    fn advance(
        &mut self,
        layout: &TableLayout,
        heap: &mut Heap,
        list: u32,
        epoch: u32,
        old: Option<Location>,
    ) {
        if let Some(old) = old {
            StoredRow { layout, region: &heap.region, offset: old.offset }.die_at(epoch);
        }
        heap.region.set_word(heap.region.index, pair(list, epoch));
        self.dead.extend(old.map(|old| (old, heap.clock.next())));
    }

    fn unlink(&self, layout: &TableLayout, region: &Region, location: Location) {
        let row = StoredRow { layout, region, offset: location.offset };
        let group = &self.groups[location.group as usize];
        let bucket = group.bucket_offset(group.locate(value(layout, &row.load())).0);

        match stored::chain(layout, region, bucket).take_while(|other| other.offset != row.offset).last() {
            Some(previous) => previous.set_link(row.link()),
            None => region.set_u32(bucket, stored::with_first_row(region.u32_at(bucket), row.link())),
        }
    }
}

/// Whether the row's chain is long for want of bits, as with nested ranges, and not for want of buckets.
fn is_inseparable(layout: &TableLayout, region: &Region, group: &Group, row: &[u64]) -> bool {
    let hash = |row: &[u64]| super::grouping::hash(value(layout, row), &group.mask);
    let bucket = group.bucket_offset(group.locate(value(layout, row)).0);

    let (alike, others): (Vec<_>, Vec<_>) = stored::chain(layout, region, bucket)
        .filter(|other| other.is_alive())
        .partition(|other| hash(&other.load()) == hash(row));
    alike.len() > others.len()
}

/// The offset of the present list of groups, and the epoch of the next edit.
fn next_epoch(region: &Region) -> Result<(u32, u32), MustRebuild> {
    let (list, epoch) = stored::header(region);
    if epoch + 1 < FOREVER { Ok((list, epoch + 1)) } else { Err(MustRebuild) }
}

/// Writes a row that lives from `epoch` on, and links it into its chain.
fn link(
    layout: &TableLayout,
    heap: &mut Heap,
    group: &Group,
    row: &[u64],
    rank: Rank,
    epoch: u32,
) -> Result<u32, MustRebuild> {
    let offset = heap.add(&stored::store(layout, row, rank, epoch))?;

    let region = &heap.region;
    let added = StoredRow { layout, region, offset };
    let (number, tag) = group.locate(value(layout, row));
    let bucket = group.bucket_offset(number);
    let head = region.u32_at(bucket) | tag;

    if let Some(previous) =
        stored::chain(layout, region, bucket).take_while(|other| other.rank() < rank).last()
    {
        added.set_link(previous.link());
        previous.set_link(offset);
        region.set_u32(bucket, head);
    } else {
        added.set_link(stored::first_row(head));
        region.set_u32(bucket, stored::with_first_row(head, offset));
    }
    Ok(offset)
}

impl Edit for ClassifierEditor {
    fn find(&self, layout: &TableLayout, region: &Region, row: &[u64]) -> Option<Vec<u64>> {
        let offset = self.rows.get(&self.hash(layout, row))?.offset;
        let found = StoredRow { layout, region, offset }.load();
        (found[identity(&layout.row)] == row[identity(&layout.row)]).then_some(found)
    }

    fn put(
        &mut self,
        layout: &TableLayout,
        heap: &mut Heap,
        row: &[u64],
        place: Place,
    ) -> Result<(), MustRebuild> {
        let region = &heap.region;
        let (old_list, epoch) = next_epoch(region)?;
        let hash = self.hash(layout, row);
        let old = self.rows.get(&hash).copied();

        let (number, rank) = match old {
            // Another identity has the same hash.
            Some(_) if self.find(layout, region, row).is_none() => return Err(MustRebuild),
            Some(Location { offset, group }) => (group as usize, StoredRow { layout, region, offset }.rank()),
            None => {
                let label = self.label(layout, region, place).ok_or(MustRebuild)?;
                (self.choose_group(layout, region, row).ok_or(MustRebuild)?, Rank::of(layout, row, label))
            }
        };

        // Groups are in the order of their best ranks, so a new best takes a new list.
        let regrouped = self.regroup(layout, heap, number, row, rank)?;
        let mut list = old_list;
        if let Some(groups) = &regrouped {
            list = heap.add(&vec![0; stored::group_list_words(layout, groups.len())])?;
            heap.region.set_words(list, &stored::group_list(groups, list));
        }

        let group = &regrouped.as_ref().unwrap_or(&self.groups)[number];
        let offset = link(layout, heap, group, row, rank, epoch)?;
        self.advance(layout, heap, list, epoch, old);

        if let Some(groups) = regrouped {
            heap.retire(old_list, stored::group_list_words(layout, self.groups.len()));
            self.groups = groups;
        }
        self.rows.insert(hash, Location { offset, group: number as u32 });
        self.last_label = self.last_label.max(rank.label());
        Ok(())
    }

    fn remove(&mut self, layout: &TableLayout, heap: &mut Heap, row: &[u64]) -> Result<(), MustRebuild> {
        let (list, epoch) = next_epoch(&heap.region)?;
        let old = self.rows.remove(&self.hash(layout, row));
        self.advance(layout, heap, list, epoch, old);
        Ok(())
    }

    fn tidy(&mut self, layout: &TableLayout, heap: &mut Heap) {
        if self.dead.len() >= MAX_DEAD_ROWS {
            // If that fails, the rows only stay longer.
            let _ = heap.clock.wait_for(self.dead[0].1);
        }

        while let Some((location, _)) = self.dead.pop_front_if(|(_, grace)| heap.clock.has_ended(*grace)) {
            self.unlink(layout, &heap.region, location);

            // Lookups take the order of the built rows, which lie before the header, from their offsets.
            if location.offset > heap.region.index {
                heap.retire(location.offset, layout.row.stored_words);
            }
        }

        if self.dead.len() >= WORTH_A_GRACE_PERIOD {
            heap.clock.begin();
        }
    }
}
