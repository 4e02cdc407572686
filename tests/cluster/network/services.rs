//! Services and host ports.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};

use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};
use p4k_tests::{Answer, Cluster, Echo, NODES, Pod, PodSpec, eventually, run};
use serde_json::json;

use super::{PORT, Service, await_answer, exchange, is_blocked, with_both_families};

#[test]
#[ignore = "needs a cluster"]
fn every_kind_of_client_reaches_every_address() {
    assert_every_address_is_served(&Cluster::shared());
}

pub fn assert_every_address_is_served(cluster: &Cluster) {
    const HOST_PORT: u16 = 8102;
    const EXTERNAL: [&str; 2] = ["198.51.100.7", "2001:db8:ffff::7"];

    let namespace = cluster.namespace("addresses");
    let host_port = |protocol| json!({"containerPort": PORT, "hostPort": HOST_PORT, "protocol": protocol});
    let [server, near, far, node, far_node] = namespace.start([
        PodSpec::new("server", NODES[0]).label("app", "web").port(host_port("TCP")).port(host_port("UDP")),
        PodSpec::new("near", NODES[0]),
        PodSpec::new("far", NODES[1]),
        PodSpec::new("node", NODES[0]).host_network(),
        PodSpec::new("far-node", NODES[1]).host_network(),
    ]);
    let node = with_both_families(node, 1);
    let far_node = with_both_families(far_node, 2);
    let outside = Pod::outside();
    let _echo = Echo::start(&server, PORT);
    let service =
        Service::create(&namespace, "web", PORT, &json!({"type": "NodePort", "externalIPs": EXTERNAL}));

    for (&cluster_ip, external) in service.addresses.iter().zip(EXTERNAL) {
        let family = cluster_ip.ip();
        run(&format!("ip route replace {external} via {}", far_node.ip_like(family))).ok();
        let from_anywhere = [
            service.node_port_at(node.ip_like(family)),
            service.node_port_at(far_node.ip_like(family)),
            SocketAddr::new(external.parse().unwrap(), 80),
            SocketAddr::new(node.ip_like(family), HOST_PORT),
        ];

        for client in [&near, &far] {
            await_answer(client, cluster_ip, "server");
            assert_eq!(exchange(client, cluster_ip).client, client.ip_like(family));
        }
        for client in [&server, &node, &far_node] {
            exchange(client, cluster_ip);
        }
        for client in [&server, &near, &far, &node, &far_node, &outside] {
            for address in from_anywhere {
                // Nothing fragments IPv6 on its way, and a node learns no path MTU for its own address.
                let is_on_loopback = client.name.ends_with("node") && client.ips.contains(&address.ip());
                let answer = if is_on_loopback && address.is_ipv6() {
                    client.call(address).unwrap().carry(1 << 20).unwrap();
                    Answer::over_udp(&client.udp_to(address), 10).unwrap()
                } else {
                    exchange(client, address)
                };
                assert_eq!(answer.server, "server");
            }
        }
    }
}

#[test]
#[ignore = "needs a cluster"]
fn an_endpoint_may_be_on_the_hosts_network() {
    const HOST_PORT: u16 = 8103;

    let cluster = Cluster::shared();
    let namespace = cluster.namespace("host-endpoint");
    let [node, far_node, near, far] = namespace.start([
        PodSpec::new("node", NODES[0]).label("app", "host").host_network(),
        PodSpec::new("far-node", NODES[1]).host_network(),
        PodSpec::new("near", NODES[0]),
        PodSpec::new("far", NODES[1]),
    ]);
    let _echo = Echo::start(&node, HOST_PORT);
    let service = Service::create(&namespace, "host", HOST_PORT, &json!({"type": "NodePort"}));

    for client in [&near, &far, &node, &far_node] {
        await_answer(client, service.addresses[0], "node");
        exchange(client, service.addresses[0]);
    }
    for entry in [&node, &far_node] {
        exchange(&Pod::outside(), service.node_port_at(entry.ip));
    }
}

#[test]
#[ignore = "needs a cluster"]
fn connections_outlive_their_endpoint_and_udp_leaves_it() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("endpoints");
    let [client, old, new] = namespace.start([
        PodSpec::new("client", NODES[0]),
        PodSpec::new("old", NODES[0]),
        PodSpec::new("new", NODES[1]),
    ]);
    let _echoes = [&old, &new].map(|server| Echo::start(server, PORT));
    let service = Service::create(&namespace, "web", PORT, &json!({}));

    let is_refused = |error: std::io::Error| error.kind() == ErrorKind::ConnectionRefused;
    for &address in &service.addresses {
        eventually("a Service with no endpoint rejects", || {
            client.call_within(super::BLOCKED_AFTER, address).is_err_and(is_refused)
        });
        assert!(Answer::over_udp(&client.udp_to(address), 10).is_err_and(is_refused));
    }

    let address = service.addresses[0];
    namespace.kubectl("label pod old app=web").ok();
    await_answer(&client, address, "old");
    let mut connection = client.call(address).unwrap();
    let flow = client.udp_to(address);
    assert_eq!(Answer::over_udp(&flow, 10).unwrap().server, "old");

    namespace.kubectl("label pod new app=web").ok();
    await_answer(&client, address, "new");
    let servers: BTreeSet<_> = (0..40).map(|_| client.call(address).unwrap().answer.server).collect();
    assert_eq!(servers.len(), 2);
    assert_eq!(Answer::over_udp(&flow, 10).unwrap().server, "old");

    namespace.kubectl("label pod old app-").ok();
    eventually("the UDP flow moves", || Answer::over_udp(&flow, 10).unwrap().server == "new");
    connection.carry(1 << 20).expect("the connection goes on");
}

#[test]
#[ignore = "needs a cluster"]
fn affinity_holds_a_client_until_its_timeout() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("affinity");
    let [client, one, two] = namespace.start([
        PodSpec::new("client", NODES[0]),
        PodSpec::new("one", NODES[0]).label("app", "web"),
        PodSpec::new("two", NODES[1]).label("app", "web"),
    ]);
    let _echoes = [&one, &two].map(|server| Echo::start(server, PORT));
    let address = Service::create(&namespace, "web", PORT, &json!({})).addresses[0];
    await_answer(&client, address, "one");
    await_answer(&client, address, "two");

    let server = || client.call(address).unwrap().answer.server;
    let with_timeout = |seconds| {
        let config = json!({"clientIP": {"timeoutSeconds": seconds}});
        Service::create(
            &namespace,
            "web",
            PORT,
            &json!({"sessionAffinity": "ClientIP", "sessionAffinityConfig": config}),
        )
    };

    with_timeout(1000);
    eventually("40 connections go to one server", || {
        (0..40).map(|_| server()).collect::<BTreeSet<_>>().len() == 1
    });

    let first = server();
    with_timeout(1);
    eventually("an idle client may get the other", || {
        std::thread::sleep(std::time::Duration::from_millis(1100));
        server() != first
    });
}

#[test]
#[ignore = "needs a cluster"]
fn a_local_load_balancer_keeps_the_source_and_checks_it() {
    const BALANCER: &str = "198.51.100.8";

    let cluster = Cluster::shared();
    let namespace = cluster.namespace("balancer");
    let [server, far] = namespace
        .start([PodSpec::new("server", NODES[0]).label("app", "web"), PodSpec::new("far", NODES[1])]);
    let _echo = Echo::start(&server, PORT);
    let outside = Pod::outside();
    let [with_endpoint, without] = ["192.0.2.11", "192.0.2.12"].map(|ip| ip.parse().unwrap());

    let create = |ranges: &[&str]| {
        let spec = json!({
            "type": "LoadBalancer",
            "ports": [{"protocol": "TCP", "port": 80, "targetPort": PORT}],
            "externalTrafficPolicy": "Local",
            "loadBalancerSourceRanges": ranges,
        });
        Service::create(&namespace, "web", PORT, &spec)
    };
    let service = create(&["192.0.2.0/30"]);
    let status = json!({"status": {"loadBalancer": {"ingress": [{"ip": BALANCER}]}}});
    namespace
        .kubectl("patch service web --subresource=status --type=merge --patch")
        .arg(status.to_string())
        .ok();
    run(&format!("ip route replace {BALANCER} via {with_endpoint}")).ok();

    let balancer = SocketAddr::new(BALANCER.parse().unwrap(), 80);
    for address in [balancer, service.node_port_at(with_endpoint)] {
        await_answer(&outside, address, "server");
        assert_eq!(outside.call(address).unwrap().answer.client, outside.ip);
    }

    // The policy is about the outside, so the other node serves its own pod and nobody else.
    await_answer(&far, service.node_port_at(without), "server");
    assert!(outside.call(service.node_port_at(without)).is_err());

    let health_port = service.spec["healthCheckNodePort"].as_u64().unwrap() as u16;
    for (node, status) in [(with_endpoint, "200"), (without, "503")] {
        eventually(&format!("{node} reports {status}"), || {
            let Ok(mut stream) = TcpStream::connect((node, health_port)) else { return false };
            let mut reply = String::new();
            stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
            stream.read_to_string(&mut reply).is_ok() && reply.split(' ').nth(1) == Some(status)
        });
    }

    create(&["203.0.113.0/24"]);
    eventually("a client outside the ranges is dropped", || is_blocked(&outside, balancer));
    outside.call(service.node_port_at(with_endpoint)).expect("the ranges are not about the NodePort");
}

#[test]
#[ignore = "needs a cluster"]
fn sctp_for_a_service_is_dropped_and_counted() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("sctp");
    let [client] = namespace.start([PodSpec::new("client", NODES[0])]);
    let ports = json!({"ports": [{"protocol": "SCTP", "port": 80}]});
    let service = Service::create(&namespace, "sctp", PORT, &ports).addresses[0];

    // A raw socket needs no SCTP in the kernel. This is a common header, from port 5000 to port 80.
    let header = [0x13, 0x88, 0, 80, 0, 0, 0, 0, 0, 0, 0, 0];
    let open = || socket(AddressFamily::Inet, SockType::Raw, SockFlag::empty(), SockProtocol::Sctp).unwrap();
    let raw = UdpSocket::from(client.inside(open));

    let labels = [("pipeline", "p4k-network"), ("cell", "7")];
    eventually("the refusal is counted", || {
        raw.send_to(&header, service).unwrap();
        NODES[0].metric("p4k_cell_packets_total", &labels) >= Some(1)
    });
}
