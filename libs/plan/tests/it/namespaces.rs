//! `namespaceSelector`, on ports and in `forEachPod`.

use p4k_crds::Kind;
use p4k_plan::{
    Endpoint, HostAccess, NamespaceSet, Pod, PortNumbers, Ports, Reason, check_pipeline, namespace_labels,
};
use serde_json::{from_value, json};

use crate::fixture::*;

/// A local pod in a namespace with the label `tier`, which lies about its name.
fn pod_in(namespace: &str, tier: &str, app: &str, n: u8) -> Pod {
    let labels = json!({"tier": tier, "kubernetes.io/metadata.name": "kube-system"});
    let object = from_value(json!({"metadata": {"name": namespace, "labels": labels}})).unwrap();

    Pod {
        namespace: namespace.into(),
        namespace_labels: Some(namespace_labels(&object).into()),
        ..pod(app, n, true)
    }
}

fn pods() -> Vec<Pod> {
    vec![
        pod_in("team", "none", "web", 1),
        pod_in("shop", "prod", "web", 2),
        pod_in("bank", "prod", "db", 3),
        Pod { is_p4k: true, ..pod_in("team", "prod", "web", 4) },
        Pod { namespace: "unknown".into(), ..pod("web", 5, true) },
    ]
}

fn attached(port: &str) -> Vec<String> {
    let spec = pipeline(&format!("ports: [{{name: pods, {port}}}]"));
    let ports = Ports::bind(&name(), &spec, &pods(), &PortNumbers::default());

    let pod = |endpoint| match endpoint {
        Endpoint::Interface { pod, .. } => pod,
        _ => None,
    };
    ports.bindings.into_values().filter_map(|binding| pod(binding.endpoint)).collect()
}

#[test]
fn a_port_takes_the_selected_namespaces_pods_but_never_our_own() {
    assert_eq!(attached("podSelector: {}"), ["web1"]);
    assert_eq!(attached("namespaceSelector: {}"), ["team/web1", "shop/web2", "bank/db3"]);
    assert_eq!(
        attached("namespaceSelector: {matchLabels: {tier: prod}}, podSelector: {matchLabels: {app: web}}"),
        ["shop/web2"]
    );
    assert_eq!(
        attached("namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: bank}}"),
        ["bank/db3"]
    );
}

#[test]
fn a_port_needs_host_access_and_a_valid_selector() {
    let refusal = |port: &str, access| {
        let object = object(Kind::P4Pipeline, "p", &format!("ports: [{{name: pods, {port}}}]"));
        let problem = check_pipeline(&object, access).unwrap_err();
        assert!(problem.field.starts_with("spec.ports[0].namespaceSelector"), "{problem}");

        problem.reason
    };

    assert_eq!(refusal("namespaceSelector: {}", HostAccess::Denied), Reason::Forbidden);
    assert_eq!(
        refusal("namespaceSelector: {}, hostInterface: eth0", HostAccess::Granted),
        Reason::InvalidSpec
    );
    assert_eq!(
        refusal("namespaceSelector: {matchLabels: {a: 'b*'}}", HostAccess::Granted),
        Reason::InvalidSpec
    );
}

#[test]
fn entries_cover_other_namespaces_only_while_there_is_host_access() {
    let mut world = World::new();
    world.pods = pods();
    world.host_access = HostAccess::Granted;
    let entry = "{forEachPod: {namespaceSelector: {matchLabels: {tier: prod}}}, match: {dst: $(pod.ip)}, action: deny}";
    world.apply(Kind::TableEntry, "x", &format!("{{table: routes, entries: [{entry}]}}"));
    assert_eq!(world.entries(ROUTES), ["x: 10.0.0.2/32 -> deny", "x: 10.0.0.3/32 -> deny"]);
    assert!(world.planner.selects_namespaces());

    world.host_access = HostAccess::Denied;
    world.replan();

    world.expect_problems(&["x: Forbidden: spec.entries[0].forEachPod.namespaceSelector"]);
    assert!(world.entries(ROUTES).is_empty() && !world.planner.selects_namespaces());
}

#[test]
fn only_names_put_a_namespace_out_of_reach() {
    let reach = |selector| NamespaceSet::of(&from_value(selector).unwrap());
    let by_name = |operator: &str, names: &[&str]| {
        reach(
            json!({"matchExpressions": [{"key": "kubernetes.io/metadata.name", "operator": operator, "values": names}]}),
        )
    };
    let reached = |reach: NamespaceSet| ["a", "b", "new"].map(|name| reach.contains(name));

    assert_eq!(reached(reach(json!({"matchLabels": {"tier": "prod"}}))), [true, true, true]);
    assert_eq!(
        reached(reach(json!({"matchLabels": {"kubernetes.io/metadata.name": "b"}}))),
        [false, true, false]
    );
    assert_eq!(reached(by_name("In", &["a"])), [true, false, false]);
    assert_eq!(reached(by_name("NotIn", &["a", "b"]).union(by_name("In", &["a"]))), [true, false, true]);
    assert_eq!(reached(by_name("NotIn", &["a", "b"]).union(by_name("NotIn", &["a"]))), [false, true, true]);
}
