//! A pipeline filters in each IP family that the cluster has: IPv4, both, or only IPv6.

use std::env;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use p4k_tests::gate::{self, CLOSED, OPEN};
use p4k_tests::{Cluster, NODES, Pod, PodSpec, assert_mentions, edit, eventually, run};
use serde_json::json;

/// The gate, for UDP over IPv6 too.
fn source() -> String {
    let edits = [
        (
            "struct headers_t {",
            "header ipv6_t { bit<48> start; bit<8> next; bit<8> hops; bit<128> src; bit<128> dst; }\nstruct headers_t {",
        ),
        ("ipv4_t ipv4;", "ipv4_t ipv4; ipv6_t ipv6;"),
        ("0x0800: ipv4;", "0x0800: ipv4; 0x86dd: ipv6;"),
        (
            "state l4 {",
            "state ipv6 { pkt.extract(hdr.ipv6); transition select(hdr.ipv6.next) { 17: l4; default: accept; } }\nstate l4 {",
        ),
        ("if (hdr.ipv4.isValid())", "if (hdr.l4.isValid())"),
    ];

    edits.iter().fold(gate::SOURCE.into(), |source, (from, to)| edit(&source, from, to))
}

fn reaches(client: &Pod, server: &Pod, address: SocketAddr) -> bool {
    // A child that another test has forked may hold the last call's socket for a moment.
    let Ok(receiver) = server.inside(|| UdpSocket::bind(address)) else { return false };
    receiver.set_read_timeout(Some(Duration::from_millis(500))).unwrap();

    let sender = client.inside(|| UdpSocket::bind((client.ip_like(address.ip()), 0))).unwrap();
    sender.send_to(b"probe", address).unwrap();
    receiver.recv(&mut [0; 8]).is_ok()
}

/// Pods are found both ways: `early` by its address, and `late` through the CNI plugin.
pub fn assert_filters_in_each_family() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("families");
    let [early, server] = namespace.start([gate::pod("early", NODES[0]), PodSpec::new("server", NODES[1])]);

    let mut pipeline = gate::pipeline();
    pipeline["spec"]["source"] = json!({"inline": source()});
    namespace.converge(&[&pipeline, &gate::open(&[OPEN])]);
    let [late] = namespace.start([gate::pod("late", NODES[0])]);

    let expected: &[bool] = match ["P4K_DUAL_STACK", "P4K_IPV6_ONLY"].map(|name| env::var_os(name).is_some())
    {
        [true, _] => &[false, true],
        [_, is_ipv6] => &[is_ipv6],
    };
    assert_eq!(Vec::from_iter(server.ips.iter().map(IpAddr::is_ipv6)), expected);

    for (client, closed) in [(&early, CLOSED), (&late, CLOSED + 1)] {
        for &ip in &server.ips {
            eventually("the open port is reached", || reaches(client, &server, (ip, OPEN).into()));
            assert!(!reaches(client, &server, (ip, closed).into()), "{} to {ip}", client.name);
        }
    }
    assert_mentions(
        &run(&format!("p4k status --namespace {}", namespace.name)).ok(),
        &["gate", NODES[0].name],
    );
}

#[test]
#[ignore = "needs a cluster"]
fn a_pipeline_filters_in_each_family() {
    assert_filters_in_each_family();
}
