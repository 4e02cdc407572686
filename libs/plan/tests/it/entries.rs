use p4k_artifact::state::MeterRates;
use p4k_crds::Kind::TableEntry;

use crate::fixture::*;

#[test]
fn an_entry_is_resolved_in_every_field() {
    let mut world = World::new();
    let entry = "{match: {dport: 80..90}, priority: '0x10', action: send, params: {port: 3}, idleTimeout: 1m30s, meter: {committedRate: 10, committedBurst: 20}}";
    world.apply(
        TableEntry,
        "x",
        &format!("{{table: acl, default: {{action: send, params: {{port: 4}}}}, entries: [{entry}]}}"),
    );
    assert_eq!(world.entries(ACL), ["x: _ 80..90 -> send 3"]);

    let table = &world.plan.state.tables[&ACL];
    let entry = &table.batches[0].entries[0];
    assert_eq!((entry.priority, entry.idle_timeout_ns), (16, 90_000_000_000));
    assert_eq!(
        entry.meter.as_deref(),
        Some(&MeterRates { committed_rate: 10, committed_burst: 20, peak_rate: 10, peak_burst: 20 })
    );
    assert_eq!(table.default_action.as_ref().unwrap().params, [4.into()]);
}

#[test]
fn a_mistake_names_its_field_and_what_is_valid() {
    expect_invalid(
        TableEntry,
        &[
            (
                "table: route",
                "spec.table: unknown table `route`; did you mean `In.routes`? Valid: In.routes, In.acl, In.balance",
            ),
            ("{table: acl, entry: []}", "spec.entry: unknown field `entry`; "),
            ("{table: acl, entries: {action: deny}}", "spec.entries: invalid type: map, expected a list"),
            (
                "{table: acl, default: {action: rewrite}}",
                "spec.default.action: In.rewrite can only be an entry's action",
            ),
            (
                "{table: acl, nodeSelector: {matchLabel: {}}}",
                "spec.nodeSelector.matchLabel: unknown field `matchLabel`; did you mean `matchLabels`?",
            ),
            (
                "{table: acl, entries: [{action: deny}, {action: send, params: {port: 1}}]}",
                "spec.entries[1]: entries[0] has the same match and priority",
            ),
        ],
    );

    for (table, entry, problem) in [
        ("acl", "mach: {}, action: deny", ".mach: unknown field `mach`; did you mean `match`?"),
        (
            "acl",
            "match: {port: 1}, action: deny",
            ".match.port: unknown key `port`; did you mean `meta.dport`?",
        ),
        (
            "acl",
            "match: {dport: 70000}, action: deny",
            ".match.dport: `70000` does not fit in bit<16>; valid: 0..65535",
        ),
        ("acl", "match: {dport: null}, action: deny", ".match.dport: the value is missing"),
        (
            "acl",
            "match: {dport: 1, meta.dport: 2}, action: deny",
            ".match.meta.dport: `dport` names the same key",
        ),
        ("acl", "action: send", ".params: `port` is missing; In.send takes: bit<9> port"),
        ("acl", "action: deny, params: {port: 1}", ".params.port: unknown parameter `port`"),
        ("acl", "action: deny, priority: -1", ".priority: -1 is out of range; valid: 0..2147483647"),
        ("acl", "action: deny, idleTimeout: soon", ".idleTimeout: valid: a duration"),
        (
            "acl",
            "action: deny, meter: {committedRate: 9, committedBurst: 1, peakRate: 8}",
            ".meter.peakRate: 8 is out of range; valid: 9..",
        ),
        ("acl", "match: {}", ": `action` is missing; valid: In.deny, In.send, In.rewrite"),
        ("acl", "member: 1", ": table In.acl has no action profile"),
        ("routes", "action: deny, priority: 1", ".priority: table In.routes has no ternary"),
        ("routes", "action: deny, idleTimeout: 1s", ".idleTimeout: table In.routes does not track idle time"),
        (
            "routes",
            "action: deny, meter: {committedRate: 1, committedBurst: 1}",
            ".meter: table In.routes has no direct meter",
        ),
        ("routes", "match: {dst: $(pod.ip)}, action: deny", ".match.dst: $(pod.ip) needs forEachPod"),
        (
            "routes",
            "forEachPod: {}, match: {dst: $(pod.IP)}, action: deny",
            ".match.dst: unknown reference `pod.IP`; did you mean `pod.ip`?",
        ),
        ("routes", "forEachPod: {}, match: {dst: $(pod.mac)}, action: deny", ".match.dst: in `$(pod.mac)`, "),
        ("routes", "forEachPod: {}, match: {dst: $(pod.ip)}, action: drop", ".action: unknown action `drop`"),
        (
            "routes",
            "action: send, params: {port: $(port.op)}",
            ".params.port: unknown port `op`; did you mean `up`?",
        ),
        ("balance", "member: 1", ".match: `service` is missing"),
        (
            "balance",
            "match: {service: 1}, action: deny, member: 1",
            ": set exactly one of: action, member, group",
        ),
    ] {
        expect_invalid(
            TableEntry,
            &[(&format!("{{table: {table}, entries: [{{{entry}}}]}}"), &format!("spec.entries[0]{problem}"))],
        );
    }
}

#[test]
fn the_oldest_claim_wins_and_the_loser_keeps_the_rest() {
    let mut world = World::new();
    world.deny("old", &["1.0.0.0/8"]);
    world.deny("new", &["2.0.0.0/8", "1.0.0.0/8"]);
    world.apply(TableEntry, "y", "{table: routes, default: {action: deny}}");
    world.apply(TableEntry, "x", "{table: routes, default: {action: send, params: {port: 1}}}");
    assert_eq!(world.entries(ROUTES), ["old: 1.0.0.0/8 -> deny", "new: 2.0.0.0/8 -> deny"]);
    assert_eq!(world.plan.state.tables[&ROUTES].default_action.as_ref().unwrap().params, []);
    world.expect_problems(&[
        "new: Conflict: spec.entries[1]: its key is taken by TableEntry/old",
        "x: Conflict: spec.default: the default action is taken by TableEntry/y",
    ]);

    world.delete(TableEntry, "old");
    assert_eq!(world.entries(ROUTES), ["new: 2.0.0.0/8 -> deny", "new: 1.0.0.0/8 -> deny"]);
}

#[test]
fn objects_for_other_nodes_claim_nothing() {
    let mut world = World::new();
    for zone in ["west", "east"] {
        world.apply(TableEntry, zone, &format!("{{table: routes, nodeSelector: {{matchLabels: {{zone: {zone}}}}}, entries: [{{action: deny}}]}}"));
    }
    assert_eq!(world.entries(ROUTES), ["east: _ -> deny"]);

    world.node.as_mut().unwrap().labels.insert("zone".into(), "west".into());
    world.replan();
    assert_eq!(world.entries(ROUTES), ["west: _ -> deny"]);
    world.expect_problems(&[]);
}

#[test]
fn the_programs_own_entries_take_room_unless_replaced() {
    let mut world = World::new();
    world.deny("x", &["1.0.0.0/8"]);

    let mut program = interface();
    program.tables[0].entries = world.plan.state.tables[&ROUTES].batches[0].entries.to_vec();
    program.tables[0].size = 1;
    world.planner = p4k_plan::Planner::new(program);
    world.deny("y", &["2.0.0.0/8"]);
    assert_eq!(world.entries(ROUTES), ["x: 1.0.0.0/8 -> deny"]);
    world.expect_problems(&["y: TableFull"]);
}
