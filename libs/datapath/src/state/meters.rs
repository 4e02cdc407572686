//! Sets the rates of meters. A meter is two of the token buckets of `externs.h`: the peak, then the committed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use p4k_artifact::MeterId;
use p4k_artifact::interface::Cells;
use p4k_artifact::layout::{CellArray, METER_WORDS};
use p4k_artifact::state::{CellSettings, MeterRates};

use super::maps::Maps;
use super::storage::Storage;
use crate::error::Result;
use crate::kernel::memory::{self, MappedWords};

const NANOSECONDS: u64 = 1_000_000_000;
/// Programs compare tokens as signed numbers.
const MAX_BURST: u64 = 1 << 62;
/// The position of the word that is zero in a meter without rates.
const PEAK_LIMIT: usize = 3;

pub fn sync(storage: &Storage, desired: &BTreeMap<MeterId, CellSettings<MeterRates>>) -> Result<()> {
    let unset = CellSettings::default();
    let declared = storage.interface.meters.iter().zip(&storage.layout.meters);

    for (id, (meter, cells)) in (0..).map(MeterId).zip(declared) {
        // Direct meters are set with their table's entries.
        let Cells::Indexed { size, .. } = meter.cells else { continue };

        let meters = Meters::open(&storage.maps, cells)?;
        let settings = desired.get(&id).unwrap_or(&unset);
        for cell in 0..size {
            meters.set(cell, settings.cells.get(&cell).or(settings.all.as_ref()));
        }
    }
    Ok(())
}

pub struct Meters {
    window: MappedWords,
    first: u32,
    now: u64,
}

impl Meters {
    pub fn open(maps: &Maps, cells: &CellArray) -> Result<Self> {
        Self::open_some(maps, cells, &(0..cells.count))
    }

    pub fn open_some(maps: &Maps, cells: &CellArray, range: &Range<u32>) -> Result<Self> {
        Ok(Self { window: maps.some_cells(cells, range)?, first: range.start, now: memory::now()? })
    }

    pub fn get(&self, cell: u32) -> Option<MeterRates> {
        let words = self.words(cell);
        let (peak_rate, peak_burst) = decode(&words[..4])?;
        let (committed_rate, committed_burst) = decode(&words[4..])?;
        Some(MeterRates { committed_rate, committed_burst, peak_rate, peak_burst })
    }

    /// New rates start with full buckets. A meter that has these rates already keeps its tokens.
    pub fn set(&self, cell: u32, rates: Option<&MeterRates>) {
        let rates = rates.map(|rates| MeterRates {
            committed_burst: rates.committed_burst.min(MAX_BURST),
            peak_burst: rates.peak_burst.min(MAX_BURST),
            ..*rates
        });
        if self.get(cell) == rates {
            return;
        }

        // While it is being written, the meter has no rates and so marks nothing down.
        let words = self.words(cell);
        words[PEAK_LIMIT].store(0, Ordering::SeqCst);
        if let Some(rates) = rates {
            let peak = encode(rates.peak_rate, rates.peak_burst, self.now);
            memory::store(&words[4..], &encode(rates.committed_rate, rates.committed_burst, self.now));
            memory::store(words, &peak[..PEAK_LIMIT]);
            words[PEAK_LIMIT].store(peak[PEAK_LIMIT], Ordering::SeqCst);
        }
    }

    fn words(&self, cell: u32) -> &[AtomicU64] {
        &self.window[((cell - self.first) * METER_WORDS) as usize..][..METER_WORDS as usize]
    }
}

/// A `struct p4k_bucket` that is full of tokens. Its rate is in tokens a nanosecond, as a whole number and a
/// fraction of 2^64.
fn encode(rate: u64, burst: u64, now: u64) -> [u64; 4] {
    let whole = rate / NANOSECONDS;
    let fraction = (u128::from(rate % NANOSECONDS) << 64).div_ceil(NANOSECONDS.into());
    let made = now.wrapping_mul(whole).wrapping_add(((u128::from(now) * fraction) >> 64) as u64);
    [made.wrapping_sub(burst), whole, fraction as u64, burst + 1]
}

/// The rate and the burst.
fn decode(bucket: &[AtomicU64]) -> Option<(u64, u64)> {
    let word = |at: usize| bucket[at].load(Ordering::Relaxed);
    let burst = word(3).checked_sub(1)?;
    let fraction = ((u128::from(word(2)) * u128::from(NANOSECONDS)) >> 64) as u64;
    Some((word(1) * NANOSECONDS + fraction, burst))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_rate_reads_back_exactly() {
        for rate in [0, 1, 3, 999_999_999, NANOSECONDS, 12_500_000_001, u64::MAX] {
            assert_eq!(decode(&encode(rate, 1500, 1 << 50).map(AtomicU64::new)), Some((rate, 1500)));
        }
    }
}
