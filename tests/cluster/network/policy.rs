//! NetworkPolicy, and what `p4k trace` says of it.

use std::net::SocketAddr;

use p4k_tests::{
    Cluster, Echo, NODES, Pod, PodSpec, SYSTEM_NAMESPACE, assert_mentions, eventually, kubectl, run,
};
use serde_json::json;

use super::{PORT, Service, await_answer, exchange, is_blocked, policy};

const OTHER_PORT: u16 = 8085;

/// Waits until the first connections work and the second are blocked, in both families.
#[track_caller]
fn await_verdicts(allowed: &[(&Pod, &Pod, u16)], blocked: &[(&Pod, &Pod, u16)]) {
    let addresses =
        |server: &Pod, port| Vec::from_iter(server.ips.iter().map(|ip| SocketAddr::new(*ip, port)));

    std::thread::scope(|scope| {
        for &(client, server, port) in blocked {
            for address in addresses(server, port) {
                let what = format!("{} is kept from {address}", client.name);
                scope.spawn(move || eventually(&what, || is_blocked(client, address)));
            }
        }
    });

    for &(client, server, port) in allowed {
        for address in addresses(server, port) {
            await_answer(client, address, &server.name);
        }
    }
}

#[test]
#[ignore = "needs a cluster"]
fn ingress_follows_selectors_ports_and_blocks() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("ingress");
    let elsewhere = cluster.namespace("ingress-peers");
    let [server, near, far, node] = namespace.start([
        PodSpec::new("server", NODES[0])
            .label("app", "db")
            .port(json!({"name": "sql", "containerPort": PORT})),
        PodSpec::new("near", NODES[0]).label("app", "web"),
        PodSpec::new("far", NODES[1]).label("app", "batch"),
        PodSpec::new("node", NODES[0]).host_network(),
    ]);
    let [stranger] = elsewhere.start([PodSpec::new("stranger", NODES[1]).label("app", "web")]);
    let outside = Pod::outside();
    let _echoes = [Echo::start(&server, PORT), Echo::start(&server, OTHER_PORT), Echo::start(&far, PORT)];
    let mut older = far.call((server.ip, PORT).into()).unwrap();

    let allow = |rules| {
        let spec = json!({"podSelector": {"matchLabels": {"app": "db"}}, "ingress": rules});
        namespace.apply(&[&policy("db", spec)]);
    };
    let web = json!({"matchLabels": {"app": "web"}});

    allow(json!([{"from": [{"podSelector": web}], "ports": [{"port": "sql"}]}]));
    await_verdicts(
        &[(&near, &server, PORT), (&node, &server, OTHER_PORT), (&server, &far, PORT)],
        &[
            (&near, &server, OTHER_PORT),
            (&far, &server, PORT),
            (&stranger, &server, PORT),
            (&outside, &server, PORT),
        ],
    );
    assert!(!near.reaches(&server, 9000));
    older.carry(1000).expect("a connection outlives the policy that allowed it");

    namespace.kubectl("label --overwrite pod far app=web").ok();
    await_verdicts(&[(&far, &server, PORT)], &[]);

    kubectl(&format!("label namespace {} team=blue", elsewhere.name)).ok();
    let blue = json!({"namespaceSelector": {"matchLabels": {"team": "blue"}}, "podSelector": web});
    let blocks = [
        json!({"ipBlock": {"cidr": "0.0.0.0/0", "except": ["10.244.0.0/16"]}}),
        json!({"ipBlock": {"cidr": "2001:db8::/64"}}),
    ];
    allow(json!([{"from": [blue]}, {"from": blocks, "ports": [{"port": OTHER_PORT}]}]));
    await_verdicts(
        &[(&stranger, &server, PORT), (&outside, &server, OTHER_PORT)],
        &[(&near, &server, PORT), (&far, &server, OTHER_PORT), (&outside, &server, PORT)],
    );

    namespace.kubectl("delete networkpolicy db").ok();
    await_verdicts(&[(&near, &server, OTHER_PORT)], &[]);
}

#[test]
#[ignore = "needs a cluster"]
fn egress_applies_behind_a_service_and_trace_names_what_decided() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("egress");
    let [client, web, db] = namespace.start([
        PodSpec::new("client", NODES[0]).label("app", "client"),
        PodSpec::new("web-1", NODES[1]).label("app", "web"),
        PodSpec::new("db-1", NODES[1]).label("app", "db"),
    ]);
    let _echoes = [&client, &web, &db].map(|server| Echo::start(server, PORT));
    let [web_service, db_service] =
        ["web", "db"].map(|app| Service::create(&namespace, app, PORT, &json!({})));
    await_answer(&client, db_service.addresses[0], "db-1");

    let selecting = |app| json!({"matchLabels": {"app": app}});
    let only_to_web = json!({
        "podSelector": selecting("client"),
        "policyTypes": ["Egress"],
        "egress": [{"to": [{"podSelector": selecting("web")}]}],
    });
    namespace.apply(&[&policy("only-to-web", only_to_web)]);
    await_verdicts(&[(&client, &web, PORT), (&db, &client, PORT)], &[(&client, &db, PORT)]);
    await_answer(&client, web_service.addresses[1], "web-1");
    exchange(&client, web_service.addresses[1]);
    assert!(
        is_blocked(&client, db_service.addresses[0]) && is_blocked(&client, "192.0.2.1:443".parse().unwrap())
    );

    let name = &namespace.name;
    let trace = |service: &Service| {
        let to = service.addresses[0];
        run(&format!("p4k --namespace {SYSTEM_NAMESPACE} trace p4k-network --from {name}/client --to {to}"))
            .ok()
    };
    let [to_db, to_web] = [trace(&db_service), trace(&web_service)];
    let by_policy = |policy| format!("for NetworkPolicy {name}/{policy}");
    assert_mentions(&to_db, &["dropped by", &by_policy("only-to-web"), &format!("Service {name}/db:tcp")]);
    assert_mentions(&to_web, &[&format!("endpoint web-1 of Service {name}/web:tcp"), "node2"]);
    assert!(!to_web.contains("dropped"), "{to_web}");

    namespace.apply(&[&policy("closed", json!({"podSelector": selecting("web")}))]);
    await_verdicts(&[], &[(&client, &web, PORT)]);
    assert_mentions(&trace(&web_service), &["dropped by", &by_policy("closed")]);
}
