//! Builds the images that `table.h` and `classifier.h` search. Nothing here does I/O.
//!
//! A table's layout names its index, which follows from its key:
//!
//! | Key | Index |
//! | --- | --- |
//! | Up to 8 bits; or exact, up to 16 bits, and in a table that is large for it | `direct` |
//! | Any other exact key | `hash` |
//! | A prefix in up to 32 bits | `trie` |
//! | Anything else | `classifier` |

mod classifier;
mod direct;
mod grouping;
mod hash;
mod image;
mod key;
mod trie;

use std::cmp::Reverse;

pub use grouping::MaskCache;
pub use image::{Density, Image};
use p4k_artifact::layout::{Index, TableLayout};

use self::key::mask;
use crate::bits::halves;

/// Builds the image for the offset `origin`. Of rows that are otherwise equal, the earlier wins.
pub fn build(
    layout: &TableLayout,
    rows: &[&[u64]],
    miss: &[u64],
    origin: u32,
    density: Density,
    mask_cache: &mut MaskCache,
) -> Image {
    match layout.index {
        _ if rows.is_empty() => Image::new(origin, &[], miss),
        Index::None => Image::new(origin, &[], miss),
        Index::Hash => hash::build(layout, rows, miss, origin),
        Index::Trie => trie::build(layout, rows, miss, origin, density),
        Index::Direct => direct::build(layout, Image::new(origin, &by_precedence(layout, rows), miss)),
        Index::Classifier => classifier::build(
            layout,
            Image::new(origin, &by_precedence(layout, rows), miss),
            density,
            mask_cache,
        ),
    }
}

/// Sorts rows by falling priority or, in a table without priorities, by falling prefix length.
fn by_precedence<'a>(layout: &TableLayout, rows: &[&'a [u64]]) -> Vec<&'a [u64]> {
    let precedence = |row: &[u64]| match layout.row.link {
        Some(link) if layout.uses_priorities => halves(row[link]).1,
        _ => mask(layout, row).iter().map(|word| word.count_ones()).sum(),
    };

    let mut order: Vec<_> = rows.iter().zip(0u32..).map(|(row, at)| (Reverse(precedence(row)), at)).collect();
    order.sort_unstable();
    order.into_iter().map(|(_, at)| rows[at as usize]).collect()
}
