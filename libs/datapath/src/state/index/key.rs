//! Finds the key in a row.

use p4k_artifact::layout::TableLayout;

pub fn value<'a>(layout: &TableLayout, row: &'a [u64]) -> &'a [u64] {
    &row[layout.row.value..][..layout.key.words as usize]
}

/// Empty for a row of a hash.
pub fn mask<'a>(layout: &TableLayout, row: &'a [u64]) -> &'a [u64] {
    layout.row.mask.map_or(&[], |at| &row[at..][..layout.key.words as usize])
}
