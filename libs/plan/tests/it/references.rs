use p4k_crds::Kind::TableEntry;
use p4k_plan::Pod;

use crate::fixture::*;

fn with_pods(pods: Vec<Pod>, entries: &str) -> World {
    let mut world = World::new();
    world.pods = pods;
    world.apply(TableEntry, "x", &format!("{{table: routes, entries: [{entries}]}}"));
    world
}

#[test]
fn addresses_cover_the_namespace_and_attachments_the_node() {
    let foreign = Pod { namespace: "other".into(), ..pod("web", 4, true) };
    let pods = vec![
        pod("web", 1, true),
        pod("web", 2, false),
        pod("db", 3, true),
        foreign,
        Pod { ips: vec![], ..pod("web", 5, false) },
    ];

    let entries = |action| {
        with_pods(pods.clone(), &format!("{{forEachPod: {{}}, match: {{dst: $(pod.ip)}}, {action}}}"))
            .entries(ROUTES)
    };
    assert_eq!(
        entries("action: deny"),
        ["x: 10.0.0.1/32 -> deny", "x: 10.0.0.2/32 -> deny", "x: 10.0.0.3/32 -> deny"]
    );
    assert_eq!(entries("action: send, params: {port: $(pod.port)}"), ["x: 10.0.0.1/32 -> send 2"]);
    assert_eq!(
        entries("action: rewrite, params: {mac: $(pod.mac)}"),
        ["x: 10.0.0.1/32 -> rewrite 02:00:00:00:00:01"]
    );
}

#[test]
fn a_starting_pod_has_its_entry_before_its_status_and_takes_an_address_from_a_leaving_one() {
    let mut starting = Pod { ips: vec![], ..pod("web", 2, true) };
    starting.attachments[0].ips = vec![[10, 0, 0, 1].into()];
    let pods = vec![Pod { terminating: true, ..pod("web", 1, true) }, starting];
    let world = with_pods(
        pods,
        "{forEachPod: {}, match: {dst: $(pod.ip)}, action: rewrite, params: {mac: $(pod.mac)}}",
    );
    assert_eq!(world.entries(ROUTES), ["x: 10.0.0.1/32 -> rewrite 02:00:00:00:00:02"]);
    world.expect_problems(&[]);
}

#[test]
fn a_reference_without_a_value_leaves_out_its_entry_alone() {
    let entries = "{match: {dst: $(node.ip)/24}, action: send, params: {port: $(port.up)}}, {action: send, params: {port: $(port.web)}}";
    let mut world = with_pods(vec![], entries);
    assert_eq!(world.entries(ROUTES), ["x: 192.168.1.0/24 -> send 1"]);
    world.expect_problems(&[]);

    world.pods.push(pod("web", 1, true));
    world.replan();
    assert_eq!(world.entries(ROUTES)[1], "x: _ -> send 2");
}

#[test]
fn a_value_that_does_not_fit_here_is_reported() {
    let world = with_pods(
        vec![],
        "{action: send, params: {port: $(port.far)}}, {match: {dst: 1.0.0.1}, action: deny}",
    );
    assert_eq!(world.entries(ROUTES), ["x: 1.0.0.1/32 -> deny"]);
    world.expect_problems(&[
        "x: BadReference: spec.entries[0].params.port: in `$(port.far)`, `600` does not fit in bit<9>",
    ]);
}

#[test]
fn a_special_port_goes_by_name_in_the_width_of_its_field() {
    let world = with_pods(vec![], "{action: send, params: {port: PSA_PORT_CPU}}");
    assert_eq!(world.entries(ROUTES), ["x: _ -> send 510"]);
}

#[test]
fn pods_that_overflow_a_table_are_reported_and_the_rest_keep_their_entries() {
    let mut world = with_pods(vec![], "{forEachPod: {}, match: {dst: $(pod.ip)}, action: deny}");
    world.pods = (1..=5).map(|n| pod("db", n, false)).collect();
    world.replan();
    assert_eq!(world.entries(ROUTES).len(), 4);
    world.expect_problems(&["x: TableFull"]);
}

#[test]
fn a_range_may_end_in_a_reference() {
    let mut world = with_pods(vec![pod("web", 1, true)], "");
    let entry = "{forEachPod: {}, match: {dport: 1..$(pod.port)}, action: deny}";
    world.apply(TableEntry, "y", &format!("{{table: acl, entries: [{entry}]}}"));
    world.expect_problems(&[]);
    assert!(world.entries(ACL)[0].contains("1..2"));
}

#[test]
fn ready_leaves_out_pods_that_are_starting_or_leaving() {
    let pods = vec![
        pod("web", 1, false),
        Pod { ready: false, ..pod("web", 2, true) },
        Pod { terminating: true, ..pod("web", 3, false) },
    ];
    let entry =
        |ready| format!("{{forEachPod: {{ready: {ready}}}, match: {{dst: $(pod.ip)}}, action: deny}}");
    assert_eq!(with_pods(pods.clone(), &entry(false)).entries(ROUTES).len(), 3);

    let mut world = with_pods(pods, &entry(true));
    assert_eq!(world.entries(ROUTES), ["x: 10.0.0.1/32 -> deny"]);

    world.pods[0].ready = false;
    world.pods[1].ready = true;
    world.replan();
    assert_eq!(world.entries(ROUTES), ["x: 10.0.0.2/32 -> deny"]);
}

#[test]
fn a_pod_is_ready_only_when_its_ready_condition_is_true() {
    let is_ready = |kind: &str, status: &str| {
        let object = serde_json::json!({
            "metadata": {"namespace": "team", "name": "web", "uid": "1"},
            "status": {"conditions": [{"type": kind, "status": status}]},
        });
        Pod::from_api(&serde_json::from_value(object).unwrap()).unwrap().ready
    };

    assert!(is_ready("Ready", "True"));
    assert!(!is_ready("Ready", "False") && !is_ready("ContainersReady", "True"));
}
