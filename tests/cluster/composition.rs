//! Several pipelines on the same pods, and pipelines joined by links.

use p4k_tests::gate::{self, CLOSED, OPEN};
use p4k_tests::{
    Cluster, NODES, Namespace, Node, Pod, PodSpec, Service, Traffic, assert_mentions, edit, eventually, read,
};
use serde_json::{Value, json};

fn demo_pods(namespace: &Namespace, node: Node) -> [Pod; 2] {
    namespace.start(
        ["client", "server"].map(|name| PodSpec::new(name, node).label("network", "demo").label("app", name)),
    )
}

fn apply_example(namespace: &Namespace, name: &str) {
    namespace.kubectl(&format!("apply -k examples/{name}")).ok();
    namespace.await_ready("p4k --all");
}

#[test]
#[ignore = "needs a cluster"]
fn a_chain_is_rewired_under_traffic() {
    let cluster = Cluster::shared();
    let node = NODES[2];
    let namespace = cluster.namespace("chain");
    let [client, server] = demo_pods(&namespace, node);
    let rule = json!({"match": {"dst_port": OPEN}, "action": "allow", "priority": 5});
    namespace.apply(&[&gate::resource(
        "TableEntry",
        "open",
        json!({"pipeline": "firewall", "table": "policy", "entries": [rule]}),
    )]);
    apply_example(&namespace, "chain");
    Service::expose(&namespace, &server, 8080).assert_carries_tcp(&client);

    let traffic = Traffic::start(&client, &server, OPEN, CLOSED);
    // Only the proxy gives this address, and only the router delivers what is sent to it.
    assert_mentions(
        &client.on_network(&format!("ip neighbour show {}", server.ip)).ok(),
        &["02:00:00:00:00:fe"],
    );
    traffic.through("splicing the monitor in", || apply_example(&namespace, "monitor"));

    traffic.through("swapping the firewall's program", || {
        let revision = || namespace.get("p4pipeline/firewall")["status"]["revision"].clone();
        let before = revision();
        let source = edit(&read("examples/firewall/main.p4"), "size = 4096", "size = 512");

        namespace
            .kubectl("patch configmap firewall --patch")
            .arg(json!({"data": {"main.p4": source}}).to_string())
            .ok();
        eventually("the node runs the new program", || {
            let now = revision();
            now != before && node.report(&namespace.name, "firewall")["revision"] == now
        });
    });

    traffic.through("taking the monitor out", || {
        namespace.kubectl("delete -k examples/monitor").ok();
        eventually("the node drops it", || node.report(&namespace.name, "monitor").is_null());
    });
}

#[test]
#[ignore = "needs a cluster"]
fn a_pna_firewall_tracks_connections_between_pods() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("pna");
    let [client, server] = demo_pods(&namespace, NODES[1]);
    apply_example(&namespace, "pna-firewall");
    Service::expose(&namespace, &server, 8080).assert_carries_tcp(&client);

    let _listeners = [8080, 9000].map(|port| server.listen((server.ip, port).into()));
    assert!(client.connects((server.ip, 8080).into(), 30));
    assert!(!client.connects((server.ip, 9000).into(), 1));
}

/// A gate that sends frames for the open port to `far_port`, which becomes its port 9.
fn diverting(name: &str, mut ports: Value, mut far_port: Value) -> [Value; 2] {
    far_port["name"] = "far".into();
    far_port["id"] = 9.into();
    ports.as_array_mut().unwrap().push(far_port);

    let mut rule = gate::rule(OPEN, 1, "divert");
    rule["params"] = json!({"port": "$(port.far)"});

    [
        gate::resource("P4Pipeline", name, json!({"source": {"inline": gate::SOURCE}, "ports": ports})),
        gate::resource("TableEntry", name, json!({"pipeline": name, "table": "rules", "entries": [rule]})),
    ]
}

#[test]
#[ignore = "needs a cluster"]
fn a_link_between_namespaces_needs_both_ends() {
    let cluster = Cluster::shared();
    let node = NODES[0];
    let near = cluster.namespace("link-near");
    let far = cluster.namespace("link-far");
    let [client] = near.start([gate::pod("client", node)]);
    let [server] = far.start([gate::pod("server", node)]);
    let pods = json!({"name": "pods", "podSelector": gate::selector(), "traffic": "FromPort"});
    let link = |namespace: &Namespace, pipeline, port| json!({"name": "link", "link": {"namespace": namespace.name, "pipeline": pipeline, "port": port}});

    let [sender, sender_entry] = diverting("sender", json!([pods]), link(&far, "receiver", "link"));
    let [unwilling, receiver_entry] = diverting("receiver", json!([]), pods.clone());
    far.converge(&[&unwilling, &receiver_entry]);
    near.apply(&[&sender, &sender_entry]);
    assert_mentions(&near.await_stalled(&sender), &["link"]);
    eventually("the sender runs", || node.report(&near.name, "sender")["tcPorts"] == 1);
    assert!(!(0..3).any(|_| client.reaches(&server, OPEN)));

    let [willing, _] = diverting("receiver", json!([link(&near, "sender", "far")]), pods);
    far.converge(&[&willing]);
    near.await_ready("p4pipeline/sender");
    client.await_filtered(&server, OPEN, CLOSED);
}
