//! The examples beside kube-proxy's Services. `example` and `composition` cover guard, the chain and PNA too.

use std::net::{IpAddr, SocketAddr};

use p4k_tests::{Cluster, NODES, PodSpec, Service, eventually, read};
use serde_json::json;

use crate::manual::blocks;

const PORT: u16 = 8080;

#[test]
#[ignore = "needs a cluster"]
fn the_readmes_firewall_lets_in_only_its_clients() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("readme");
    let readme = read("README.md");
    let manifests = blocks(&readme, "yaml").next().unwrap();
    let [web, client, stranger] = namespace.start([
        PodSpec::new("web", NODES[0]).label("app", "web"),
        PodSpec::new("client", NODES[1]).label("app", "client"),
        PodSpec::new("stranger", NODES[0]),
    ]);
    let inbound = Service::expose(&namespace, &web, PORT);
    let outbound = Service::expose(&namespace, &stranger, PORT);

    // The client's node masquerades what comes to its NodePort.
    let node_port = SocketAddr::new(IpAddr::from([192, 0, 2, 12]), inbound.node_port);
    let ipv6 = SocketAddr::new(web.add_ipv6("fd00:14::1"), PORT);
    stranger.add_ipv6("fd00:14::2");
    let refused = [(&client, node_port), (&stranger, inbound.address), (&stranger, ipv6)];

    let listeners = [inbound.listen(), web.listen(ipv6)];
    for (from, address) in refused {
        assert!(from.connects(address, 30), "{address} does not answer even without the firewall");
    }

    namespace.apply_yaml(manifests);
    namespace.await_ready("p4k --all");
    for (from, address) in refused {
        assert!(!from.connects(address, 1), "{} reaches {address}", from.name);
    }
    drop(listeners);

    for (from, service) in [(&client, &inbound), (&web, &outbound)] {
        service.assert_carries_tcp(from);
        service.assert_carries_udp(from);
    }

    let outside = SocketAddr::new(stranger.add_ipv6("fd00:14::3"), PORT);
    let _listener = stranger.listen(outside);
    assert!(web.connects(outside, 30), "web cannot open a connection in IPv6");
}

#[test]
#[ignore = "needs a cluster"]
fn the_load_balancer_takes_only_ready_servers() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("balancer");
    let mut starting = PodSpec::new("starting", NODES[1]).label("app", "server").manifest();
    starting["spec"]["containers"][0]["readinessProbe"] = json!({"tcpSocket": {"port": PORT}});
    namespace.apply(&[&starting]);

    let [client, server] =
        namespace.start(["client", "server"].map(|name| PodSpec::new(name, NODES[2]).label("app", name)));
    eventually("the unready server has an address", || {
        namespace.get("pod/starting")["status"]["podIP"].is_string()
    });
    namespace.kubectl("apply -k examples/load-balancer").ok();
    let service = Service::expose(&namespace, &server, PORT);
    namespace.await_ready("p4k --all");

    service.assert_carries_tcp(&client);
    service.assert_carries_udp(&client);

    // The unready server would refuse half of these.
    let _listener = service.listen();
    for _ in 0..30 {
        assert!(client.connects(([192, 0, 2, 80], 80).into(), 30));
    }
}
