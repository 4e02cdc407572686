//! Polls for a condition, with a growing interval.

use std::thread;
use std::time::{Duration, Instant};

/// Generous, since only a failing test waits this long.
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(120);

#[track_caller]
pub fn eventually(what: &str, holds: impl FnMut() -> bool) {
    eventually_within(WAIT_LIMIT, what, holds);
}

#[track_caller]
pub fn eventually_within(limit: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < limit, "gave up after {limit:?}: {what}");
        thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(100), Duration::from_secs(2)));
    }
}
