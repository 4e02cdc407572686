//! `examples/guard`, as it is written.

use std::net::SocketAddr;

use p4k_tests::{Cluster, NODES, Namespace, Pod, Service, edit, eventually, read, run};

fn apply_example(namespace: &Namespace, pipeline: &str, pods: &str) -> [Pod; 4] {
    // Entries first: the order must not matter.
    let manifests = [&read("examples/guard/tables.yaml"), pods, pipeline].join("---\n");
    namespace.apply_yaml(&manifests);
    namespace.kubectl("wait --for=condition=Ready --timeout=3m -f -").input(manifests).ok();
    ["web", "client", "outsider", "ids"].map(|name| namespace.pod(name))
}

fn assert_guarded(web: &Pod, visitors: [&Pod; 2]) {
    let fetch = |port, seconds| format!("timeout {seconds} wget -qO- http://{}:{port}", web.ip);
    eventually("web listens", || {
        web.exec(&format!("{} && {}", fetch(8080, 5), fetch(9000, 5))).result().is_ok()
    });

    for visitor in visitors {
        assert_eq!(visitor.exec(&fetch(8080, 30)).ok(), "hello");
        visitor.exec(&fetch(9000, 2)).fails();
    }
}

fn assert_bulk_transfer(web: &Pod, client: &Pod) {
    // One random megabyte, repeated, tests the path as well as 100 would and is quicker to make.
    let sum = web.exec("cd /tmp; head -c 1000000 /dev/urandom >part; for _ in $(seq 100); do cat part; done | tee big | md5sum").ok();
    let fetched = client.exec(&format!(
        "timeout 100 wget -qO /tmp/big http://{}:8080/big && md5sum </tmp/big && wc -c </tmp/big",
        web.ip
    ));
    assert_eq!(fetched.ok(), format!("{sum}\n100000000"));
}

fn assert_services_work(namespace: &Namespace, web: &Pod, visitors: [&Pod; 2]) {
    let service = Service::expose(namespace, web, 7000);
    for visitor in visitors {
        service.assert_carries_tcp(visitor);
        service.assert_carries_udp(visitor);
    }
}

fn assert_guarded_in_ipv6(web: &Pod, client: &Pod, network: u16) {
    let ip = web.add_ipv6(&format!("fd00:{network}::1"));
    client.add_ipv6(&format!("fd00:{network}::2"));

    let [open, closed] = [7001, 9001].map(|port| SocketAddr::new(ip, port));
    let _listeners = [open, closed].map(|address| web.listen(address));
    assert!(client.connects(open, 30));
    assert!(!client.connects(closed, 1));
}

/// On one node, since a mirror reaches only the pods of the node that refuses the packet.
fn works_on_one_node(purpose: &str, pipeline: &str, mode_in_use: &str, ipv6_network: u16) {
    let cluster = Cluster::shared();
    let node = NODES[0];
    let namespace = cluster.namespace(purpose);
    let pods =
        edit(&read("examples/guard/pods.yaml"), "spec:\n", &format!("spec:\n  nodeName: {}\n", node.name));
    let [web, client, outsider, ids] = apply_example(&namespace, pipeline, &pods);
    assert_eq!(node.report(&namespace.name, "guard")[mode_in_use], 3);

    let mirrored = ids.capture();
    assert_guarded(&web, [&client, &outsider]);
    let syns = mirrored.syns();
    for visitor in [&client, &outsider] {
        assert!(syns.contains(&(visitor.ip, (web.ip, 9000).into())), "{} is not in {syns:?}", visitor.name);
    }
    assert!(syns.iter().all(|(_, destination)| destination.port() == 9000), "{syns:?}");
    assert_bulk_transfer(&web, &client);

    assert_guarded_in_ipv6(&web, &client, ipv6_network);
    assert_services_work(&namespace, &web, [&client, &outsider]);
}

#[test]
#[ignore = "needs a cluster"]
fn works_with_no_mode() {
    works_on_one_node("guard", &read("examples/guard/pipeline.yaml"), "tcPorts", 1);
}

#[test]
#[ignore = "needs a cluster"]
fn works_in_xdp() {
    let pipeline = edit(&read("examples/guard/pipeline.yaml"), "spec:\n", "spec:\n  mode: XDP\n");
    works_on_one_node("guard-xdp", &pipeline, "xdpPorts", 2);
}

#[test]
#[ignore = "needs a cluster"]
fn works_across_nodes() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("guard-spread");

    let text = read("examples/guard/pods.yaml");
    let placed = text.split("---\n").zip(NODES.iter().cycle());
    let pods: Vec<_> = placed
        .map(|(pod, node)| edit(pod, "spec:\n", &format!("spec:\n  nodeName: {}\n", node.name)))
        .collect();
    let pipeline = edit(&read("examples/guard/pipeline.yaml"), "spec:\n", "spec:\n  mode: XDP\n");
    let [web, client, outsider, _] = apply_example(&namespace, &pipeline, &pods.join("---\n"));

    assert_guarded(&web, [&client, &outsider]);
    assert_bulk_transfer(&web, &client);
    assert_services_work(&namespace, &web, [&client, &outsider]);
}

#[test]
#[ignore = "needs a cluster"]
fn the_demo_runs() {
    let _cluster = Cluster::shared();
    let output = run("bash xtask/scripts/demo.sh").ok();
    let verdicts: Vec<_> =
        output.lines().filter_map(|line| line.trim().strip_prefix("port 9000: ")).collect();
    assert_eq!(verdicts, ["allowed", "refused", "allowed"]);
}
