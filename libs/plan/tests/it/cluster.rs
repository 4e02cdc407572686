//! Entries that follow nodes, Services and the node's own interfaces.

use std::sync::Arc;

use p4k_artifact::{GroupId, ProfileId};
use p4k_crds::Kind;
use p4k_plan::*;
use serde_json::{Value, from_value, json};

use crate::fixture::*;

fn service(namespace: &str, name: &str, last: u8) -> Service {
    Service::from_api(
        &from_value(json!({
            "metadata": {"namespace": namespace, "name": name},
            "spec": {"clusterIP": format!("10.96.0.{last}"), "ports": [{"name": "http", "port": 80}]},
        }))
        .unwrap(),
    )
}

fn slice(name: &str, service: &str, endpoints: Value) -> EndpointSlice {
    from_value(json!({
        "metadata": {"namespace": "team", "name": name, "labels": {"kubernetes.io/service-name": service}},
        "ports": [{"name": "other", "port": 9}, {"name": "http", "protocol": "TCP", "port": 300}],
        "endpoints": endpoints,
    }))
    .unwrap()
}

fn node(name: &str, number: u8) -> (String, Arc<Node>) {
    let pod_cidrs = vec![format!("10.{number}.0.0/24").parse().unwrap(), "fd00::/64".parse().unwrap()];
    (name.into(), Arc::new(Node { name: name.into(), pod_cidrs, ..Node::default() }))
}

#[test]
fn a_nodes_change_leaves_the_other_nodes_entries_as_they_are() {
    let mut world = World::new();
    world.cluster.nodes.extend([node("a", 0), node("b", 1), node("c", 2)]);
    let spec = "{table: routes, entries: [{forEachNode: {excludeSelf: true}, match: {dst: $(peer.podCIDR)}, action: deny}]}";
    world.apply(Kind::TableEntry, "x", spec);
    let before = world.plan.state.tables[&ROUTES].batches.clone();

    world.cluster.nodes.extend([node("c", 3)]);
    world.replan();
    assert_eq!(
        world.entries(ROUTES),
        ["x for node b: 10.1.0.0/24 -> deny", "x for node c: 10.3.0.0/24 -> deny"]
    );
    assert!(Arc::ptr_eq(&before[0].entries, &world.plan.state.tables[&ROUTES].batches[0].entries));
}

#[test]
fn a_tenant_sees_only_its_own_services() {
    let mut world = World::new();
    world.cluster.services.replace(vec![service("team", "web", 1), service("other", "db", 2)]);
    world.cluster.namespaces.extend(["team", "other"].map(|name| (name.into(), Arc::default())));
    let spec = |each| {
        format!(
            "{{table: routes, entries: [{{forEachService: {each}, match: {{dst: $(service.ip)}}, action: deny}}]}}"
        )
    };

    world.apply(Kind::TableEntry, "x", &spec("{}"));
    assert_eq!(world.entries(ROUTES), ["x for Service team/web:http: 10.96.0.1/32 -> deny"]);

    world.apply(Kind::TableEntry, "x", &spec("{namespaceSelector: {}}"));
    world.expect_problems(&["x: Forbidden: spec.entries[0].forEachService.namespaceSelector"]);

    world.host_access = HostAccess::Granted;
    world.replan();
    assert_eq!(world.entries(ROUTES).len(), 2);
}

#[test]
fn endpoints_are_chosen_by_readiness_and_place_in_both_versions_of_the_api() {
    let ready = json!({"addresses": ["10.0.0.1"], "nodeName": "b"});
    let local = json!({"addresses": ["10.0.0.2"], "topology": {"kubernetes.io/hostname": "a"}});
    let unready = json!({"addresses": ["10.0.0.3"], "conditions": {"ready": false}});
    let conditions = json!({"ready": false, "serving": true, "terminating": true});
    let draining = json!({"addresses": ["10.0.0.4"], "nodeName": "a", "conditions": conditions});

    let cases = [
        ("{}", json!([ready, local, unready, draining]), "1 2"),
        ("{local: true}", json!([ready, local, draining]), "2"),
        ("{}", json!([unready, draining]), ""),
        ("{orTerminating: true}", json!([ready, draining]), "1"),
        ("{orTerminating: true}", json!([unready, draining]), "4"),
        ("{orTerminating: true, local: true}", json!([ready, draining]), "4"),
    ];
    for (each, endpoints, expected) in cases {
        let mut world = World::new();
        world.cluster.services.apply_slice(slice("web-1", "web", endpoints));
        world.cluster.services.apply(service("team", "web", 1));

        let entry = "match: {dst: $(endpoint.ip)}, action: send, params: {port: $(endpoint.port)}";
        let spec = format!(
            "{{table: routes, entries: [{{forEachService: {{}}, forEachEndpoint: {each}, {entry}}}]}}"
        );
        world.apply(Kind::TableEntry, "x", &spec);

        let entries = world.entries(ROUTES);
        let hosts =
            entries.iter().map(|entry| &entry.strip_suffix("/32 -> send 300").unwrap()[entry.len() - 16..]);
        assert_eq!(Vec::from_iter(hosts).join(" "), expected, "{each}");
    }
}

#[test]
fn each_service_port_has_a_group_whose_id_is_not_reused_at_once() {
    let mut world = World::new();
    let member = "{forEachEndpoint: {}, action: send, params: {port: $(endpoint.port)}}";
    let group = format!("{{forEachService: {{}}, id: $(service.id), members: [{member}]}}");
    world.apply(Kind::ActionProfile, "g", &format!("{{profile: backends, groups: [{group}]}}"));
    let entry = "{forEachService: {}, match: {service: $(service.id)}, group: $(service.id)}";
    world.apply(Kind::TableEntry, "x", &format!("{{table: balance, entries: [{entry}]}}"));

    let mut sizes_after = |change: &dyn Fn(&mut Services)| {
        change(&mut world.cluster.services);
        world.replan();
        world.expect_problems(&[]);

        let groups = &world.plan.state.profiles[&ProfileId(0)].groups;
        assert_eq!(world.entries(BALANCE).len(), groups.len());
        Vec::from_iter(groups.iter().map(|(GroupId(id), members)| (*id, members.len())))
    };
    let two = json!([{"addresses": ["10.0.0.1"]}, {"addresses": ["10.0.0.2"]}]);

    assert_eq!(
        sizes_after(&|all| all.replace(vec![service("team", "a", 1), service("team", "b", 2)])),
        [(1, 0), (2, 0)]
    );
    assert_eq!(sizes_after(&|all| assert!(all.apply_slice(slice("s", "a", two.clone())))), [(1, 2), (2, 0)]);
    assert_eq!(sizes_after(&|all| assert!(all.apply_slice(slice("s", "b", two.clone())))), [(1, 0), (2, 2)]);
    assert_eq!(
        sizes_after(&|all| all.replace(vec![service("team", "b", 2), service("team", "c", 3)])),
        [(2, 2), (3, 0)]
    );

    let recycle_and_add = |all: &mut Services| {
        all.ids.recycle();
        all.apply(service("team", "d", 4));
    };
    assert_eq!(sizes_after(&recycle_and_add), [(1, 0), (2, 2), (3, 0)]);
}

#[test]
fn mistakes_in_loops_are_found_with_nothing_to_repeat_for() {
    let entry = |fields: &str| format!("{{table: routes, entries: [{{action: deny, {fields}}}]}}");
    let cases = [
        (entry("match: {dst: $(peer.ip)}"), "spec.entries[0].match.dst: $(peer.ip) needs forEachNode"),
        (
            entry("forEachService: {}, match: {dst: $(endpoint.ip)}"),
            "spec.entries[0].match.dst: $(endpoint.ip) needs forEachEndpoint",
        ),
        (entry("forEachService: {}, match: {dst: $(service.ipv6)}"), "spec.entries[0].match.dst: in "),
        (entry("forEachEndpoint: {}"), "spec.entries[0].forEachEndpoint: it needs forEachService"),
        (
            entry("forEachPod: {}, forEachNode: {}"),
            "spec.entries[0].forEachNode: it cannot go with forEachPod",
        ),
    ];
    expect_invalid(
        Kind::TableEntry,
        &Vec::from_iter(cases.iter().map(|(spec, start)| (spec.as_str(), *start))),
    );

    expect_invalid(
        Kind::ActionProfile,
        &[
            (
                "{profile: backends, groups: [{id: $(service.id)}]}",
                "spec.groups[0].id: $(service.id) needs forEachService",
            ),
            (
                "{profile: backends, groups: [{id: 1, forEachService: {}}]}",
                "spec.groups[0].id: with forEachService",
            ),
        ],
    );
}

#[test]
fn host_interfaces_are_selected_by_pattern_and_by_role() {
    let route = |destination: &str, interface: &str, is_local, metric| Route {
        destination: destination.parse().unwrap(),
        interface: interface.into(),
        source: None,
        is_local,
        metric,
    };
    let host = Host {
        interfaces: ["eno1", "enp3s0", "wlan0", "lo"].map(String::from).into(),
        routes: vec![
            route("0.0.0.0/0", "wlan0", false, 600),
            route("0.0.0.0/0", "enp3s0", false, 100),
            route("192.168.1.5/32", "eno1", true, 0),
        ],
        node_ips: vec![[192, 168, 1, 5].into()],
    };

    let bound = |selectors: &[&str]| {
        let ports = selectors
            .iter()
            .enumerate()
            .map(|(at, text)| format!("{{name: p{at}, hostInterface: '{text}'}}"));
        let spec = pipeline(&format!("ports: [{}]", Vec::from_iter(ports).join(", ")));
        let bindings = Ports::bind_on(&host, &name(), &spec, [], &PortNumbers::default()).bindings;

        let describe = |binding: Binding| match binding.endpoint {
            Endpoint::Interface { name, .. } => format!("{}={name}", binding.port),
            other => format!("{other:?}"),
        };
        Vec::from_iter(bindings.into_values().map(describe)).join(" ")
    };

    assert_eq!(bound(&["en*"]), "p0=eno1 p0=enp3s0");
    assert_eq!(bound(&["$(defaultRoute)", "$(nodeIP)"]), "p0=enp3s0 p1=eno1");
    assert_eq!(bound(&["$(nodeIP)", "en*", "enp3s0"]), "p0=eno1 p2=enp3s0");
    assert_eq!(bound(&["eth*"]), "p0=eth*");
}

#[test]
fn a_plan_after_any_changes_to_services_equals_one_from_scratch() {
    let member = "{forEachEndpoint: {}, action: send, params: {port: $(endpoint.port)}}";
    let group = format!("{{forEachService: {{}}, id: $(service.id), members: [{member}]}}");
    let routes = [
        "{forEachService: {}, match: {dst: $(service.ip)}, action: deny}",
        "{forEachService: {per: ExternalAddress}, match: {dst: $(service.ip)}, action: deny}",
        "{forEachService: {}, forEachEndpoint: {local: true}, match: {dst: $(endpoint.ip)}, action: deny}",
    ];
    let choice = "{forEachService: {}, match: {service: $(service.id)}, group: $(service.id)}";

    // What a full table refuses depends on what came first, so these have room for everything.
    let mut roomy = interface();
    roomy.tables.iter_mut().for_each(|table| table.size = 64);
    roomy.profiles[0].size = 64;

    let mut world = World::new();
    world.planner = Planner::new(roomy.clone());
    world.apply(Kind::ActionProfile, "g", &format!("{{profile: backends, groups: [{group}]}}"));
    world.apply(Kind::TableEntry, "c", &format!("{{table: balance, entries: [{choice}]}}"));
    world.apply(Kind::TableEntry, "r", &format!("{{table: routes, entries: [{}]}}", routes.join(", ")));
    world.expect_problems(&[]);

    let mut seed = 1_u32;
    let mut below = |bound: u32| {
        seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (seed >> 16) % bound
    };

    let mut most_entries = 0;
    for round in 0..400 {
        // The longest runs outgrow the log of changes.
        for _ in 0..[1, 1, 2, 3, 200][below(5) as usize] {
            let name = format!("s{}", below(4));
            let object_name = ObjectName { namespace: "team".into(), name: name.clone() };
            let services = &mut world.cluster.services;

            match below(8) {
                0 => services.remove(&object_name),
                1 => drop(services.remove_slice(&object_name)),
                2 | 3 => {
                    let external = Vec::from_iter((0..below(2)).map(|_| format!("192.0.2.{}", below(2))));
                    let created = format!("2020-01-0{}T00:00:00Z", 1 + below(3));
                    let metadata = json!({"namespace": "team", "name": name, "creationTimestamp": created});
                    let ip = format!("10.96.0.{}", below(6));
                    let spec = json!({"clusterIP": ip, "externalIPs": external, "ports": [{"name": "http", "port": 80}]});
                    services.apply(Service::from_api(
                        &from_value(json!({"metadata": metadata, "spec": spec})).unwrap(),
                    ));
                }
                4 => world.node.as_mut().unwrap().name = ["a", "b"][below(2) as usize].into(),
                _ => {
                    let endpoint =
                        |_| json!({"addresses": [format!("10.0.0.{}", below(6))], "nodeName": "a"});
                    let endpoints = Value::from_iter((0..round % 3).map(endpoint));
                    services.apply_slice(slice(&name, &format!("s{}", below(4)), endpoints));
                }
            }
        }

        world.replan();
        let corrected = world.plan.state.clone();
        most_entries = most_entries.max(world.entries(ROUTES).len());

        let planner = std::mem::replace(&mut world.planner, Planner::new(roomy.clone()));
        world.replan();
        assert_eq!(corrected, world.plan.state, "round {round}");
        world.planner = planner;
    }
    assert!(most_entries >= 4);
}
