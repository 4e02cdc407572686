//! All that a table holds, as the words to put at one place in its arena.
//!
//! ```text
//! origin                   miss
//! | row 0 | row 1 | ... | default action | table of contents | index | action profile's lists and members
//! ```
//!
//! References are offsets in the arena, so an image is built for one origin and cannot be moved. Programs start
//! from the root, which has the offsets of the index and of the default action. Only user space reads the table
//! of contents.

use crate::bits::pair;
use crate::state::row::RowHeader;

/// How an index trades memory for speed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Density {
    Sparse,
    /// Within the bound that the layout reserves for any entries.
    Compact,
}

pub struct Image {
    origin: u32,
    words: Vec<u64>,
    row_words: usize,
    row_count: usize,
    index: u32,
}

impl Image {
    /// The table of contents has the offset and the number of the rows, and how many of them are entries.
    pub const CONTENTS_WORDS: usize = 2;

    pub fn new(origin: u32, rows: &[&[u64]], miss: &[u64]) -> Self {
        let mut words = Vec::with_capacity((rows.len() + 1) * (miss.len() + 3));
        let mut entries = 0;
        for row in rows {
            entries += u64::from(RowHeader::decode(row[0]).hit);
            words.extend_from_slice(row);
        }

        words.extend_from_slice(miss);
        words.extend([pair(origin, rows.len() as u32), entries]);
        Self { origin, words, row_words: miss.len(), row_count: rows.len(), index: 0 }
    }

    pub fn indexed_by(self, index: u32) -> Self {
        Self { index, ..self }
    }

    /// Appends words, and returns their offset.
    pub fn push(&mut self, words: &[u64]) -> u32 {
        let offset = self.end();
        self.words.extend_from_slice(words);
        offset
    }

    pub fn push_u32s(&mut self, numbers: &[u32]) -> u32 {
        let offset = self.end();
        let (pairs, rest) = numbers.as_chunks();
        self.words.extend(pairs.iter().map(|&[first, second]| pair(first, second)));
        self.words.extend(rest.iter().map(|&last| u64::from(last)));
        offset
    }

    /// Pads it to a whole cache line, and returns where it then ends.
    pub fn align(&mut self) -> u32 {
        self.words.resize(self.words.len().next_multiple_of(8), 0);
        self.end()
    }

    pub fn row_count(&self) -> usize {
        self.row_count
    }

    pub fn row(&self, at: usize) -> &[u64] {
        &self.words[at * self.row_words..][..self.row_words]
    }

    pub fn row_mut(&mut self, at: usize) -> &mut [u64] {
        &mut self.words[at * self.row_words..][..self.row_words]
    }

    /// An image too large for an offset is never published, so wrapping does no harm.
    pub fn offset_of(&self, row: usize) -> u32 {
        self.origin.wrapping_add((row * self.row_words * 8) as u32)
    }

    /// The offset of the default action's row.
    pub fn miss(&self) -> u32 {
        self.offset_of(self.row_count)
    }

    /// A `struct p4k_root`.
    pub fn root(&self) -> u64 {
        pair(self.index, self.miss())
    }

    pub fn origin(&self) -> u32 {
        self.origin
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn bytes(&self) -> u32 {
        u32::try_from(self.words.len() * 8).unwrap_or(u32::MAX)
    }

    fn end(&self) -> u32 {
        self.origin.wrapping_add(self.bytes())
    }
}
