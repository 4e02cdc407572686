//! Full-length forms of the tests, and benchmarks that need a cluster: `cargo xtask test --long`.

mod entries;
mod examples;
mod plugin_latency;
mod pods_elsewhere;
mod scale;
mod start_up;
mod upgrade;

use std::env;
use std::time::Duration;

use p4k_tests::{Cluster, NODES};

use crate::whole_cluster::{first_packet, outages, soak};

#[test]
#[ignore = "needs a cluster"]
fn a_hundred_pods_leak_nothing() {
    let cluster = Cluster::exclusive();
    first_packet::assert_first_packets_meet_the_pipeline(&cluster.namespace("hundred"), &NODES, 100);
}

#[test]
#[ignore = "needs a cluster"]
fn a_minute_without_the_api_server_and_a_silent_node() {
    outages::survive(Duration::from_secs(60), false);
}

/// P4K_SOAK_MINUTES shortens or lengthens it.
#[test]
#[ignore = "needs a cluster"]
fn the_soak() {
    let minutes = env::var("P4K_SOAK_MINUTES").map_or(30, |minutes| minutes.parse().unwrap());
    soak::soak(Duration::from_mins(minutes));
}
