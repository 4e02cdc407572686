//! A published image and the room for its edits, mapped into the process.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::bits::{halves, pair};
use crate::kernel::memory::{self, MappedWords};

/// Its methods take offsets in the arena. Each store is atomic, and a packet that sees it sees those before it.
pub struct Region {
    pub mapped: MappedWords,
    /// The offset of the first mapped word.
    pub start: u32,
    /// The two halves of the root.
    pub index: u32,
    pub miss: u32,
    /// The offset of the table of contents.
    pub contents: u32,
}

impl Region {
    pub fn end(&self) -> u32 {
        self.start + 8 * self.mapped.len() as u32
    }

    pub fn entry_count(&self) -> u32 {
        self.u32_at(self.contents + 8)
    }

    pub fn set_entry_count(&self, count: u32) {
        self.set_u32(self.contents + 8, count);
    }

    pub fn word(&self, offset: u32) -> u64 {
        self.onwards(offset)[0].load(Ordering::Relaxed)
    }

    pub fn words(&self, offset: u32, count: usize) -> Vec<u64> {
        memory::load(&self.onwards(offset)[..count])
    }

    pub fn u32_at(&self, offset: u32) -> u32 {
        (self.word(offset) >> (offset % 8 * 8)) as u32
    }

    pub fn set_word(&self, offset: u32, word: u64) {
        self.onwards(offset)[0].store(word, Ordering::Release);
    }

    /// For words that no packet can reach yet.
    pub fn set_words(&self, offset: u32, words: &[u64]) {
        memory::store(&self.onwards(offset)[..words.len()], words);
    }

    /// The word's other half is written back, which is safe since programs only read an arena.
    pub fn set_u32(&self, offset: u32, number: u32) {
        let (low, high) = halves(self.word(offset));
        self.set_word(offset, if offset.is_multiple_of(8) { pair(number, high) } else { pair(low, number) });
    }

    fn onwards(&self, offset: u32) -> &[AtomicU64] {
        &self.mapped[(offset - self.start) as usize / 8..]
    }
}
