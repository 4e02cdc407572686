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

use p4k_artifact::layout::TableLayout;

use super::image::Image;
use super::key::{mask, value};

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
