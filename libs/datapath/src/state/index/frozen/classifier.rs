//! The index for ternary and range keys, and for prefixes of more than 32 bits: a tuple space search.
//!
//! `grouping` shares the rules out among groups. Each group has a mask of bits on which all its rules match,
//! and a hash table keyed by those bits. Rows lie in order of precedence, so the lower offset wins.
//!
//! With a key of an address and a port, these three rules form two groups:
//!
//! ```text
//! rows   r0  10.0.0.1   80
//!        r1  10.0.0.1   any
//!        r2  any        22
//!        default action
//!
//! index  group 0   best row r0, mask = the port      buckets:  -  | r2 | -  | r0 | ...
//!        group 1   best row r1, mask = the address   buckets:  -  | -  | r1 | -  | ...
//!        end
//! ```
//!
//! A lookup of (10.0.0.1, 22) hashes the port in group 0 and finds r2, which matches. Group 1's best row precedes
//! r2, so that group is probed too, and r1 wins. A lookup of (10.0.0.1, 80) matches r0, and skips group 1. Rules
//! that share a bucket form a chain through their rows' links, the best first.
//!
//! A bucket's low three bits are a tag: the next three bits of the hash of every rule in its chain, or zero if
//! those differ. A key with another tag is spared reading a row.

use p4k_artifact::layout::TableLayout;

use crate::bits::pair;
use crate::state::index::classifier::grouping::{self, Group, MaskCache, Rules};
use crate::state::index::image::{Density, Image};
use crate::state::index::key::{mask, value};
use crate::state::row::set_link;

const NO_ROW: u32 = u32::MAX;
const TAG_BITS: u32 = 3;
const TAG: u32 = (1 << TAG_BITS) - 1;
/// A group up to this size can have many spare buckets and still stay in the cache.
const SMALL_GROUP: usize = 4096;

/// Where a group's hash table is.
struct GroupTable {
    best_row: u32,
    buckets: u32,
    /// Shifting a hash by this leaves its bucket and its tag.
    shift: u32,
}

/// The image's rows are in order of precedence.
pub fn build(layout: &TableLayout, mut image: Image, density: Density, mask_cache: &mut MaskCache) -> Image {
    let rows = (0..image.row_count()).map(|at| image.row(at));
    let rules =
        Rules::new(layout.key.words as usize, rows.map(|row| (value(layout, row), mask(layout, row))));
    let mut groups = grouping::partition(&rules, mask_cache);
    groups.sort_by_key(|group| group.members[0]);

    let tables: Vec<_> =
        groups.iter().map(|group| push_buckets(layout, &mut image, &rules, group, density)).collect();

    // The index is a `struct p4k_group` for each group, and an end marker.
    let index = image.align();
    let group_bytes = 8 * (2 + layout.key.words);
    for (number, (group, table)) in (1..).zip(groups.iter().zip(tables)) {
        let next = index.wrapping_add(number * group_bytes);
        image.push(&[pair(table.best_row, table.buckets), pair(table.shift, next)]);
        image.push(&group.mask);
    }
    image.push(&[NO_ROW.into()]);

    image.indexed_by(index)
}

/// Adds a group's hash table to the image, and links the rows that share a bucket.
fn push_buckets(
    layout: &TableLayout,
    image: &mut Image,
    rules: &Rules,
    group: &Group,
    density: Density,
) -> GroupTable {
    let is_sparse = density == Density::Sparse && group.members.len() <= SMALL_GROUP;
    let buckets_per_rule = if is_sparse { 8 } else { 2 };
    let count = (group.members.len() * buckets_per_rule).next_power_of_two();
    let shift = 64 - count.ilog2() - TAG_BITS;

    // Each rule goes to the front of its chain, so the worst is inserted first.
    let mut buckets = vec![NO_ROW; count];
    for &member in group.members.iter().rev() {
        let hash = rules.hash(member, &group.mask) >> shift;
        let bucket = &mut buckets[(hash >> TAG_BITS) as usize];
        let tag = hash as u32 & TAG;
        let tags_differ = *bucket != NO_ROW && *bucket & TAG != tag;

        set_link(&layout.row, image.row_mut(member as usize), *bucket & !TAG);
        *bucket = image.offset_of(member as usize) | if tags_differ { 0 } else { tag };
    }

    GroupTable {
        best_row: image.offset_of(group.members[0] as usize),
        buckets: image.push_u32s(&buckets),
        shift,
    }
}
