//! The CNI plugin, under a real kubelet and containerd.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal;
use p4k_tests::gate::{self, CLOSED, OPEN};
use p4k_tests::{Cluster, NODES, Namespace, Node, PodSpec, eventually, eventually_within};
use serde_json::{Value, json};

const CONFLIST: &str = "/etc/cni/net.d/10-pods.conflist";

/// Starts pods that send at once: to a closed port, and a single ping that only their own entry allows.
pub fn assert_first_packets_meet_the_pipeline(namespace: &Namespace, nodes: &[Node], count: usize) {
    let [sink] = namespace.start([PodSpec::new("sink", NODES[0])]);
    let from = |source: Value| json!({"match": {"src": source, "service": format!("0..{OPEN}")}, "priority": 1, "action": "allow"});
    let mut each_pod = from("$(pod.ip)".into());
    each_pod["forEachPod"] = gate::selector();
    namespace.converge(&[
        &gate::pipeline(),
        &gate::entries("open", json!([each_pod, from(sink.ip.to_string().into())])),
    ]);

    let (arrivals, _listener) = (sink.capture(), sink.inside(|| TcpListener::bind((sink.ip, OPEN))).unwrap());
    let script = format!("nc {0} {CLOSED} & ping -c 1 -W 60 {0} && nc {0} {OPEN}; sleep 3600", sink.ip);
    let pod = |(number, node): (usize, &Node)| {
        gate::pod(&format!("eager-{number}"), *node).script(&script).manifest()
    };
    let pods: Vec<_> = nodes.iter().cycle().take(count).enumerate().map(pod).collect();
    namespace.apply(&pods.iter().collect::<Vec<_>>());

    let mut answered = BTreeSet::new();
    eventually_within(Duration::from_secs(400), "every pod's first ping is answered", || {
        for (source, destination) in arrivals.syns() {
            assert_eq!(destination.port(), OPEN, "{source} leaked a packet");
            answered.insert(source);
        }
        answered.len() == count
    });
}

#[test]
#[ignore = "needs a cluster"]
fn pods_that_send_at_once_leak_nothing_after_bridge_or_ptp() {
    let (cluster, node) = (Cluster::exclusive(), NODES[2]);
    let namespace = cluster.namespace("first-packet");
    let rewrite = |config: &Value| {
        node.run("tee").arg(CONFLIST).input(config).ok();
        eventually("the agent chains its plugin again", || {
            node.shell(&format!("cat {CONFLIST}")).contains("p4k-cni")
        });
    };
    let mut config = node.run("cat").arg(CONFLIST).json();
    config["plugins"].as_array_mut().unwrap().truncate(1);
    let original = config.clone();
    config["plugins"][0] = json!({"type": "ptp", "ipam": original["plugins"][0]["ipam"]});

    rewrite(&config);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        assert_first_packets_meet_the_pipeline(&namespace, &NODES, 18);
        assert!(
            node.shell("ip route").lines().any(|route| route.contains("dev veth")),
            "ptp made no interface"
        );
    }));
    rewrite(&original);
    outcome.unwrap();
}

#[test]
#[ignore = "needs a cluster"]
fn only_pods_beside_a_pipeline_wait_for_a_stuck_agent() {
    let (cluster, node) = (Cluster::exclusive(), NODES[1]);
    let (gated, free) = (cluster.namespace("held"), cluster.namespace("free"));
    gated.converge(&[&gate::pipeline(), &gate::open(&[OPEN])]);

    let agent = node.agent();
    agent.signal(Signal::SIGSTOP);
    gated.apply(&[&gate::pod("client", node).manifest()]);
    let [server] = free.start([PodSpec::new("server", node)]);
    let phase = gated.get("pod/client")["status"]["phase"].clone();
    agent.kill();
    assert_eq!(phase, "Pending");

    gated.await_ready("pod/client");
    gated.pod("client").assert_filtered(&server, OPEN, CLOSED);
}
