//! The request rates at which round trips are timed.

/// Requests a second.
pub const LOADS: [u32; 3] = [1000, 20_000, 60_000];

/// The p50 and the p99 at each load, in microseconds.
pub type Percentiles = [[f64; 2]; LOADS.len()];
