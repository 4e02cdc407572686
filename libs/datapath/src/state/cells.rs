//! Hands out the numbers of the cells in which entries keep their direct counters and meters, and readies them.

use std::sync::atomic::Ordering;

use p4k_artifact::state::MeterRates;

use super::counters;
use super::meters::Meters;
use super::storage::TableView;
use crate::error::Result;
use crate::kernel::{grace_period, memory};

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

    /// Call it once packets see the change.
    pub fn exchange(&mut self, change: CellChange) {
        let count = change.taken.len();
        let reused = count.min(self.free.len());
        self.free.truncate(self.free.len() - reused);
        self.untouched += (count - reused) as u32;
        self.draining.extend(change.released);
    }
}

/// What a change does to a table's cells.
#[derive(Default)]
pub struct CellChange {
    /// The first that the pool has available.
    pub taken: Vec<u32>,
    pub released: Vec<u32>,
    /// The cell and the rates of each entry that is new or may have changed. It has those of `taken`.
    pub written: Vec<(u32, Option<MeterRates>)>,
}

impl CellChange {
    /// Readies the direct externs of the entries that are about to appear.
    pub fn prepare(&self, view: TableView) -> Result<()> {
        let maps = &view.storage.maps;
        let cells = || self.written.iter().map(|&(cell, _)| cell);
        let (Some(first), Some(last)) = (cells().min(), cells().max()) else { return Ok(()) };
        let range = first..last + 1;

        for (_, counter) in view.counters() {
            counters::clear(maps, counter, &self.taken)?;
        }

        for meter in view.meters() {
            let meters = Meters::open_some(maps, meter, &range)?;
            self.taken.iter().for_each(|&cell| meters.set(cell, None));
            self.written.iter().for_each(|(cell, rates)| meters.set(*cell, rates.as_ref()));
        }

        if let Some(last_hits) = &view.layout.last_hits {
            let last_hits = maps.some_cells(last_hits, &range)?;
            let last_hit = |cell: u32| &last_hits[(cell - first) as usize];
            let now = memory::coarse_now()?;

            // A new entry is idle from now on. One that kept its cell keeps its last hit.
            self.taken.iter().for_each(|&cell| last_hit(cell).store(now, Ordering::Relaxed));
            for cell in cells() {
                let _ = last_hit(cell).compare_exchange(0, now, Ordering::Relaxed, Ordering::Relaxed);
            }
        }
        Ok(())
    }
}
