use super::*;

#[test]
fn a_pipeline_over_the_count_waits_uncompiled_for_a_place() {
    let mut cluster = Cluster::new(&["a"], Policy { max_pipelines: Some(1), ..Policy::default() });
    cluster.apply(Kind::P4Pipeline, "z", program("acl"));
    cluster.apply(Kind::P4Pipeline, "p", program("acl"));
    assert_eq!(cluster.builds.len(), 1);

    cluster.converge();
    cluster.expect("p", Stalled, "LimitExceeded", "may have 1 pipelines");

    cluster.delete("z");
    cluster.converge();
    assert!(cluster.is_ready("p"));
}

#[test]
fn growth_past_the_memory_limit_waits_for_room() {
    let mut cluster = Cluster::new(&["a"], Policy { max_map_bytes: Some(4 << 20), ..Policy::default() });
    cluster.apply(Kind::P4Pipeline, "q", program("acl of three"));
    cluster.apply(Kind::P4Pipeline, "p", program("acl"));
    cluster.converge();

    cluster.apply(Kind::P4Pipeline, "p", program("acl two"));
    cluster.converge();
    cluster.expect("p", Stalled, "LimitExceeded", "take 2.0 MiB");
    assert_eq!(cluster.assigned(), ["acl"]);

    cluster.apply(Kind::P4Pipeline, "q", program("acl"));
    cluster.converge();
    assert_eq!(cluster.assigned(), ["acl two"]);
}

#[test]
fn host_interfaces_go_when_the_namespace_loses_them() {
    let mut cluster =
        Cluster::new(&["a"], Policy { host_access: ["team".into()].into(), ..Policy::default() });
    let ports = json!([{ "name": "up", "hostInterface": "eth0" }, { "name": "pods", "podSelector": {} }]);
    cluster.apply(Kind::P4Pipeline, "p", json!({ "source": { "inline": "acl" }, "ports": ports }));
    cluster.converge();
    assert!(cluster.is_ready("p"));

    cluster.policy.host_access.clear();
    cluster.restart();
    cluster.converge();
    cluster.expect("p", Stalled, "Forbidden", "spec.ports[0].hostInterface");
    assert_eq!(Vec::from_iter(cluster.release().target.spec.ports.iter().map(|port| &port.name)), ["pods"]);
}

#[test]
fn a_spec_that_no_config_map_can_hold_is_stalled() {
    let mut cluster = Cluster::new(&["a"], Policy::default());
    let term = json!({ "key": "app", "operator": "In", "values": vec!["x".repeat(60); 20_000] });
    let spec = json!({ "source": { "inline": "acl" }, "nodeSelector": { "matchExpressions": [term] } });
    cluster.apply(Kind::P4Pipeline, "p", spec);
    cluster.converge();
    cluster.expect("p", Stalled, "LimitExceeded", "at most 1000000 bytes");
}

#[test]
fn namespace_selectors_go_when_the_namespace_loses_host_access() {
    let mut cluster =
        Cluster::new(&["a"], Policy { host_access: ["team".into()].into(), ..Policy::default() });
    let ports = json!([{ "name": "all", "namespaceSelector": {} }, { "name": "own", "podSelector": {} }]);
    let mut each = entry("acl", 1);
    each["entries"][0]["forEachPod"] = json!({ "namespaceSelector": {} });
    cluster.apply(Kind::P4Pipeline, "p", json!({ "source": { "inline": "acl" }, "ports": ports }));
    cluster.apply(Kind::TableEntry, "each", each);
    cluster.converge();
    assert!(cluster.is_ready("p") && cluster.is_ready("each"));

    cluster.policy.host_access.clear();
    cluster.restart();
    cluster.converge();

    cluster.expect("p", Stalled, "Forbidden", "spec.ports[0].namespaceSelector");
    cluster.expect("each", Stalled, "Forbidden", "spec.entries[0].forEachPod.namespaceSelector");
    assert_eq!(Vec::from_iter(cluster.release().target.spec.ports.iter().map(|port| &port.name)), ["own"]);
}
