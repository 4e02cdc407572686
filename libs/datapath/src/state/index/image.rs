//! All that a table holds, as the words to put at one place in its arena.
//!
//! ```text
//!                                     origin                 miss
//! | action profile's lists, members | row 0 | row 1 | ... | default action | table of contents | index |
//! ```
//!
//! References are offsets in the arena, so an image is built for one origin and cannot be moved. Programs start
//! from the root, which has the offsets of the index and of the default action. Only user space reads the table
//! of contents. Most editable indexes have no rows in front, and place them among their own parts.

use std::convert::Infallible;

use super::heap::Space;
use crate::bits::{halves, pair, words_of_u32s};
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
    /// Lies just before the origin.
    preamble: Vec<u64>,
    words: Vec<u64>,
    row_words: usize,
    row_count: usize,
    index: u32,
}

impl Image {
    /// The table of contents has the origin and the number of the rows there, and then the number of entries and
    /// the end of the room for edits.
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
        Self { origin, preamble: Vec::new(), words, row_words: miss.len(), row_count: rows.len(), index: 0 }
    }

    pub fn indexed_by(self, index: u32) -> Self {
        Self { index, ..self }
    }

    pub fn preceded_by(self, preamble: Vec<u64>) -> Self {
        Self { preamble, ..self }
    }

    pub fn set_entry_count(&mut self, count: usize) {
        *self.count_and_end() = count as u64;
    }

    /// Lets edits use the arena up to `end`.
    pub fn set_room(&mut self, end: u32) {
        let word = self.count_and_end();
        *word = pair(halves(*word).0, end);
    }

    /// Appends words, and returns their offset.
    pub fn push(&mut self, words: &[u64]) -> u32 {
        let offset = self.end();
        self.words.extend_from_slice(words);
        offset
    }

    pub fn set_word(&mut self, offset: u32, word: u64) {
        self.words[offset.wrapping_sub(self.origin) as usize / 8] = word;
    }

    pub fn push_u32s(&mut self, numbers: &[u32]) -> u32 {
        self.push(&words_of_u32s(numbers))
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

    /// The offset of its first word.
    pub fn start(&self) -> u32 {
        self.origin - 8 * self.preamble.len() as u32
    }

    pub fn words(&self) -> impl Iterator<Item = u64> {
        self.preamble.iter().chain(&self.words).copied()
    }

    pub fn bytes(&self) -> u32 {
        u32::try_from((self.preamble.len() + self.words.len()) * 8).unwrap_or(u32::MAX)
    }

    fn end(&self) -> u32 {
        self.start().wrapping_add(self.bytes())
    }

    fn count_and_end(&mut self) -> &mut u64 {
        &mut self.words[(self.row_count + 1) * self.row_words + 1]
    }
}

impl Space for Image {
    type Error = Infallible;

    fn add(&mut self, words: &[u64]) -> Result<u32, Infallible> {
        Ok(self.push(words))
    }
}
