//! Builds the images that `table.h` and `classifier.h` search. Nothing here does I/O.

mod classifier;
mod grouping;
mod hash;
mod image;
mod trie;

use std::cmp::Reverse;

pub use grouping::Advice;
pub use image::Image;
use p4k_artifact::layout::{Index, TableLayout};

use super::memory::halves;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Density {
    Roomy,
    /// Within the bound that the layout reserves for any entries.
    Compact,
}

/// Of rows that are otherwise equal, the earlier wins.
pub fn build(
    layout: &TableLayout,
    rows: &[&[u64]],
    miss: &[u64],
    origin: u32,
    density: Density,
    advice: &mut Advice,
) -> Image {
    match layout.index {
        _ if rows.is_empty() => Image::new(origin, &[], miss),
        Index::None => Image::new(origin, &[], miss),
        Index::Hash => hash::build(layout, rows, miss, origin),
        Index::Trie => trie::build(layout, rows, miss, origin, density),
        Index::Direct => direct(layout, Image::new(origin, &by_precedence(layout, rows), miss)),
        Index::Classifier => {
            classifier::build(layout, Image::new(origin, &by_precedence(layout, rows), miss), density, advice)
        }
    }
}

fn value<'a>(layout: &TableLayout, row: &'a [u64]) -> &'a [u64] {
    &row[layout.row.value..][..layout.key.words as usize]
}

/// Empty for a row of a hash.
fn mask<'a>(layout: &TableLayout, row: &'a [u64]) -> &'a [u64] {
    layout.row.mask.map_or(&[], |at| &row[at..][..layout.key.words as usize])
}

fn by_precedence<'a>(layout: &TableLayout, rows: &[&'a [u64]]) -> Vec<&'a [u64]> {
    let precedence = |row: &[u64]| match layout.row.link {
        Some(link) if layout.uses_priorities => halves(row[link]).1,
        _ => mask(layout, row).iter().map(|word| word.count_ones()).sum(),
    };
    let mut order: Vec<_> = rows.iter().zip(0u32..).map(|(row, at)| (Reverse(precedence(row)), at)).collect();
    order.sort_unstable();
    order.into_iter().map(|(_, at)| rows[at as usize]).collect()
}

fn direct(layout: &TableLayout, mut image: Image) -> Image {
    let mut found = vec![image.miss(); 1 << layout.key_bits];
    for at in (0..image.row_count()).rev() {
        let row = image.row(at);
        let (value, free) = (value(layout, row)[0], !mask(layout, row)[0] & (found.len() as u64 - 1));
        let subsets = std::iter::successors(Some(free), |&bits| bits.checked_sub(1).map(|less| less & free));
        for key in subsets.map(|bits| value | bits).filter(|&key| in_ranges(layout, row, key)) {
            found[key as usize] = image.offset_of(at);
        }
    }
    let index = image.push_u32s(&found);
    image.indexed_by(index)
}

/// For a key of one word.
fn in_ranges(layout: &TableLayout, row: &[u64], key: u64) -> bool {
    let limbs = layout.ranges.iter().flatten();
    limbs
        .zip(row[layout.row.ranges..].chunks(2))
        .all(|(&(limb, sign), bounds)| (bounds[0]..=bounds[1]).contains(&(limb.get(&[key]) ^ sign)))
}
