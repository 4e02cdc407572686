//! The delay that the CNI plugin adds to a pod's start.

use std::time::{Duration, Instant};
use std::{env, thread};

use p4k_tests::gate;
use p4k_tests::{Cluster, NODES, Namespace, Node, edit};
use serde_json::{Value, json};

const NODE: Node = NODES[0];
const LARGE_PROGRAM_TABLES: usize = 48;

/// Stands in for the plugin, and logs how many microseconds each ADD took.
const STOPWATCH: &str = r#"#!/bin/bash
start=${EPOCHREALTIME/./}
/opt/cni/bin/timed-cni; code=$?
[[ $CNI_COMMAND == ADD && $CNI_ARGS == *eager-* ]] && echo $((${EPOCHREALTIME/./} - start)) >>/run/cni-times
exit $code
"#;

/// One pod at a time: started together, they measure how long the plugin waits for a core. P4K_TIMED_PODS changes
/// their number.
fn time_pods(namespace: &Namespace) {
    let count = env::var("P4K_TIMED_PODS").map_or(100, |count| count.parse().unwrap());
    let mut entry = gate::rule("0..65535", 1, "allow");
    entry["match"]["src"] = "$(pod.ip)".into();
    entry["forEachPod"] = gate::selector();
    namespace.converge(&[&gate::pipeline(), &gate::entries("open", [entry].into())]);

    NODE.run("install /dev/stdin /opt/cni/bin/stopwatch").input(STOPWATCH).ok();
    NODE.shell("cd /opt/cni/bin; rm -f /run/cni-times; ln -f p4k-cni timed-cni; mv stopwatch p4k-cni");
    for number in 0..count {
        namespace.converge(&[&gate::pod(&format!("eager-{number}"), NODE).manifest()]);
    }
    let log = NODE.shell("cd /opt/cni/bin; mv timed-cni p4k-cni; cat /run/cni-times");

    let mut times: Vec<_> = log.lines().map(|line| Duration::from_micros(line.parse().unwrap())).collect();
    times.sort();
    assert_eq!(times.len(), count, "each pod should need one ADD");

    let [p50, p99, most] = [50, 99, 100].map(|percent| times[(count * percent).div_ceil(100) - 1]);
    println!("ADD of {count} pods on one node: p50 {p50:.1?}, p99 {p99:.1?}, most {most:.1?}");
}

/// The gate with many more tables, on `NODE` alone.
fn large_pipeline(enforcement: &str) -> Value {
    let key = "key = { hdr.ipv4.src: ternary; hdr.ipv4.dst: ternary; meta.service: range; }";
    let declare = |number| format!("table more{number} {{ {key} actions = {{ allow; deny; divert; }} }}\n");
    let tables: String = (0..LARGE_PROGRAM_TABLES).map(declare).collect();
    let applies: String =
        (0..LARGE_PROGRAM_TABLES).map(|number| format!("more{number}.apply();\n")).collect();

    let source = edit(gate::SOURCE, "table rules", &(tables + "table rules"));
    let source = edit(&source, "rules.apply();", &(applies + "rules.apply();"));
    let node = json!({"matchLabels": {"kubernetes.io/hostname": NODE.name}});
    let spec =
        json!({"source": {"inline": source}, "mode": "TC", "nodeSelector": node, "enforcement": enforcement});
    gate::resource("P4Pipeline", "large", spec)
}

#[test]
#[ignore = "needs a cluster"]
fn the_plugins_latency() {
    let cluster = Cluster::exclusive();
    time_pods(&cluster.namespace("latency"));
}

#[test]
#[ignore = "needs a cluster"]
fn the_plugins_latency_while_a_large_program_loads() {
    let cluster = Cluster::exclusive();
    let [pods, large] = ["latency-loading", "large"].map(|purpose| cluster.namespace(purpose));
    large.converge(&[&large_pipeline("Enforce")]);

    thread::scope(|scope| {
        let timing = scope.spawn(|| time_pods(&pods));

        // Each change of enforcement loads the program again, and compiles nothing.
        let started = Instant::now();
        let changes = ["Audit", "Enforce"].into_iter().cycle().take_while(|_| !timing.is_finished());
        let loads = changes.inspect(|enforcement| large.converge(&[&large_pipeline(enforcement)])).count();
        println!("meanwhile {loads} loads, each Ready after {:.1?}", started.elapsed() / loads.max(1) as u32);
    });
}
