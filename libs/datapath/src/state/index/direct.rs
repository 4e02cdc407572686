//! The index for narrow keys: an array with the offset of a row for every value of the key.
//!
//! Masks, ranges and priorities are all resolved while it is built. With a key of three bits:
//!
//! ```text
//! rows   r0  101   priority 2
//!        r1  1**   priority 1
//!        default action (d)
//!
//! key    000  001  010  011  100  101  110  111
//! index   d    d    d    d    r1   r0   r1   r1
//! ```
//!
//! A lookup of `110` reads element 6, which is r1. It compares nothing.
//!
//! With exact keys each row has one element, so an edit is one store. Other tables have at most 256 elements, and are
//! built anew.

use p4k_artifact::layout::TableLayout;

use super::editor::{Edit, Place};
use super::heap::{Heap, MustRebuild, Space};
use super::image::Image;
use super::key::{mask, value};
use super::region::Region;

/// The image's rows are in order of precedence.
pub fn build(layout: &TableLayout, mut image: Image) -> Image {
    let mut found = vec![image.miss(); 1 << layout.key_bits];

    // The worst row goes first, so that better ones overwrite it.
    for at in (0..image.row_count()).rev() {
        let row = image.row(at);
        let value = value(layout, row)[0];
        let free = !mask(layout, row)[0] & (found.len() as u64 - 1);

        // The row's keys are its value with each subset of the bits that its mask leaves free.
        let subsets = std::iter::successors(Some(free), |&bits| bits.checked_sub(1).map(|less| less & free));
        for key in subsets.map(|bits| value | bits).filter(|&key| in_ranges(layout, row, key)) {
            found[key as usize] = image.offset_of(at);
        }
    }

    let index = image.push_u32s(&found);
    image.indexed_by(index)
}

/// Whether a key of one word is within each of the row's ranges.
fn in_ranges(layout: &TableLayout, row: &[u64], key: u64) -> bool {
    let limbs = layout.ranges.iter().flatten();
    limbs
        .zip(row[layout.row.ranges..].chunks(2))
        .all(|(&(limb, sign), bounds)| (bounds[0]..=bounds[1]).contains(&(limb.get(&[key]) ^ sign)))
}

/// The rows of a table with exact keys.
pub fn read(layout: &TableLayout, region: &Region) -> Vec<u64> {
    let rows = (0..1 << layout.key_bits).filter_map(|key| row_at(region, element(region, key)));
    rows.flat_map(|offset| region.words(offset, layout.row.words)).collect()
}

fn element(region: &Region, key: u64) -> u32 {
    region.index + 4 * key as u32
}

fn row_at(region: &Region, element: u32) -> Option<u32> {
    Some(region.u32_at(element)).filter(|&offset| offset != region.miss)
}

/// For a table with exact keys.
pub struct DirectEditor;

impl Edit for DirectEditor {
    fn find(&self, layout: &TableLayout, region: &Region, row: &[u64]) -> Option<Vec<u64>> {
        let offset = row_at(region, element(region, value(layout, row)[0]))?;
        Some(region.words(offset, layout.row.words))
    }

    fn put(
        &mut self,
        layout: &TableLayout,
        heap: &mut Heap,
        row: &[u64],
        _: Place,
    ) -> Result<(), MustRebuild> {
        let offset = heap.add(row)?;
        redirect(layout, heap, row, offset);
        Ok(())
    }

    fn remove(&mut self, layout: &TableLayout, heap: &mut Heap, row: &[u64]) -> Result<(), MustRebuild> {
        redirect(layout, heap, row, heap.region.miss);
        Ok(())
    }
}

fn redirect(layout: &TableLayout, heap: &mut Heap, row: &[u64], offset: u32) {
    let element = element(&heap.region, value(layout, row)[0]);
    let old = row_at(&heap.region, element);

    heap.region.set_u32(element, offset);
    if let Some(old) = old {
        heap.retire(old, layout.row.words);
    }
}
