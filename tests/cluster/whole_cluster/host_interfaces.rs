//! Pipelines on the nodes' own interfaces, and how they roll out.

use std::net::TcpStream;
use std::time::{Duration, Instant};

use p4k_tests::gate::{self, OPEN};
use p4k_tests::{Cluster, NODES, Node, assert_mentions, eventually};
use serde_json::{Value, json};

fn on_interface(name: &str) -> Value {
    let mut pipeline = gate::pipeline();
    pipeline["spec"]["ports"] = json!([{"name": "host", "hostInterface": name}]);
    pipeline
}

fn add_interface(node: Node, name: &str) {
    node.shell(&format!("ip link del {name} 2>&1 || true; ip link add {name} up type veth peer {name}-peer; ip link set {name}-peer up"));
}

#[test]
#[ignore = "needs a cluster"]
fn a_rollout_halts_at_the_first_failure_and_goes_on_when_it_is_mended() {
    let cluster = Cluster::exclusive();
    let namespace = cluster.system_namespace();
    for node in NODES {
        add_interface(node, "old0");
        let _ = node.run("ip link del new0").result();
    }

    namespace.converge(&[&on_interface("old0")]);
    let reports = || NODES.map(|node| node.report(&namespace.name, "gate"));
    let old = reports()[0]["revision"].clone();

    let mut pipeline = on_interface("new0");
    pipeline["spec"]["mode"] = "XDP".into();
    pipeline["spec"]["rollout"] = json!({"maxUnavailable": 1});
    namespace.apply(&[&pipeline]);
    assert_mentions(&namespace.await_stalled(&pipeline), &["new0"]);
    std::thread::sleep(Duration::from_secs(2));
    let untouched =
        reports().into_iter().filter(|report| report["revision"] == old && report["failure"].is_null());
    assert_eq!(untouched.count(), 2, "{:#?}", reports());

    NODES.into_iter().for_each(|node| add_interface(node, "new0"));
    namespace.await_ready("p4pipeline/gate");
    assert!(
        reports().iter().all(|report| report["revision"] != old && report["xdpPorts"] == 1),
        "{:#?}",
        reports()
    );

    add_interface(NODES[0], "new0");
    eventually("a recreated interface is attached again", || {
        NODES[0].shell("ip link show new0").contains("xdp")
    });
}

#[test]
#[ignore = "needs a cluster"]
fn an_agent_undoes_a_change_that_cuts_it_off() {
    let cluster = Cluster::exclusive();
    let node = NODES[2];
    let namespace = cluster.system_namespace();
    let mut pipeline = on_interface("eth0");
    pipeline["spec"]["nodeSelector"] = json!({"matchLabels": {"kubernetes.io/hostname": node.name}});

    let kubelet = (node.agent().ip, 10250).into();
    let is_reachable = || TcpStream::connect_timeout(&kubelet, Duration::from_millis(900)).is_ok();
    let everything = gate::entries("open", json!([gate::rule("0..65535", 1, "allow")]));
    namespace.apply(&[&everything]);
    namespace.converge(&[&pipeline]);

    namespace.apply(&[&gate::open(&[OPEN])]);
    eventually("the node is cut off", || !is_reachable());
    let cut = Instant::now();
    eventually("the node is back", is_reachable);
    println!("the node was cut off for {:.0?}", cut.elapsed());

    assert_mentions(&namespace.await_stalled(&pipeline), &["API server"]);
    for _ in 0..10 {
        assert!(is_reachable(), "the change was tried again");
        std::thread::sleep(Duration::from_millis(300));
    }

    namespace.converge(&[&everything, &pipeline]);
}
