//! Builds, reads and edits the images that `table.h` and `classifier.h` search.
//!
//! A table's layout names its index, which follows from its key:
//!
//! | Key | Index | An edit writes new rows, and then stores |
//! | --- | --- | --- |
//! | Up to 8 bits; or exact, up to 16 bits, and in a table that is large for it | `direct` | one element |
//! | Any other exact key | `hash` | one bucket |
//! | A prefix in up to 32 bits | `trie` | each slot that the prefix covers |
//! | Anything else | `classifier` | a link, and the next epoch |

mod classifier;
mod direct;
mod editor;
mod frozen;
mod hash;
mod heap;
mod image;
mod key;
mod region;
mod trie;

use std::cmp::Reverse;

pub use classifier::grouping::MaskCache;
pub use editor::{Editor, Place};
pub use heap::{MustRebuild, Space};
pub use image::{Density, Image};
use p4k_artifact::layout::{Index, IndexFormat, TableLayout};
pub use region::Region;

use self::key::mask;
use super::row::RowHeader;
use crate::bits::halves;

/// How an image is read back and edited.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Structure {
    /// All its rows are at its origin, and it cannot be edited.
    Rows,
    Direct,
    Hash,
    Trie,
    Classifier,
}

impl Structure {
    fn of(layout: &TableLayout) -> Self {
        match layout.index {
            _ if layout.format == IndexFormat::Frozen => Self::Rows,
            Index::Direct if layout.is_exact => Self::Direct,
            Index::None | Index::Direct => Self::Rows,
            Index::Hash => Self::Hash,
            Index::Trie => Self::Trie,
            Index::Classifier => Self::Classifier,
        }
    }

    fn of_image(layout: &TableLayout, region: &Region) -> Self {
        match Self::of(layout) {
            _ if region.index == 0 => Self::Rows,
            Self::Hash if hash::has_few_rows(region) => Self::Rows,
            structure => structure,
        }
    }
}

pub fn is_editable(layout: &TableLayout) -> bool {
    Structure::of(layout) != Structure::Rows
}

/// Builds the image for the offset `origin`. Of rows that are otherwise equal, the earlier wins.
pub fn build(
    layout: &TableLayout,
    rows: &[&[u64]],
    miss: &[u64],
    origin: u32,
    density: Density,
    mask_cache: &mut MaskCache,
) -> Image {
    let ordered = || Image::new(origin, &by_precedence(layout, rows), miss);

    match (layout.index, layout.format) {
        _ if rows.is_empty() => Image::new(origin, &[], miss),
        (Index::None, _) => Image::new(origin, &[], miss),
        (Index::Direct, _) => direct::build(layout, ordered()),
        (Index::Hash, IndexFormat::Editable) => hash::build(layout, rows, miss, origin),
        (Index::Trie, IndexFormat::Editable) => trie::build(layout, rows, miss, origin, density),
        (Index::Classifier, IndexFormat::Editable) => {
            classifier::build(layout, rows, Image::new(origin, &[], miss), density, mask_cache)
        }
        (Index::Hash, IndexFormat::Frozen) => frozen::hash::build(layout, rows, miss, origin),
        (Index::Trie, IndexFormat::Frozen) => frozen::trie::build(layout, rows, miss, origin, density),
        (Index::Classifier, IndexFormat::Frozen) => {
            frozen::classifier::build(layout, ordered(), density, mask_cache)
        }
    }
}

/// The rows of the entries that packets see, without links, and in order of precedence where priorities apply.
pub fn read(layout: &TableLayout, region: &Region) -> Vec<u64> {
    match Structure::of_image(layout, region) {
        Structure::Rows => read_from_origin(layout, region),
        Structure::Direct => direct::read(layout, region),
        Structure::Hash => hash::read(layout, region),
        Structure::Trie => trie::read(layout, region),
        Structure::Classifier => classifier::read(layout, region),
    }
}

fn read_from_origin(layout: &TableLayout, region: &Region) -> Vec<u64> {
    let words = layout.row.words;
    let (origin, count) = halves(region.word(region.contents));

    let mut rows = Vec::with_capacity(region.entry_count() as usize * words);
    for offset in (origin..).step_by(8 * words).take(count as usize) {
        if RowHeader::decode(region.word(offset)).hit {
            let mut row = region.words(offset, words);
            super::row::set_link(&layout.row, &mut row, 0);
            rows.append(&mut row);
        }
    }
    rows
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
