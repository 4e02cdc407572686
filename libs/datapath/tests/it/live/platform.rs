//! The platform's pipelines run last on frames that leave a pod, and first on those that arrive.

use p4k_artifact::ports::{FLOOD, FROM_HOST};
use p4k_datapath::{Mode, Pipeline, Port, Tier};

use super::relay::{COPYING, PASS_ON, PLAIN, Rule, both, link, relay, send};
use super::rig::{MODES, Rig};

/// Classes of probe.
const OPEN: u8 = 0;
const MAY_NOT_LEAVE: u8 = 1;
const MAY_NOT_ARRIVE: u8 = 2;

/// The platform's stamps.
const LEFT: u8 = 60;
const ARRIVED: u8 = 61;

fn platform(mode: Mode) -> Pipeline {
    let leaving = |class| (Some(1), Some(class), send(PASS_ON, LEFT));
    let arriving = |class| (Some(FROM_HOST + 2), Some(class), send(PASS_ON, ARRIVED));
    let rules = [leaving(OPEN), leaving(MAY_NOT_ARRIVE), arriving(OPEN), arriving(MAY_NOT_LEAVE)];

    // No priority puts a tenant's pipeline on the other side of it.
    Pipeline { tier: Tier::Platform, priority: 0, ..relay(&PLAIN, mode, &[both("p0"), both("p1")], &rules) }
}

#[track_caller]
fn assert_enforced(rig: &Rig, trail: &[u8], case: &str) {
    for class in [MAY_NOT_LEAVE, MAY_NOT_ARRIVE] {
        assert!(rig.arrivals(0, class, 0, 1).is_empty(), "{case}, class {class}");
    }
    assert_eq!(rig.arrivals(0, OPEN, 1, 1), [trail], "{case}");
}

#[test]
fn a_tenant_neither_skips_the_platform_nor_edits_behind_it() {
    let mut rig = Rig::new();

    for mode in MODES {
        for priority in [-1000, 1000] {
            let tenant = |build, ports: &[Port], action| {
                let rules: [Rule; 2] = [(Some(1), None, action), (None, None, send(PASS_ON, 9))];
                Pipeline { priority, ..relay(build, mode, ports, &rules) }
            };
            let ports = [both("p0"), both("p1")];
            let linked = [both("p0"), link("far", 1)];
            let far = |action| ("far", tenant(&PLAIN, &[link("near", 2), both("p1")], action));

            let cases: [(_, Vec<_>, &[u8]); 5] = [
                (
                    "passing on",
                    vec![("near", tenant(&PLAIN, &ports, send(PASS_ON, 1)))],
                    &[1, LEFT, ARRIVED, 9],
                ),
                ("sending", vec![("near", tenant(&PLAIN, &ports, send(2, 1)))], &[1, LEFT, ARRIVED]),
                (
                    "flooding",
                    vec![("near", tenant(&COPYING, &ports, send(FLOOD.0, 1)))],
                    &[101, LEFT, ARRIVED],
                ),
                (
                    "sending behind a link",
                    vec![("near", tenant(&PLAIN, &linked, send(2, 1))), far(send(2, 2))],
                    &[1, 2, LEFT, ARRIVED],
                ),
                (
                    "passing on behind a link",
                    vec![("near", tenant(&PLAIN, &linked, send(2, 1))), far(send(PASS_ON, 2))],
                    &[1, 2, LEFT, ARRIVED, 9],
                ),
            ];

            for (case, mut pipelines, trail) in cases {
                pipelines.push(("platform", platform(mode)));
                rig.apply_in_any_mode(&pipelines);
                assert_enforced(&rig, trail, &format!("{case} in {mode:?} at priority {priority}"));
            }
        }
    }
}

#[test]
fn what_a_tenant_diverts_on_arrival_leaves_and_arrives_anew() {
    let mut rig = Rig::new();
    let rules = [(Some(FROM_HOST + 1), None, send(2, 1)), (None, None, send(PASS_ON, 9))];
    let tenant = relay(&PLAIN, Mode::Tc, &[both("p0"), Port::interface("p1")], &rules);

    let mut rules = vec![(Some(FROM_HOST + 1), None, send(PASS_ON, 62))];
    rules.extend([OPEN, MAY_NOT_ARRIVE].map(|class| (Some(1), Some(class), send(PASS_ON, LEFT))));
    rules.extend(
        [OPEN, MAY_NOT_LEAVE].map(|class| (Some(FROM_HOST + 2), Some(class), send(PASS_ON, ARRIVED))),
    );
    let platform =
        Pipeline { tier: Tier::Platform, ..relay(&PLAIN, Mode::Tc, &[both("p0"), both("p1")], &rules) };

    super::rig::shell("ip link set p1 nomaster");
    rig.apply(&[("tenant", tenant), ("platform", platform)]);

    assert!(rig.arrivals(2, MAY_NOT_LEAVE, 0, 1).is_empty());
    assert!(rig.arrivals(2, MAY_NOT_ARRIVE, 0, 1).is_empty());
    assert_eq!(rig.arrivals(2, OPEN, 1, 1), [[62, 1, LEFT, ARRIVED]]);
}
