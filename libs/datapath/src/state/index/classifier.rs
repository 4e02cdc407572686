//! Lays groups of rules out as `classifier.h` searches them.

use p4k_artifact::layout::TableLayout;

use super::grouping::{self, Advice, Rules};
use super::{Density, Image, mask, value};
use crate::state::memory::pair;
use crate::state::row::set_link;

const NO_ROW: u32 = u32::MAX;
const TAG_BITS: u32 = 3;
const TAG: u32 = (1 << TAG_BITS) - 1;
/// A group up to this size can have many spare buckets and still stay in the cache.
const SMALL_GROUP: usize = 4096;

/// The image's rows are in order of precedence.
pub fn build(layout: &TableLayout, mut image: Image, density: Density, advice: &mut Advice) -> Image {
    let rows = (0..image.row_count()).map(|at| image.row(at));
    let rules =
        Rules::new(layout.key.words as usize, rows.map(|row| (value(layout, row), mask(layout, row))));
    let mut groups = grouping::partition(&rules, advice);
    groups.sort_by_key(|group| group.members[0]);

    let mut heads = Vec::new();
    for group in &groups {
        let is_roomy = density == Density::Roomy && group.members.len() <= SMALL_GROUP;
        let count = (group.members.len() * if is_roomy { 8 } else { 2 }).next_power_of_two();
        let shift = 64 - count.ilog2() - TAG_BITS;
        let mut buckets = vec![NO_ROW; count];
        for &member in group.members.iter().rev() {
            let hash = rules.hash(member, &group.mask) >> shift;
            let (bucket, tag) = (&mut buckets[(hash >> TAG_BITS) as usize], hash as u32 & TAG);
            let is_shared = *bucket != NO_ROW && *bucket & TAG != tag;
            set_link(&layout.row, image.row_mut(member as usize), *bucket & !TAG);
            *bucket = image.offset_of(member as usize) | if is_shared { 0 } else { tag };
        }
        heads.push((pair(image.offset_of(group.members[0] as usize), image.push_u32s(&buckets)), shift));
    }

    let index = image.align();
    for (next, (group, (rows, shift))) in (1..).zip(groups.iter().zip(heads)) {
        image.push(&[rows, pair(shift, index.wrapping_add(next * 8 * (2 + layout.key.words)))]);
        image.push(&group.mask);
    }
    image.push(&[NO_ROW.into()]);
    image.indexed_by(index)
}
