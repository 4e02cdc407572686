//! The operator's Prometheus metrics. No label takes a value that users choose.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

type Labels<const N: usize> = [(&'static str, &'static str); N];

#[derive(Clone)]
pub struct Metrics {
    pub leader: Gauge,
    pub compiles: Family<Labels<1>, Counter>,
    pub compile_seconds: Histogram,
    pub reconcile_seconds: Histogram,
    pub writes: Family<Labels<2>, Counter>,
    pub resources: Family<Labels<2>, Gauge>,
}

impl Metrics {
    pub fn new() -> (Self, Registry) {
        let metrics = Self {
            leader: Gauge::default(),
            compiles: Family::default(),
            compile_seconds: Histogram::new(exponential_buckets(0.125, 2.0, 11)),
            reconcile_seconds: Histogram::new(exponential_buckets(0.0005, 4.0, 8)),
            writes: Family::default(),
            resources: Family::default(),
        };

        let Self { leader, compiles, compile_seconds, reconcile_seconds, writes, resources } =
            metrics.clone();
        let mut registry = Registry::with_prefix("p4k_operator");
        registry.register("leader", "Whether this replica leads", leader);
        registry.register("compiles", "Compilations, by result", compiles);
        registry.register("compile_seconds", "How long a compilation takes", compile_seconds);
        registry.register(
            "reconcile_seconds",
            "How long a pass over what has changed takes",
            reconcile_seconds,
        );
        registry.register("writes", "Writes to the API server, by target and result", writes);
        registry.register("resources", "Resources, by kind and by the condition that is true", resources);

        (metrics, registry)
    }

    /// Only the leader reports resources, so that a sum over the replicas is right.
    pub fn step_down(&self) {
        self.leader.set(0);
        self.resources.clear();
    }
}
