//! What every pipeline counts without declaring a counter.

use std::collections::BTreeMap;

use libbpf_rs::{MapCore, MapFlags, MapHandle};

use crate::bits::long_word;
use crate::error::{Doing, Result};

pub const STATS: &str = "p4k_stats";

/// Totals since the pipeline was created; they carry on from one program to the next.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Frames that entered from a port or a link.
    pub packets: u64,
    pub bytes: u64,
    pub drops: BTreeMap<DropReason, u64>,
}

/// What a pipeline would have done while it was audited, in frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Audit {
    pub dropped: u64,
    /// Passed on with other bytes.
    pub changed: u64,
    /// Sent to a port or the controller. Each copy counts.
    pub sent: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DropReason {
    Program,
    Assertion,
    /// Sent to a port that does not exist or is down.
    NoPort,
    /// Too many resubmissions, recirculations, links or generations of copies.
    Loop,
    /// The kernel refused to resize, linearise or copy the frame.
    Kernel,
    /// Sent to the controller, but none listens or it lags.
    NoController,
    /// Longer than the outgoing interface's MTU.
    Mtu,
    /// Another CPU held the lock of `@atomic` for too long.
    Lock,
}

impl DropReason {
    /// The first six of [`Self::EVERY`]. Its length is part of its type, so it cannot grow.
    pub const ALL: [Self; 6] =
        [Self::Program, Self::Assertion, Self::NoPort, Self::Loop, Self::Kernel, Self::NoController];

    /// In the order of `enum p4k_drop`.
    pub const EVERY: &[Self] = &[
        Self::Program,
        Self::Assertion,
        Self::NoPort,
        Self::Loop,
        Self::Kernel,
        Self::NoController,
        Self::Mtu,
        Self::Lock,
    ];
}

/// The position in a `struct p4k_stats` of the first of `enum p4k_drop`.
const FIRST_REASON: usize = 2;

/// Each word of a `struct p4k_stats`, added up over the CPUs.
fn totals(map: &MapHandle) -> Result<impl Fn(usize) -> u64> {
    let cpus = map.lookup_percpu(&[0; 4], MapFlags::ANY).doing("read the statistics")?.unwrap_or_default();
    Ok(move |word| cpus.iter().fold(0u64, |sum, cpu| sum.wrapping_add(long_word(cpu, word))))
}

impl Stats {
    pub(crate) fn read(map: &MapHandle) -> Result<Self> {
        let total = totals(map)?;
        let drops = DropReason::EVERY.iter().copied().zip((FIRST_REASON..).map(&total)).collect();
        Ok(Self { packets: total(0), bytes: total(1), drops })
    }
}

impl Audit {
    pub(crate) fn read(map: &MapHandle) -> Result<Self> {
        let total = totals(map)?;
        let first = FIRST_REASON + DropReason::EVERY.len();
        Ok(Self { dropped: total(first), changed: total(first + 1), sent: total(first + 2) })
    }
}
