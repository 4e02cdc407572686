//! How prefixes, rows and references to nodes are written in a trie. `p4k_find_trie` reads the same.

use p4k_artifact::layout::TableLayout;

use crate::bits::{halves, pair};
use crate::state::index::image::Image;
use crate::state::index::key::{mask, value};
use crate::state::index::region::Region;

/// In their natural order, a prefix comes just before those that it contains.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    /// Aligned to the left.
    pub bits: u32,
    pub length: u32,
}

impl Prefix {
    pub const ANY: Self = Self { bits: 0, length: 0 };

    pub fn of(layout: &TableLayout, row: &[u64]) -> Self {
        let bits = (value(layout, row)[0] as u32) << (32 - layout.key_bits);
        Self { bits, length: mask(layout, row)[0].count_ones() }
    }

    pub fn mask(self) -> u32 {
        u32::MAX.checked_shl(32 - self.length).unwrap_or(0)
    }

    /// The prefix of at most this length that contains it.
    pub fn shortened(self, length: u32) -> Self {
        let longer_bits = Self { length: length.min(self.length), ..self };
        Self { bits: self.bits & longer_bits.mask(), ..longer_bits }
    }

    /// The last, in the natural order, of those that it contains.
    pub fn last(self) -> Self {
        Self { bits: self.bits | !self.mask(), length: 32 }
    }

    /// Its first slot in a node for the `stride` bits after the first `consumed`.
    pub fn slot(self, consumed: u32, stride: u32) -> usize {
        (u64::from(self.bits) << 32 << consumed).checked_shr(64 - stride).unwrap_or(0) as usize
    }

    /// One word for the prefix and an offset. In a row that is the link, and in the directory the row's.
    pub fn with_offset(self, offset: u32) -> u64 {
        pair(offset << 3 | (32 - self.length), self.bits)
    }

    /// The inverse of [`Self::with_offset`]. `None` for an unused word of the directory.
    pub fn split(word: u64) -> Option<(Self, u32)> {
        let (low, bits) = halves(word);
        (word != 0).then(|| (Self { bits, length: 32 - (low & 63) }, low >> 6 << 3))
    }
}

pub fn node_reference(offset: u32, stride: u32) -> u32 {
    offset << 3 | stride << 1 | 1
}

/// The offset and the stride of a node, or `None` for a reference to a row.
pub fn as_node(reference: u32) -> Option<(u32, u32)> {
    (reference & 1 != 0).then_some((reference >> 6 << 3, reference >> 1 & 31))
}

/// Makes `stored` the row with `prefix_word` in place of its value, mask and link.
pub fn store(layout: &TableLayout, row: &[u64], prefix_word: u64, stored: &mut Vec<u64>) {
    stored.clear();
    stored.extend_from_slice(&row[..layout.row.value]);
    stored.push(prefix_word);
    stored.extend_from_slice(&row[layout.row.ranges..]);
}

/// The inverse of [`store`], for the entry with this prefix.
pub fn load(layout: &TableLayout, region: &Region, prefix: Prefix, offset: u32) -> Vec<u64> {
    let unaligned = |bits: u32| u64::from(bits >> (32 - layout.key_bits));
    let stored = region.words(offset, layout.row.stored_words);
    let (action, rest) = stored.split_at(layout.row.value);
    [action, &[unaligned(prefix.bits), unaligned(prefix.mask()), 0], &rest[1..]].concat()
}

/// A row that matches anything may be that of several prefixes.
pub fn is_shared(layout: &TableLayout, region: &Region, offset: u32) -> bool {
    region.word(offset + 8 * layout.row.value as u32) == Prefix::ANY.with_offset(0)
}

/// The offsets of the directory's words.
pub fn directory(region: &Region) -> impl DoubleEndedIterator<Item = u32> + use<> {
    let length = region.contents + 8 * Image::CONTENTS_WORDS as u32;
    (1..=region.u32_at(length)).map(move |number| length + 8 * number)
}
