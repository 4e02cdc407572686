//! What the frame benchmark measures, and how that is arranged in rows.

use super::rig::Lane;
use super::timing::Timers;
use crate::report::Samples;

/// One implementation of one workload, with a sample from each round.
pub struct Contender {
    pub lane: Lane,
    pub timers: Timers,
    pub nanoseconds: Samples,
    pub millions_per_second: Samples,
}

/// A row of the table. Its contenders are positions in the list of all.
pub struct ComparisonRow {
    pub name: String,
    /// In XDP and in TC.
    pub ours: [usize; 2],
    pub peer: [Option<usize>; 2],
    pub by_hand: Option<usize>,
    pub tuned: Option<usize>,
    pub memory_bytes: u64,
}
