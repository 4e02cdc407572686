//! Full-length forms of the tests, and benchmarks that need a cluster: `cargo xtask test --long`.

mod entries;
mod examples;
mod scale;
mod start_up;
mod upgrade;

use std::env;
use std::time::Duration;

use p4k_tests::{Cluster, NODES};

use crate::whole_cluster::{first_packet, outages, soak};

/// Stands in for the plugin, and logs how many microseconds each ADD took.
const STOPWATCH: &str = r#"#!/bin/bash
start=${EPOCHREALTIME/./}
/opt/cni/bin/timed-cni; code=$?
[[ $CNI_COMMAND == ADD && $CNI_ARGS == *eager-* ]] && echo $((${EPOCHREALTIME/./} - start)) >>/run/cni-times
exit $code
"#;

#[test]
#[ignore = "needs a cluster"]
fn a_hundred_pods_leak_nothing() {
    let cluster = Cluster::exclusive();
    first_packet::assert_first_packets_meet_the_pipeline(&cluster.namespace("hundred"), &NODES, 100);
}

/// One pod at a time: started together, they measure how long the plugin waits for a core.
#[test]
#[ignore = "needs a cluster"]
fn the_plugins_latency() {
    let cluster = Cluster::exclusive();
    let node = NODES[0];
    let namespace = cluster.namespace("latency");
    let mut entry = p4k_tests::gate::rule("0..65535", 1, "allow");
    entry["match"]["src"] = "$(pod.ip)".into();
    entry["forEachPod"] = p4k_tests::gate::selector();
    namespace.converge(&[&p4k_tests::gate::pipeline(), &p4k_tests::gate::entries("open", [entry].into())]);

    node.run("install /dev/stdin /opt/cni/bin/stopwatch").input(STOPWATCH).ok();
    node.shell("cd /opt/cni/bin; rm -f /run/cni-times; ln -f p4k-cni timed-cni; mv stopwatch p4k-cni");
    for number in 0..100 {
        namespace.converge(&[&p4k_tests::gate::pod(&format!("eager-{number}"), node).manifest()]);
    }
    let log = node.shell("cd /opt/cni/bin; mv timed-cni p4k-cni; cat /run/cni-times");
    let mut times: Vec<_> = log.lines().map(|line| Duration::from_micros(line.parse().unwrap())).collect();
    times.sort();
    assert_eq!(times.len(), 100, "each pod should need one ADD");
    println!(
        "ADD of 100 pods on one node: p50 {:.1?}, p99 {:.1?}, most {:.1?}",
        times[49], times[98], times[99]
    );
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
