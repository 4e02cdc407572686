//! Per-CPU counters, read and written in batches.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::{null, null_mut};

use libbpf_rs::libbpf_sys::{bpf_map_lookup_batch, bpf_map_update_batch};
use p4k_artifact::layout::CellArray;
use serde::{Deserialize, Serialize};

use super::maps::Maps;
use crate::error::{Doing, Result};

const BATCH: usize = 1024;

/// A counter of packets alone has no bytes, and the other way round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[repr(C)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

impl std::iter::Sum for Count {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self::default(), |sum, count| Self {
            packets: sum.packets.wrapping_add(count.packets),
            bytes: sum.bytes.wrapping_add(count.bytes),
        })
    }
}

/// The sums over all CPUs.
pub fn read(maps: &Maps, cells: &CellArray, range: Range<u32>) -> Result<Vec<Count>> {
    let map = maps.handle(cells.map).as_fd().as_raw_fd();
    let cpus = cpus()?;
    let mut keys = vec![0u32; BATCH];
    let mut values = vec![Count::default(); BATCH.min(range.len()) * cpus];

    let mut sums = Vec::with_capacity(range.len());
    for first in range.clone().step_by(BATCH) {
        let wanted = (range.end - first).min(BATCH as u32);
        // A batch of an array starts after the key that it is given.
        let mut before = cells.offset_of(first).checked_sub(1);
        let before = before.as_mut().map_or(null_mut(), |key| (key as *mut u32).cast());
        let mut last = 0u32;
        let mut count = wanted;
        let keys = keys.as_mut_ptr().cast();
        let room = values.as_mut_ptr().cast();

        // SAFETY: the map has keys of 4 bytes and a `Count` for each CPU, and there is room for `count` of both.
        let result = unsafe {
            bpf_map_lookup_batch(map, before, (&raw mut last).cast(), keys, room, &mut count, null())
        };
        if count != wanted || result < 0 && result != -libc::ENOENT {
            return Err(io::Error::from_raw_os_error(-result)).doing("read counters");
        }

        sums.extend(values.chunks(cpus).take(count as usize).map(|cell| cell.iter().copied().sum::<Count>()));
    }
    Ok(sums)
}

pub fn clear(maps: &Maps, cells: &CellArray, which: &[u32]) -> Result<()> {
    write(maps, cells, which, Count::default())
}

pub fn write(maps: &Maps, cells: &CellArray, which: &[u32], value: Count) -> Result<()> {
    let map = maps.handle(cells.map).as_fd().as_raw_fd();
    let cpus = cpus()?;

    // A read sums over the CPUs, so the first gets the value and the others zero.
    let mut values = vec![Count::default(); BATCH.min(which.len()) * cpus];
    values.iter_mut().step_by(cpus).for_each(|first_cpu| *first_cpu = value);

    for batch in which.chunks(BATCH) {
        let keys: Vec<_> = batch.iter().map(|&cell| cells.offset_of(cell)).collect();
        let mut count = keys.len() as u32;

        // SAFETY: there are `count` keys of 4 bytes, and for each of them a `Count` for each CPU.
        let result = unsafe {
            bpf_map_update_batch(map, keys.as_ptr().cast(), values.as_ptr().cast(), &mut count, null())
        };
        if result < 0 {
            return Err(io::Error::from_raw_os_error(-result)).doing("write counters");
        }
    }
    Ok(())
}

fn cpus() -> Result<usize> {
    libbpf_rs::num_possible_cpus().doing("count the CPUs")
}
