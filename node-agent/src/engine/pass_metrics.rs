//! What the engine measures of its own passes.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

/// Clones share their values.
#[derive(Clone, Debug)]
pub struct PassMetrics {
    pub seconds: Histogram,
    /// Passes that failed as a whole.
    pub errors: Counter,
}

impl Default for PassMetrics {
    fn default() -> Self {
        Self { seconds: Histogram::new(exponential_buckets(0.0005, 4.0, 9)), errors: Counter::default() }
    }
}
