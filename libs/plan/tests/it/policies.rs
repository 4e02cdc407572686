//! NetworkPolicies as table entries.

use std::sync::Arc;

use p4k_artifact::interface::MatchKind::{Exact, Optional, Range, Ternary};
use p4k_artifact::interface::Table;
use p4k_artifact::{Interface, TableId};
use p4k_crds::Kind;
use p4k_plan::*;
use serde_json::{Value, from_value, json};

use crate::fixture::*;

/// A pod whose port `http` is 8000 plus the length of its app's name.
fn member(app: &str, n: u8, local: bool) -> Pod {
    let mut pod = pod(app, n, local);
    let port = 8000 + app.len() as u16;

    pod.container_ports = vec![ContainerPort {
        name: Some("http".into()),
        protocol: Protocol::TCP,
        port,
        ..Default::default()
    }];
    pod.identity = Identity::of(&pod.namespace, &pod.labels, &pod.container_ports);
    pod.namespace_labels = Some(Arc::default());
    pod
}

/// The rules that allow, on a node that runs `web`, each as "egress peer network protocol ports".
fn allowed(spec: Value, replicas: u8) -> Vec<String> {
    let keys = [
        ("egress", 1, Exact),
        ("peer", 64, Optional),
        ("ip", 32, Ternary),
        ("protocol", 8, Optional),
        ("port", 16, Range),
    ];
    let mut world = World::new();
    world.planner = Planner::new(Interface {
        tables: vec![Table { size: 100, ..table("rules", &keys) }],
        ..Interface::default()
    });
    world.host_access = HostAccess::Granted;
    world.pods = (0..replicas).flat_map(|n| [member("web", n, true), member("db", 100 + n, false)]).collect();

    let policy = json!({"metadata": {"namespace": "team", "name": "p"}, "spec": spec});
    let policy = NetworkPolicy::from_api(&from_value(policy).unwrap());
    world.cluster.policies.insert(policy.name.clone(), policy);

    let key = "{egress: $(rule.isEgress), peer: $(rule.peer), ip: $(rule.cidr), protocol: $(rule.protocol), port: $(rule.ports)}";
    let spec = format!(
        "{{table: rules, entries: [{{forEachPolicyRule: {{verdict: Allow}}, match: {key}, action: deny}}]}}"
    );
    world.apply(Kind::TableEntry, "x", &spec);
    world.expect_problems(&[]);

    let peer = &world.planner.interface().tables[0].keys[1];
    let name_of =
        |app| (peer.print(&peer.parse(&member(app, 0, false).identity.0.to_string()).unwrap()), app);
    let short = |entry: String| {
        let key = entry.rsplit_once(": ").unwrap().1.trim_end_matches(" -> deny").to_owned();
        ["web", "db"].map(name_of).iter().fold(key, |key, (identity, app)| key.replace(identity, app))
    };

    let mut rules: Vec<_> = world.entries(TableId(0)).into_iter().map(short).collect();
    rules.sort();
    rules
}

#[test]
fn rules_are_between_label_sets_however_many_pods_have_them() {
    let from_db = json!({"from": [{"podSelector": {"matchLabels": {"app": "db"}}}], "ports": [{"port": 80, "endPort": 90}]});
    let spec = json!({"podSelector": {}, "ingress": [from_db]});

    assert_eq!(allowed(spec.clone(), 1), ["0 db _ 6 80..90", "1 _ _ _ _"]);
    assert_eq!(allowed(spec.clone(), 50), allowed(spec, 1));
}

#[test]
fn a_named_port_is_the_servers() {
    let rule = json!([{"ports": [{"port": "http"}, {"port": "http", "protocol": "UDP"}]}]);
    let spec = json!({"podSelector": {}, "ingress": rule, "egress": rule});

    assert_eq!(allowed(spec, 2), ["0 _ _ 6 8003", "1 db _ 6 8002", "1 web _ 6 8003"]);
}

#[test]
fn an_exception_is_cut_out_of_its_own_block_only() {
    let blocks = json!([
        {"ipBlock": {"cidr": "10.0.0.0/24", "except": ["10.0.0.0/26"]}},
        {"ipBlock": {"cidr": "10.0.0.8/32"}},
        {"ipBlock": {"cidr": "fd00::/8"}},
    ]);
    let spec = json!({"podSelector": {}, "policyTypes": ["Ingress", "Egress"], "egress": [{"to": blocks}]});

    assert_eq!(allowed(spec, 1), ["1 _ 10.0.0.128/25 _ _", "1 _ 10.0.0.64/26 _ _", "1 _ 10.0.0.8 _ _"]);
}

#[test]
fn a_policy_for_other_pods_isolates_nothing() {
    let spec = json!({"podSelector": {"matchLabels": {"app": "db"}}, "policyTypes": ["Ingress", "Egress"]});

    assert_eq!(allowed(spec, 1), ["0 _ _ _ _", "1 _ _ _ _"]);
}
