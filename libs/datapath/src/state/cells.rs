//! Hands out the numbers of the cells in which entries keep their direct counters and meters.

use crate::error::Result;
use crate::kernel::grace_period;

pub const DEFAULT_ACTION_CELL: u32 = 0;

#[derive(Default)]
pub struct CellPool {
    /// Taken from the end.
    free: Vec<u32>,
    /// Released, but not reusable before a grace period: a packet that matched their entries may still count in them.
    draining: Vec<u32>,
    /// From here to `total`, cells have never been handed out.
    untouched: u32,
    total: u32,
}

impl CellPool {
    pub fn new(total: u32, taken: impl Iterator<Item = u32>) -> Self {
        let mut taken: Vec<_> = taken.collect();
        taken.sort_unstable();

        let untouched = taken.last().unwrap_or(&DEFAULT_ACTION_CELL) + 1;
        let draining = (DEFAULT_ACTION_CELL + 1..untouched).filter(|cell| taken.binary_search(cell).is_err());
        Self { free: Vec::new(), draining: draining.collect(), untouched, total }
    }

    /// Makes sure that `count` cells are available, if so many are unused.
    pub fn reserve(&mut self, count: usize) -> Result<()> {
        if self.free.len() + (self.total.saturating_sub(self.untouched) as usize) < count {
            grace_period()?;
            self.free.append(&mut self.draining);
        }
        Ok(())
    }

    /// The cells that can be handed out, in order. This takes none of them.
    pub fn available(&self) -> impl Iterator<Item = u32> {
        self.free.iter().rev().copied().chain(self.untouched..self.total)
    }

    /// Takes the first `count` available cells, and gives `released` back.
    pub fn exchange(&mut self, count: usize, released: Vec<u32>) {
        let reused = count.min(self.free.len());
        self.free.truncate(self.free.len() - reused);
        self.untouched += (count - reused) as u32;
        self.draining.extend(released);
    }
}
