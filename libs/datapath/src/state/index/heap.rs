//! Finds room for the rows and nodes of edits, where no packet can be reading.
//!
//! A block comes from the room after the image, or is one of the same size that an earlier edit retired. A packet
//! may still be reading a retired block, so it is reused only after an RCU grace period.

use std::collections::{BTreeMap, VecDeque};

use super::region::Region;
use crate::kernel::{Grace, GraceClock};

/// A grace period takes a thread, so one is begun only for this many blocks.
pub const WORTH_A_GRACE_PERIOD: usize = 32;

/// An edit is impossible or unwise, and the table needs a new image. Packets have seen nothing of it.
pub struct MustRebuild;

/// Where the parts of an index are put: a new image, or the heap of a published one.
pub trait Space {
    type Error;

    /// Returns the offset of a copy of `words`.
    fn add(&mut self, words: &[u64]) -> Result<u32, Self::Error>;
}

pub struct Heap {
    pub region: Region,
    pub clock: GraceClock,
    /// From here to the region's end, nothing has been written.
    top: u32,
    /// The offsets of reusable blocks, by their number of words.
    free: BTreeMap<usize, Vec<u32>>,
    /// The oldest first.
    retired: VecDeque<RetiredBlock>,
}

struct RetiredBlock {
    offset: u32,
    words: usize,
    free_after: Grace,
}

impl Heap {
    pub fn new(region: Region, top: u32) -> Self {
        Self { region, clock: GraceClock::default(), top, free: BTreeMap::new(), retired: VecDeque::new() }
    }

    pub fn top(&self) -> u32 {
        self.top
    }

    /// Call it after the store that made the block unreachable.
    pub fn retire(&mut self, offset: u32, words: usize) {
        self.retired.push_back(RetiredBlock { offset, words, free_after: self.clock.next() });
    }

    /// Frees the blocks that no packet can still be reading.
    pub fn reclaim(&mut self) {
        self.clock.poll();
        while let Some(block) = self.retired.pop_front_if(|block| self.clock.has_ended(block.free_after)) {
            self.free.entry(block.words).or_default().push(block.offset);
        }

        if self.retired.len() >= WORTH_A_GRACE_PERIOD {
            self.clock.begin();
        }
    }

    fn take(&mut self, words: usize) -> Option<u32> {
        if let Some(offset) = self.free.get_mut(&words).and_then(Vec::pop) {
            return Some(offset);
        }

        let offset = self.top;
        let fits = 8 * words <= self.region.end().saturating_sub(offset) as usize;
        fits.then(|| {
            self.top += 8 * words as u32;
            offset
        })
    }

    fn wait_and_take(&mut self, words: usize) -> Option<u32> {
        let suitable = self.retired.iter().find(|block| block.words == words)?;
        self.clock.wait_for(suitable.free_after).ok()?;
        self.reclaim();
        self.take(words)
    }
}

impl Space for Heap {
    type Error = MustRebuild;

    fn add(&mut self, words: &[u64]) -> Result<u32, MustRebuild> {
        let offset = self.take(words.len()).or_else(|| self.wait_and_take(words.len())).ok_or(MustRebuild)?;
        self.region.set_words(offset, words);
        Ok(offset)
    }
}
