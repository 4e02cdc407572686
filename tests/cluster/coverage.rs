//! What the status says of the pods that a pipeline selects, and of what it does to them.

use std::time::Duration;

use p4k_tests::gate::{self, CLOSED, OPEN, SPARE};
use p4k_tests::{Cluster, NODES, PodSpec, assert_mentions, edit, eventually, run};
use serde_json::json;

#[test]
#[ignore = "needs a cluster"]
fn a_misspelt_pod_interface_is_never_ready_and_its_pods_are_named() {
    let cluster = Cluster::shared();
    let node = NODES[0];
    let namespace = cluster.namespace("misspelt");
    let [a, _b, _c, server] = namespace.start([
        gate::pod("a", node),
        gate::pod("b", node),
        gate::pod("c", node),
        PodSpec::new("server", node),
    ]);

    let mut pipeline = gate::pipeline();
    pipeline["spec"]["ports"][0]["podInterface"] = "eht0".into();

    namespace.apply(&[&pipeline, &gate::open(&[OPEN])]);
    assert_mentions(
        &namespace.await_stalled(&pipeline),
        &["3 of 3", node.name, "pod a", "eht0", "only eth0"],
    );

    // A new pod is kept from starting. With it there are more uncovered pods than the condition's message names.
    namespace.apply(&[&gate::pod("late", node).manifest()]);
    namespace.await_pods("p4pipeline/gate", "0/4");
    assert_mentions(&namespace.kubectl("get p4pipeline gate").ok(), &["PODS", "0/4", "PodsUncovered"]);
    let listed = run(&format!("p4k status --namespace {}", namespace.name)).ok();
    assert_mentions(&listed, &["pod a:", "pod b:", "pod c:", "pod late:"]);
    eventually("the metrics count them", || {
        let count = |metric| node.metric(metric, &[("namespace", &namespace.name)]);
        count("p4k_pipeline_pods_selected") == Some(4) && count("p4k_pipeline_pods_covered") == Some(0)
    });
    assert_eq!(namespace.get("pod/late")["status"]["phase"], "Pending");

    pipeline["spec"]["ports"][0]["podInterface"] = "eth0".into();
    namespace.converge(&[&pipeline]);
    namespace.await_ready("pod/late");
    namespace.await_pods("p4pipeline/gate", "4/4");
    a.assert_filtered(&server, OPEN, CLOSED);
}

#[test]
#[ignore = "needs a cluster"]
fn an_audited_pipeline_passes_everything_and_says_what_it_would_have_done() {
    const MARKED: u16 = 5003;
    let cluster = Cluster::shared();
    let node = NODES[1];
    let namespace = cluster.namespace("audit");
    let mut pipeline = gate::pipeline();
    let marks = format!("rules.apply(); if (meta.service == {MARKED}) {{ hdr.ipv4.tos = 4; }}");
    pipeline["spec"]["source"]["inline"] = edit(gate::SOURCE, "rules.apply();", &marks).into();
    pipeline["spec"]["enforcement"] = "Audit".into();
    pipeline["spec"]["ports"][0]["id"] = 1.into();

    let mut divert = gate::rule(SPARE, 1, "divert");
    divert["params"] = json!({"port": 1});

    // The program sees port 0 in packets without a port, such as the IGMP of a new interface.
    namespace.converge(&[
        &pipeline,
        &gate::open(&[0, OPEN, MARKED]),
        &gate::entries("divert", json!([divert])),
    ]);
    assert_mentions(
        &namespace.kubectl("get p4pipeline gate --output=wide").ok(),
        &["AuditOnly", "not enforcing"],
    );

    let [client, server] = namespace.start([gate::pod("client", node), PodSpec::new("server", node)]);
    eventually("the way is open", || client.reaches(&server, OPEN));
    for (port, count) in [(CLOSED, 3), (MARKED, 2), (SPARE, 1)] {
        let receiver = server.udp(port);
        receiver.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        for _ in 0..count {
            client.udp(0).send_to(b"probe", (server.ip, port)).unwrap();
            receiver.recv(&mut [0; 8]).unwrap();
        }
    }

    let status = format!("p4k status --namespace {} --node {}", namespace.name, node.name);
    let audit = || run(&format!("{status} --output json")).json()[0]["audit"].clone();
    assert_eq!(audit(), json!({"dropped": 3, "changed": 2, "sent": 1}));

    let text = run(&status).ok();
    let mut section = text.lines().skip_while(|line| !line.starts_with("NOT ENFORCING"));
    assert_eq!(
        Vec::from_iter(section.nth(1).unwrap().split_whitespace()),
        ["gate", node.name, "3", "2", "1"]
    );

    eventually("the metrics have the counts", || {
        let count = |verdict| {
            node.metric(
                "p4k_pipeline_audited_packets_total",
                &[("namespace", &namespace.name), ("verdict", verdict)],
            )
        };
        ["dropped", "changed", "sent"].map(count) == [3, 2, 1].map(Some)
    });

    pipeline["spec"]["enforcement"] = "Enforce".into();
    namespace.converge(&[&pipeline]);
    client.assert_filtered(&server, OPEN, CLOSED);
    assert!(audit().is_null());
}
