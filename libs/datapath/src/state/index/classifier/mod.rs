//! The index for ternary and range keys, and for prefixes of more than 32 bits: a tuple space search.
//!
//! `grouping` shares the rules out among groups. Each group has a mask of bits on which all its rules match,
//! and a hash table keyed by those bits. Each row has a rank, and of two that match the lower rank wins.
//!
//! With a key of an address and a port, these three rules form two groups:
//!
//! ```text
//! rows   r0  10.0.0.1   80     rank 0
//!        r1  10.0.0.1   any    rank 1
//!        r2  any        22     rank 2
//!
//! index  group 0   best rank 0, mask = the port      buckets:  -  | r2 | -  | r0 | ...
//!        group 1   best rank 1, mask = the address   buckets:  -  | -  | r1 | -  | ...
//!        end
//! ```
//!
//! A lookup of (10.0.0.1, 22) hashes the port in group 0 and finds r2, which matches. Group 1's best rank precedes
//! r2's, so that group is probed too, and r1 wins. A lookup of (10.0.0.1, 80) matches r0, and skips group 1. Rules
//! that share a bucket form a chain through their rows' links, the best first.
//!
//! The next two bits of a hash are its tag, and a bucket's low four bits say which tags its chain has. A key with
//! another tag is spared reading a row. `classifier.h` has the lookup.

mod edit;
pub mod grouping;
mod stored;

pub use edit::ClassifierEditor;
use p4k_artifact::layout::TableLayout;

use self::grouping::{MaskCache, Rules};
use self::stored::{Group, MAX_LABEL, NO_ROW, Rank, StoredRow};
use super::image::{Density, Image};
use super::key::{mask, value};
use super::region::Region;

/// A group up to this size can have many spare buckets and still stay in the cache.
const SMALL_GROUP: usize = 4096;

#[derive(Clone, Copy)]
struct Member<'a> {
    row: &'a [u64],
    rank: Rank,
    offset: u32,
}

/// The image has only its default action so far.
pub fn build(
    layout: &TableLayout,
    rows: &[&[u64]],
    mut image: Image,
    density: Density,
    mask_cache: &mut MaskCache,
) -> Image {
    // Labels are spread over the lower half of their range, so that edits find unused ones between and after them.
    let spacing = MAX_LABEL / 2 / rows.len() as u32;
    let mut ranked: Vec<_> =
        rows.iter().zip(1..).map(|(row, at)| (Rank::of(layout, row, at * spacing), *row)).collect();
    ranked.sort_by_key(|(rank, _)| *rank);

    let keys = ranked.iter().map(|(_, row)| (value(layout, row), mask(layout, row)));
    let partition = grouping::partition(&Rules::new(layout.key.words as usize, keys), mask_cache);

    image.set_entry_count(rows.len());
    image.align();

    // The better a row, the higher its offset.
    let push = |&(rank, row)| Member { offset: image.push(&stored::store(layout, row, rank, 0)), rank, row };
    let mut placed: Vec<_> = ranked.iter().rev().map(push).collect();
    placed.reverse();

    let mut groups = Vec::new();
    for grouping::Group { mask, members } in partition {
        let members: Vec<_> = members.iter().map(|&at| placed[at as usize]).collect();
        groups.push(push_group(layout, &mut image, mask, &members, density));
    }

    // The header has the offset of the list that follows it, and the epoch zero.
    let index = image.align();
    let list = index.wrapping_add(8);
    image.push(&[list.into()]);
    image.push(&stored::group_list(&groups, list));
    image.indexed_by(index)
}

/// Adds a group's buckets to the image, and links its rows. The best member is the first.
fn push_group(
    layout: &TableLayout,
    image: &mut Image,
    mask: Vec<u64>,
    members: &[Member],
    density: Density,
) -> Group {
    let buckets_per_rule = match density {
        Density::Sparse if members.len() <= SMALL_GROUP => 8,
        Density::Sparse => 2,
        Density::Compact => 1,
    };
    let mut buckets = vec![NO_ROW; (members.len() * buckets_per_rule).next_power_of_two()];
    let group = Group::new(mask, members[0].rank, buckets.len());

    // Each rule goes to the front of its chain, so the worst is inserted first.
    for &Member { row, rank, offset } in members.iter().rev() {
        let (number, tag) = group.locate(value(layout, row));
        let bucket = &mut buckets[number as usize];
        stored::link_in_image(layout, image, offset, rank, stored::first_row(*bucket));
        *bucket = stored::with_first_row(*bucket | tag, offset);
    }

    Group { buckets: image.push_u32s(&buckets), ..group }
}

pub fn read(layout: &TableLayout, region: &Region) -> Vec<u64> {
    let groups = stored::read_groups(layout, region);
    let rows = groups.iter().flat_map(|group| stored::living_rows(layout, region, group));

    let mut ranked: Vec<_> = rows.map(|row| (row.rank(), row)).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, row)| row).flat_map(StoredRow::load).collect()
}
