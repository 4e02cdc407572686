//! Reads and writes registers as programs do: a cell at a time, and whole.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering, fence};
use std::time::{Duration, Instant};

use p4k_artifact::layout::RegisterLayout;
use p4k_artifact::state::CellSettings;
use p4k_artifact::{RegisterId, Value};

use super::maps::Maps;
use super::storage::Storage;
use crate::error::Result;
use crate::kernel::memory::{self, MappedWords};

/// A lock that is held for longer was left by a process that died.
const LOCK_TIMEOUT: Duration = Duration::from_millis(200);
/// How often a read is tried without the lock.
const UNLOCKED_READS: usize = 1000;

/// Gives new registers their declared values.
pub fn initialise(storage: &Storage) -> Result<()> {
    for (declared, layout) in storage.interface.registers.iter().zip(&storage.layout.registers) {
        if storage.maps.is_new(layout.cells.map) && declared.initial.iter().any(|value| !value.fits(0)) {
            let register = Register::open(&storage.maps, layout, &(0..declared.size))?;
            let words = register.pack(&declared.initial);
            (0..declared.size).for_each(|index| memory::store(register.cell(index), &words));
        }
    }
    Ok(())
}

/// Writes the settings that are new. A fingerprint of each cell's last setting is kept in the map, so that
/// neither a restart nor a new program takes it for new and undoes what packets have written since.
pub fn sync(storage: &Storage, desired: &BTreeMap<RegisterId, CellSettings<Vec<Value>>>) -> Result<()> {
    let unset = CellSettings::default();
    for (id, layout) in (0..).map(RegisterId).zip(&storage.layout.registers) {
        let register = Register::open(&storage.maps, layout, &(0..layout.cells.count))?;
        let settings = desired.get(&id).unwrap_or(&unset);
        let fingerprints =
            storage.maps.window(layout.cells.map, layout.settings_offset, 4 * layout.cells.count)?;
        let all = settings.all.as_ref().map(|values| register.pack(values));

        for index in 0..layout.cells.count {
            let own = settings.cells.get(&index).map(|values| register.pack(values));
            let words = own.as_ref().or(all.as_ref());

            // Each word holds the fingerprints of two cells. Zero stands for no setting.
            let stored = &fingerprints[index as usize / 2];
            let shift = index % 2 * 32;
            let old = (stored.load(Ordering::Relaxed) >> shift) as u32;
            let new = words.map_or(0, |words| fingerprint(words));

            if old != new {
                if let Some(words) = words {
                    register.locked(index, |cell| memory::store(cell, words));
                }
                stored.fetch_xor(u64::from(old ^ new) << shift, Ordering::Relaxed);
            }
        }
    }
    Ok(())
}

/// Never zero.
fn fingerprint(words: &[u64]) -> u32 {
    let mut checksum = crc32fast::Hasher::new();
    words.iter().for_each(|word| checksum.update(&word.to_le_bytes()));
    checksum.finalize().max(1)
}

pub struct Register<'a> {
    layout: &'a RegisterLayout,
    window: MappedWords,
    first: u32,
}

impl<'a> Register<'a> {
    pub fn open(maps: &Maps, layout: &'a RegisterLayout, range: &Range<u32>) -> Result<Self> {
        Ok(Self { layout, window: maps.some_cells(&layout.cells, range)?, first: range.start })
    }

    /// Programs spin on a cell's lock, and this thread can be preempted, so it is taken only as a last resort.
    pub fn read(&self, index: u32) -> Vec<Value> {
        let (cell, lock) = self.cell(index).split_at(self.layout.fields.words as usize);
        let try_read = || {
            let before = memory::load(cell);
            fence(Ordering::Acquire);
            let is_free = lock.iter().all(|lock| lock.load(Ordering::Acquire) == 0);
            (lock.is_empty() || is_free && before == memory::load(cell)).then_some(before)
        };

        let words =
            (0..UNLOCKED_READS).find_map(|_| try_read()).unwrap_or_else(|| self.locked(index, memory::load));
        self.layout.fields.unpack(&words)
    }

    pub fn write(&self, index: u32, values: &[Value]) {
        let words = self.pack(values);
        self.locked(index, |cell| memory::store(cell, &words));
    }

    fn pack(&self, values: &[Value]) -> Vec<u64> {
        let mut words = vec![0; self.layout.fields.words as usize];
        self.layout.fields.pack(values, &mut words);
        words
    }

    /// With its lock, if it has one.
    fn cell(&self, index: u32) -> &[AtomicU64] {
        let words = self.layout.cells.stride as usize / 8;
        &self.window[(index - self.first) as usize * words..][..words]
    }

    fn locked<T>(&self, index: u32, access: impl FnOnce(&[AtomicU64]) -> T) -> T {
        let (cell, lock) = self.cell(index).split_at(self.layout.fields.words as usize);
        // A cell of one word is accessed atomically anyway.
        let ([_, _, ..], [lock]) = (cell, lock) else { return access(cell) };

        let started = Instant::now();
        while lock.swap(1, Ordering::Acquire) != 0 && started.elapsed() < LOCK_TIMEOUT {
            std::hint::spin_loop();
        }

        let result = access(cell);
        lock.store(0, Ordering::Release);
        result
    }
}
