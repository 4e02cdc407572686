//! What is in effect stays until something valid replaces it.

use std::sync::Arc;

use p4k_crds::Kind::TableEntry;
use p4k_plan::Planner;

use crate::fixture::*;

#[test]
fn an_invalid_edit_keeps_the_previous_entries_even_across_a_restart() {
    let mut world = World::new();
    world.deny("x", &["1.0.0.0/8"]);
    world.deny("x", &["2.0.0.0/8", "oops"]);
    world.deny("x", &["worse"]);
    assert_eq!(world.entries(ROUTES), ["x: 1.0.0.0/8 -> deny"]);

    let stored = serde_json::to_string(world.planner.accepted().next().unwrap()).unwrap();
    world.planner = Planner::new(interface());
    world.planner.remember(serde_json::from_str(&stored).unwrap());
    world.replan();
    world.replan();
    assert_eq!(world.entries(ROUTES), ["x: 1.0.0.0/8 -> deny"]);
    world.expect_problems(&["x: InvalidSpec: spec.entries[0].match.dst: `worse`"]);

    world.delete(TableEntry, "x");
    world.deny("x", &["oops"]);
    assert_eq!(world.entries(ROUTES), [""; 0]);
}

#[test]
fn growth_that_does_not_fit_displaces_nothing_and_waits_for_room() {
    let mut world = World::new();
    world.deny("old", &["1.0.0.0/8"]);
    world.deny("new", &["2.0.0.0/8", "3.0.0.0/8"]);
    let before = world.entries(ROUTES);
    world.deny("old", &["4.0.0.0/8", "5.0.0.0/8", "6.0.0.0/8"]);
    assert_eq!(world.entries(ROUTES), before);
    world.expect_problems(&[
        "old: TableFull: spec.entries: In.routes is full: its size in the program is 4, and this object needs room for 3 where there is room for 2",
    ]);

    world.deny("new", &["2.0.0.0/8"]);
    world.expect_problems(&[]);
    assert_eq!(world.entries(ROUTES).len(), 4);
}

#[test]
fn a_program_takes_over_only_when_what_is_in_effect_fits_it() {
    let mut world = World::new();
    world.deny("x", &["1.0.0.0/8", "2.0.0.0/8"]);
    world.deny("never-valid", &["oops"]);
    assert_eq!(world.why_unfit(&mut Planner::new(interface())), None);

    let mut smaller = interface();
    smaller.tables[0].size = 1;
    assert!(
        world
            .why_unfit(&mut Planner::new(smaller))
            .unwrap()
            .contains("TableEntry/x: spec.entries: In.routes is full")
    );

    let mut renamed = interface();
    renamed.tables[0].name = "In.paths".into();
    let mut candidate = Planner::new(renamed);
    assert!(
        world.why_unfit(&mut candidate).unwrap().contains("TableEntry/x: spec.table: unknown table `routes`")
    );

    world.apply(TableEntry, "x", "{table: paths, entries: [{action: deny}]}");
    assert_eq!(world.entries(ROUTES).len(), 2);
    assert_eq!(world.why_unfit(&mut candidate), None);

    world.planner = candidate;
    world.replan();
    assert_eq!(world.entries(ROUTES), ["x: _ -> deny"]);
}

#[test]
fn a_kept_version_moves_to_a_new_program() {
    let mut world = World::new();
    world.deny("x", &["1.0.0.0/8"]);
    world.deny("x", &["oops"]);
    let mut candidate = Planner::new(interface());
    assert_eq!(world.why_unfit(&mut candidate), None);

    world.planner = candidate;
    world.replan();
    assert_eq!(world.entries(ROUTES), ["x: 1.0.0.0/8 -> deny"]);
}

#[test]
fn only_what_a_change_concerns_is_resolved_again() {
    let mut world = World::new();
    world.apply(TableEntry, "port", "{table: routes, entries: [{action: send, params: {port: $(port.up)}}]}");
    world.apply(TableEntry, "pods", "{table: routes, entries: [{forEachPod: {matchLabels: {app: web}}, match: {dst: $(pod.ip)}, action: deny}]}");
    world.pods.push(pod("web", 1, true));
    world.deny("plain", &["1.0.0.0/8"]);

    let mut kept = |change: &dyn Fn(&mut World)| {
        let before = world.plan.state.tables[&ROUTES].batches.clone();
        change(&mut world);
        world.replan();
        Vec::from_iter(
            before
                .iter()
                .zip(&world.plan.state.tables[&ROUTES].batches)
                .map(|(a, b)| Arc::ptr_eq(&a.entries, &b.entries)),
        )
    };

    assert_eq!(kept(&|world| world.deny("plain", &["2.0.0.0/8"])), [true, true, false]);
    assert_eq!(kept(&|world| world.pods.push(pod("db", 2, true))), [true, true, true]);
    assert_eq!(kept(&|world| world.pods.push(pod("web", 3, true))), [true, false, true]);
}
