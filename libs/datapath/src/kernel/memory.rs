//! Memory that is shared with BPF programs, and their clocks.

use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::slice;
use std::sync::atomic::{AtomicU64, Ordering};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::time::{ClockId, clock_gettime};

use crate::error::{Doing, Result};

/// A multiple of every page size that Linux has.
const ALIGNMENT: usize = 1 << 16;

/// Part of a map's value, through `mmap`. It counts in full towards the process's memory, so keep one only briefly.
pub struct MappedWords {
    mapping: NonNull<c_void>,
    mapped_bytes: NonZeroUsize,
    skipped_bytes: usize,
    words: usize,
}

// SAFETY: the mapping belongs to the process, not to a thread, and is reached only through atomics.
unsafe impl Send for MappedWords {}

impl MappedWords {
    /// `offset` must be a multiple of 8.
    pub fn map(map: BorrowedFd, offset: usize, bytes: usize) -> nix::Result<Self> {
        if !offset.is_multiple_of(8) {
            return Err(nix::Error::EINVAL);
        }

        let skipped_bytes = offset % ALIGNMENT;
        let words = bytes.div_ceil(8);
        let mapped_bytes = NonZeroUsize::new(skipped_bytes + words * 8).unwrap_or(NonZeroUsize::MIN);
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let start = (offset - skipped_bytes) as _;

        // SAFETY: the kernel picks the address, and refuses a range that leaves the map.
        let mapping = unsafe { mmap(None, mapped_bytes, access, MapFlags::MAP_SHARED, map, start) }?;
        Ok(Self { mapping, mapped_bytes, skipped_bytes, words })
    }
}

impl Deref for MappedWords {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: these words are aligned and stay mapped until `self` is dropped. Others write them too,
        // which atomics allow.
        unsafe {
            slice::from_raw_parts(self.mapping.byte_add(self.skipped_bytes).cast().as_ptr(), self.words)
        }
    }
}

impl Drop for MappedWords {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        let _ = unsafe { munmap(self.mapping, self.mapped_bytes.get()) };
    }
}

pub fn load(words: &[AtomicU64]) -> Vec<u64> {
    words.iter().map(|word| word.load(Ordering::Relaxed)).collect()
}

pub fn store(words: &[AtomicU64], values: &[u64]) {
    for (word, &value) in words.iter().zip(values) {
        word.store(value, Ordering::Relaxed);
    }
}

/// What `bpf_ktime_get_ns` gives.
pub fn now() -> Result<u64> {
    read_clock(ClockId::CLOCK_MONOTONIC)
}

/// What `bpf_ktime_get_coarse_ns` gives.
pub fn coarse_now() -> Result<u64> {
    read_clock(ClockId::CLOCK_MONOTONIC_COARSE)
}

fn read_clock(clock: ClockId) -> Result<u64> {
    Ok(std::time::Duration::from(clock_gettime(clock).doing("read the clock")?).as_nanos() as u64)
}
