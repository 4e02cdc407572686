//! `simple_switch_CLI` commands and runtime JSON, read against `switch.p4`.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use p4k_artifact::{Interface, PipelineName};
use p4k_manifest::Manifests;
use p4k_plan::{Catalog, PlanContext, Planner, PortNumbers, Ports};
use serde_json::{Value, json};

static INTERFACE: LazyLock<Interface> = LazyLock::new(|| {
    let files = BTreeMap::from([("switch.p4".to_owned(), include_str!("switch.p4"))]);
    p4k_frontend::compile(&files, "switch.p4", &[]).ok().unwrap().program.interface
});

fn pipeline() -> PipelineName {
    PipelineName::new("default", "s")
}

/// Gives each finding as `LINE: message` too, including those of planning the resources.
fn import(bytes: impl AsRef<[u8]>) -> (Manifests, Vec<String>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let manifests = p4k_manifest::bmv2::import(&pipeline(), &INTERFACE, &[&file]);

    let mut catalog = Catalog::default();
    manifests.documents.iter().for_each(|document| _ = catalog.apply(document.object.clone()));
    let ports = Ports::bind(&pipeline(), &Default::default(), [], &PortNumbers::default());
    let context = PlanContext { node: None, ports: &ports, pods: &[] };
    let plan = Planner::new(INTERFACE.clone()).plan(catalog.objects(&pipeline()), context);

    let of_plan = plan.problems.iter().map(|(object, problem)| {
        manifests.documents.iter().find(|it| it.object.uid == object.uid).unwrap().finding(problem)
    });
    let findings = manifests.errors.iter().chain(&manifests.warnings).cloned().chain(of_plan);
    let findings =
        findings.map(|it| format!("{}: {}", it.place.position.unwrap_or_default().0, it.message)).collect();
    (manifests, findings)
}

/// Each valid resource's spec, by its name.
#[track_caller]
fn specs(bytes: impl AsRef<[u8]>) -> Value {
    let (manifests, findings) = import(bytes);
    assert_eq!(findings, [""; 0]);

    let spec =
        |document: &p4k_manifest::Document| serde_json::from_str::<Value>(document.object.spec.as_str());
    manifests
        .documents
        .iter()
        .map(|document| (document.object.name.clone(), spec(document).unwrap()))
        .collect()
}

#[test]
fn commands_give_keys_and_parameters_by_position_and_the_lowest_priority_wins() {
    let specs = specs(
        "# A comment.
         table_set_default routes deny
         table_add In.routes In.send 10.0.1.7/24 => 0x2  // bmv2 ignores the host bits.
         table_set_timeout routes 0 1500
         table_add acl deny 0x103&&&0xff01 80->90 => 1
         table_add acl send 0&&&0 0->0xffff=>3 20
         table_add hosts shift 2001:db8::1 => 255
         meter_set_rates policer 0 0.001:100 0.002:200",
    );

    assert_eq!(specs["s-routes"]["default"], json!({"action": "In.deny"}));
    assert_eq!(
        specs["s-routes"]["entries"],
        json!([{"match": {"hdr.h.dst_addr": "10.0.1.0/24"}, "action": "In.send", "params": {"port": 2},
                "idleTimeout": "1500ms"}])
    );
    assert_eq!(
        specs["s-acl"]["entries"],
        json!([
            {"match": {"hdr.h.port": "0x101&&&0x101", "hdr.h.type": "80..90"}, "priority": i32::MAX - 1,
             "action": "In.deny"},
            {"priority": i32::MAX - 20, "action": "In.send", "params": {"port": 3}},
        ])
    );

    let host = &specs["s-hosts"]["entries"][0];
    assert_eq!(host["params"], json!({"by": "-1"}));
    assert_eq!(
        host["meter"],
        json!({"committedRate": 1000, "committedBurst": 100, "peakRate": 2000, "peakBurst": 200})
    );
}

#[test]
fn a_handle_that_is_given_out_again_has_a_new_version() {
    let start = "table_add routes send 10.0.0.0/8 => 1
                 table_add routes send 11.0.0.0/8 => 2
                 table_delete routes 0
                 table_add routes send 12.0.0.0/8 => 3\n";

    let entries = &specs(format!("{start}table_modify routes send 16777216 4"))["s-routes"]["entries"];
    assert_eq!([0, 1].map(|at| entries[at]["params"]["port"].clone()), [2, 4]);

    let (_, findings) = import(format!("{start}table_delete routes 0"));
    assert_eq!(findings, ["5: no entry that this file has made has the number 0"]);
}

#[test]
fn profiles_replication_and_externs_become_their_resources() {
    let specs = specs(
        "act_prof_create_member paths send 1
         table_indirect_create_member spread send 2
         act_prof_create_group paths
         act_prof_add_member_to_group paths 0 0
         act_prof_add_member_to_group paths 1 0
         table_indirect_add_with_group spread 1 => 0
         table_indirect_add spread 2 => 1
         table_indirect_set_default spread 1
         mc_mgrp_create 5
         mirroring_add_mc 9 5
         mc_node_create 7 2 1 |
         mc_node_create 0 4
         mc_node_create 0 3
         mc_node_associate 5 0
         mc_node_associate 5 1
         mc_node_associate 5 2
         mc_node_destroy 1
         mirroring_add 8 510
         meter_array_set_rates rates 1:1 2:2
         register_write cells 3 0xff
         pvs_add types 0x800",
    );

    assert_eq!(specs["s-in-paths"]["groups"], json!([{"id": 0, "members": [{"member": 0}, {"member": 1}]}]));
    assert_eq!(specs["s-spread"]["entries"][0]["group"], 0);
    assert_eq!(specs["s-spread"]["entries"][1]["member"], 1);
    assert_eq!(specs["s-spread"]["default"]["params"]["port"], 2);

    let replicas = json!([{"port": 1, "instance": 7}, {"port": 2, "instance": 7}, {"port": 3}]);
    assert_eq!(specs["s-group-5"]["replicas"], replicas);
    assert_eq!(specs["s-session-9"]["replicas"], replicas);
    assert_eq!(specs["s-session-8"]["replicas"], json!([{"port": 510}]));

    assert_eq!(specs["s-in-rates"]["default"]["peakRate"], 2_000_000);
    assert_eq!(specs["s-in-cells"]["cells"], json!([{"index": 3, "value": 255}]));
    assert_eq!(specs["s-types"]["members"], json!([{"match": {"value": 0x800}}]));
}

#[test]
fn each_faulty_command_is_named_by_its_line() {
    for (commands, finding) in [
        (
            "table_ad routes deny 0/0 =>",
            "1: `table_ad` is not a simple_switch_CLI command; did you mean `table_add`?",
        ),
        ("table_add routes send 0/0 =>", "1: In.send takes 1 parameter (port), not 0"),
        ("table_add routes send 0/0 => 512", "1: port: `512` does not fit in bit<9>"),
        (
            "table_add acl deny 0&&&0 => 1",
            "1: In.acl takes 2 keys (hdr.h.port, hdr.h.type) before `=>`, not 1",
        ),
        (
            "table_add acl send 0&&&0 1->2 => 1",
            "1: In.acl has a ternary, optional or range key, so a priority",
        ),
        (
            "table_add routes deny 0/0 =>\n\ntable_add routes deny 1/0 =>",
            "3: TableEntry/s-routes: spec.entries[1]",
        ),
        ("register_write cells 4 1", "1: Register/s-in-cells: spec.cells[0].index"),
        ("mc_node_create 0 1 | 2", "1: p4k has no link aggregation groups"),
        ("mirroring_add 1 2 3", "1: `mirroring_add` ends before `3`"),
        ("port_add eth0 1", "1: p4k has no `port_add`"),
        ("set_queue_rate 100", "1: `set_queue_rate` is skipped"),
        (
            "act_prof_create_member paths send 1\ntable_indirect_add spread 1 => 0\nact_prof_delete_member paths 0",
            "3: the entry of line 2 still uses it",
        ),
    ] {
        let (_, findings) = import(commands);
        assert!(matches!(&findings[..], [only] if only.starts_with(finding)), "{commands}: {findings:?}");
    }
}

#[test]
fn what_a_pair_of_runtime_json_means_depends_on_its_key() {
    let text = r#"{"target": "bmv2", "table_entries": [
	{"table": "In.routes", "default_action": true, "action_name": "In.deny", "action_params": {}},
	{"table": "In.routes", "match": {"hdr.h.dst_addr": ["10.0.0.0", 8]}, "action_name": "In.deny"},
	{"table": "In.acl", "match": {"hdr.h.port": [1, 3], "hdr.h.type": [1, 3]}, "priority": 7,
	 "action_name": "In.send", "action_params": {"port": [2]}},
	{"table": "In.hosts", "match": {"hdr.h.dst6": 42540766411282592856903984951653826561},
	 "action_name": "In.shift", "action_params": {"by": -2}}],
	"multicast_group_entries": [{"multicast_group_id": 1, "replicas": [{"egress_port": 2, "instance": 1}]}],
	"clone_session_entries": [{"clone_session_id": 2, "replicas": [{"egress_port": 3}], "packet_length_bytes": 64}]}"#;
    let plain = specs(text);

    assert_eq!(plain["s-routes"]["entries"][0]["match"], json!({"hdr.h.dst_addr": "10.0.0.0/8"}));
    assert_eq!(
        plain["s-acl"]["entries"][0]["match"],
        json!({"hdr.h.port": "0x1&&&0x3", "hdr.h.type": "1..3"})
    );
    assert_eq!(plain["s-acl"]["entries"][0]["priority"], 7);
    assert_eq!(plain["s-hosts"]["entries"][0]["match"], json!({"hdr.h.dst6": "2001:db8::1"}));
    assert_eq!(plain["s-hosts"]["entries"][0]["params"], json!({"by": "-2"}));
    assert_eq!(plain["s-group-1"]["replicas"], json!([{"port": 2, "instance": 1}]));
    assert_eq!(plain["s-session-2"]["truncateBytes"], 64);

    let from_windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    assert_eq!(specs(Vec::from_iter(from_windows.encode_utf16().flat_map(u16::to_le_bytes))), plain);
}

#[test]
fn a_misspelt_field_of_runtime_json_is_refused_and_not_taken_for_a_wildcard() {
    let entry = |fields: &str| {
        import(format!(
            "{{\"table_entries\": [\n{{\"table\": \"acl\", \"action_name\": \"deny\", {fields}}}]}}"
        ))
        .1
    };

    assert!(entry(r#""mach": {}"#)[0].starts_with("2: unknown field `mach`; did you mean `match`?"));
    assert!(entry(r#""match": {"prot": 1}"#)[0].starts_with("2: unknown key `prot`"));
    assert!(entry(r#""match": {"port": 1.5}"#)[0].starts_with("2: hdr.h.port: `1.5` is not a value"));
    assert!(entry(r#""match": {},"#)[0].starts_with("2: invalid JSON: trailing comma"));
    assert_eq!(entry(r#""_comment": "matches all""#), [""; 0]);
}
