//! Tenants' pipelines on the pod network.

use p4k_tests::{Cluster, Echo, NODES, PodSpec, eventually};
use serde_json::{Value, json};

use super::{PORT, Service, await_answer, exchange, is_blocked, policy};

/// Balances 198.51.100.80 over a Service's endpoints, sends port 9001 straight to a pod, and does so for port 9002
/// under another pod's address.
const PROGRAM: &str = "
#include <p4k/net.p4>
control Tenant(inout net_headers_t hdr, inout net_packet_t packet,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    ActionSelector(PSA_HashAlgorithm_t.CRC16, 16, 16) endpoints;
    net_flow_t to = packet.flow;

    action serve(bit<32> ip, bit<16> port) { to.dst = { (bit<128>) ip, port }; }
    table services {
        key = { hdr.ipv4.dst: exact; hdr.ipv4.protocol: exact; hdr.ipv4.src: selector; }
        actions = { serve; NoAction; }
        psa_implementation = endpoints;
    }
    action answer_as(bit<32> ip, bit<16> port) { to.src = { (bit<128>) ip, port }; }
    table replies { key = { hdr.ipv4.src: exact; packet.flow.src.port: exact; } actions = { answer_as; NoAction; } }

    action deliver(PortId_t port, bit<48> mac) { hdr.ethernet.dst = mac; send_to_port(ostd, port); }
    table pods { key = { hdr.ipv4.dst: exact; } actions = { deliver; NoAction; } }
    action forge(bit<32> ip) { to.src.ip = (bit<128>) ip; }
    table forgeries { key = { packet.flow.dst.port: exact; } actions = { forge; NoAction; } }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (packet.kind != NetKind.IP || !hdr.ipv4.isValid()) { return; }

        if (net_is_from_node(istd.ingress_port)) {
            replies.apply();
        } else if (to.dst.port > 9000 && to.dst.port < 9010) {
            pods.apply();
            forgeries.apply();
        } else {
            services.apply();
        }
        net_rewrite(hdr, packet, to);
    }
}
NET_MAIN(Tenant());
";

fn object(kind: &str, name: &str, mut spec: Value) -> Value {
    if kind != "P4Pipeline" {
        spec["pipeline"] = "tenant".into();
    }
    json!({"apiVersion": "p4k.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

#[test]
#[ignore = "needs a cluster"]
fn a_tenant_follows_its_services_and_cannot_get_round_policy() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("tenant");
    let [client, friend, server] = namespace.start([
        PodSpec::new("client", NODES[0]),
        PodSpec::new("friend", NODES[0]).label("app", "friend"),
        PodSpec::new("server", NODES[0]).label("app", "web"),
    ]);
    let _echo = Echo::start(&server, PORT);
    let service = Service::create(&namespace, "web", PORT, &json!({}));

    let entries =
        |table: &str, entry| object("TableEntry", table, json!({"table": table, "entries": [entry]}));
    let endpoint = json!({"ip": "$(endpoint.ip)", "port": "$(endpoint.port)"});
    let group = json!({
        "forEachService": {},
        "id": "$(service.id)",
        "members": [{"forEachEndpoint": {}, "action": "serve", "params": endpoint}],
    });
    let ports = json!([{"name": "pods", "podSelector": {}}]);
    namespace.converge(&[
        &object("P4Pipeline", "tenant", json!({"source": {"inline": PROGRAM}, "mode": "TC", "ports": ports})),
        &object("ActionProfile", "endpoints", json!({"profile": "endpoints", "groups": [group]})),
        &entries(
            "services",
            json!({
                "forEachService": {},
                "match": {"dst": "198.51.100.80", "protocol": "$(service.protocol)"},
                "group": "$(service.id)",
            }),
        ),
        &entries(
            "replies",
            json!({
                "forEachService": {},
                "forEachEndpoint": {},
                "match": {"src": "$(endpoint.ip)", "port": "$(endpoint.port)"},
                "action": "answer_as",
                "params": {"ip": "198.51.100.80", "port": "$(service.port)"},
            }),
        ),
        &entries(
            "pods",
            json!({
                "forEachPod": {},
                "match": {"dst": "$(pod.ip)"},
                "action": "deliver",
                "params": {"port": "$(pod.port)", "mac": "$(pod.mac)"},
            }),
        ),
        &entries(
            "forgeries",
            json!({"match": {"port": 9002}, "action": "forge", "params": {"ip": friend.ip}}),
        ),
    ]);

    let virtual_address = "198.51.100.80:80".parse().unwrap();
    await_answer(&client, virtual_address, "server");
    await_answer(&client, service.addresses[0], "server");
    exchange(&client, service.addresses[0]);
    eventually("the tenant's own delivery works", || client.reaches(&server, 9001));

    let friends = json!([{"from": [{"podSelector": {"matchLabels": {"app": "friend"}}}]}]);
    namespace.apply(&[&policy(
        "web",
        json!({"podSelector": {"matchLabels": {"app": "web"}}, "ingress": friends}),
    )]);
    eventually("the policy holds", || is_blocked(&client, virtual_address));

    for port in [9001, 9002] {
        eventually("the friend gets through", || friend.reaches(&server, port));
        assert!(!client.reaches(&server, port), "port {port} leaks");
    }
}
