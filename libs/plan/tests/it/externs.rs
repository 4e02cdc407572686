use p4k_artifact::state::{CloneSession, Replica};
use p4k_artifact::{GroupId, MeterId, MulticastId, PortId, ProfileId, RegisterId, SessionId, ports};
use p4k_crds::Kind::{self, ActionProfile, Meter, MulticastGroup, Register, TableEntry, ValueSet};

use crate::fixture::*;

#[test]
fn replicas_expand_and_an_id_has_one_owner() {
    let mut world = World::new();
    world.pods = vec![pod("web", 1, true), pod("web", 2, false)];
    let replicas = "[{forEachPod: {}, port: $(pod.port), instance: 7}, {port: PSA_PORT_CPU}]";
    world.apply(
        Kind::CloneSession,
        "mirror",
        &format!("{{id: 1, truncateBytes: 64, classOfService: 2, replicas: {replicas}}}"),
    );
    world.apply(MulticastGroup, "old", "{id: 1, replicas: [{port: $(port.up)}]}");
    world.apply(MulticastGroup, "new", "{id: 1, replicas: [{port: 9}]}");

    let replica = |port, instance| Replica { port, instance };
    let replicas = vec![replica(PortId(2), 7), replica(ports::CPU, 0)];
    assert_eq!(
        world.plan.state.clone_sessions[&SessionId(1)],
        CloneSession { replicas, class_of_service: 2, truncate_bytes: 64 }
    );
    assert_eq!(world.plan.state.multicast_groups[&MulticastId(1)], [replica(PortId(1), 0)]);
    world.expect_problems(&["new: Conflict: spec.id: id 1 is taken by MulticastGroup/old"]);
}

#[test]
fn cells_and_value_sets_are_set() {
    let mut world = World::new();
    let rates = |rate| format!("{{committedRate: {rate}, committedBurst: 1}}");
    world.apply(
        Meter,
        "a",
        &format!(
            "{{meter: policer, default: {}, cells: [{{index: $(port.up), rates: {}}}]}}",
            rates(5),
            rates(6)
        ),
    );
    world.apply(
        Meter,
        "b",
        &format!("{{meter: policer, cells: [{{index: 1, rates: {0}}}, {{index: 2, rates: {0}}}]}}", rates(7)),
    );
    world.apply(Register, "r", "{register: state, cells: [{index: 3, fields: {low: 9}}]}");
    world.apply(ValueSet, "v", "{valueSet: types, members: [{value: '0x8100'}, {value: 0x9000&&&0xff00}]}");

    let meter = &world.plan.state.meters[&MeterId(0)];
    assert_eq!(
        [meter.all.unwrap(), meter.cells[&1], meter.cells[&2]].map(|rates| rates.peak_rate),
        [5, 6, 7]
    );
    assert_eq!(world.plan.state.registers[&RegisterId(0)].cells[&3], [9.into(), 7.into()]);
    assert_eq!(world.entries(TYPES), ["v: 33024 -> Nothing", "v: 0x9000&&&0xff00 -> Nothing"]);
    world.expect_problems(&["b: Conflict: spec.cells: cell 1 is taken by Meter/a"]);
}

#[test]
fn a_group_follows_pods_and_its_members_keep_their_ids() {
    let mut world = World::new();
    world.pods = vec![pod("web", 1, true), pod("web", 2, true)];
    let members = "[{member: 1, weight: 3}, {forEachPod: {}, action: send, params: {port: $(pod.port)}}]";
    world.apply(ActionProfile, "pool", &format!("{{profile: backends, members: [{{id: 1, action: deny}}], groups: [{{id: 5, members: {members}}}]}}"));
    let before = world.plan.state.profiles[&ProfileId(0)].groups[&GroupId(5)].clone();
    assert_eq!(Vec::from_iter(before.iter().map(|member| member.weight)), [3, 1, 1]);

    world.pods.remove(0);
    world.replan();
    let profile = &world.plan.state.profiles[&ProfileId(0)];
    assert_eq!(profile.groups[&GroupId(5)], [before[0], before[2]]);
    assert_eq!(profile.members[&before[2].member].params, [3.into()]);
}

#[test]
fn weights_beyond_the_kernels_room_are_refused_or_left_out() {
    let mut world = World::new();
    let pool = |weight| {
        format!(
            "{{profile: backends, groups: [{{id: 1, members: [{{forEachPod: {{}}, action: deny, weight: {weight}}}]}}]}}"
        )
    };
    let weights = |world: &World| {
        Vec::from_iter(
            world.plan.state.profiles[&ProfileId(0)].groups[&GroupId(1)].iter().map(|member| member.weight),
        )
    };

    world.pods = vec![pod("web", 1, true)];
    world.apply(ActionProfile, "pool", &pool(20_000));
    world.apply(ActionProfile, "pool", &pool(40_000));
    world.expect_problems(&["pool: TableFull: spec.groups: a selector's weights add up to at most 32768"]);

    world.pods.push(pod("web", 2, true));
    world.replan();
    assert_eq!(weights(&world), [20_000]);
}

#[test]
fn no_entry_points_to_a_missing_member() {
    let mut world = World::new();
    let pointing = |target| format!("{{table: balance, entries: [{{match: {{service: 1}}, {target}}}]}}");
    world.apply(TableEntry, "x", &pointing("member: 1"));
    world.expect_problems(&["x: MissingMember: spec.entries[0]: no ActionProfile defines member 1"]);
    assert_eq!(world.entries(BALANCE), [""; 0]);

    world.apply(ActionProfile, "pool", "{profile: backends, members: [{id: 1, action: deny}]}");
    world.expect_problems(&[]);

    world.apply(TableEntry, "x", &pointing("group: 2"));
    assert_eq!(world.entries(BALANCE), ["x: 1 -> Member(MemberId(1))"]);

    world.delete(ActionProfile, "pool");
    assert_eq!(world.entries(BALANCE), [""; 0]);

    world.apply(TableEntry, "x", &pointing("action: deny"));
    assert_eq!(world.entries(BALANCE), ["x: 1 -> deny"]);
}

#[test]
fn mistakes_name_their_field() {
    expect_invalid(
        Meter,
        &[
            ("meter: direct", "spec.meter: In.direct is a direct meter"),
            (
                "{meter: policer, cells: [{index: 8, rates: {committedRate: 1, committedBurst: 1}}]}",
                "spec.cells[0].index: 8 is out of range; valid: 0..7",
            ),
        ],
    );
    expect_invalid(
        Register,
        &[
            (
                "{register: state, default: {value: 1}}",
                "spec.default.value: use `fields` with the register's: low, high",
            ),
            ("{register: state, cells: [{index: 1}]}", "spec.cells[0]: set exactly one of: value, fields"),
        ],
    );
    expect_invalid(
        MulticastGroup,
        &[
            ("id: 0", "spec.id: 0 is out of range; valid: 1.."),
            (
                "{id: 1, replicas: [{port: 1}, {port: 1}]}",
                "spec.replicas[1]: replicas[0] has the same port and instance",
            ),
        ],
    );
    expect_invalid(
        Kind::CloneSession,
        &[("{id: 1, truncateBytes: 13}", "spec.truncateBytes: 13 is out of range; valid: 14..")],
    );
    expect_invalid(
        ActionProfile,
        &[(
            "{profile: backends, groups: [{id: 1}, {id: 1}]}",
            "spec.groups[1].id: groups[0] has the same id",
        )],
    );
    expect_invalid(
        ValueSet,
        &[("valueSet: acl", "spec.valueSet: unknown value set `acl`; valid: Parse.types")],
    );
}
