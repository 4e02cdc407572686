//! Pipelines that share an interface, and pipelines that are linked.

use p4k_artifact::ports::FROM_HOST;
use p4k_datapath::{DropReason, Mode, Offloads, Pipeline, Port, Traffic};

use super::relay::{PASS_ON, PLAIN, link, name, relay, send};
use super::rig::{MODES, Rig, all_ports};

#[test]
fn sixteen_pipelines_run_in_the_order_of_their_priorities() {
    let mut rig = Rig::new();
    let names: Vec<_> = (1..=16).map(|stamp| format!("function-{stamp}")).collect();
    for (mode, sign) in [(Mode::Xdp, 1), (Mode::Tc, -1)] {
        let function = |stamp| Pipeline {
            priority: sign * i32::from(stamp),
            ..relay(&PLAIN, mode, &[Port::interface("p0")], &[(None, None, send(PASS_ON, stamp))])
        };
        rig.apply(&Vec::from_iter(names.iter().map(String::as_str).zip((1..).map(function))));

        let mut order: Vec<u8> = (1..=16).collect();
        order.sort_by_key(|&stamp| sign * i32::from(stamp));
        assert_eq!(rig.trail(0, 1, 0), order);
    }
}

#[test]
fn links_carry_frames_between_pipelines_and_can_be_rewired() {
    let mut rig = Rig::new();
    for mode in MODES {
        let back = |exit, stamp| {
            relay(
                &PLAIN,
                mode,
                &[Port::interface(exit), link("front", 2)],
                &[(Some(2), None, send(1, stamp))],
            )
        };

        for (target, pod, stamp) in [("left", 1, 2), ("right", 2, 3)] {
            let front = relay(
                &PLAIN,
                mode,
                &[Port::interface("p0"), link(target, 2)],
                &[(Some(1), None, send(2, 1))],
            );
            rig.apply(&[("front", front), ("left", back("p1", 2)), ("right", back("p2", 3))]);
            assert_eq!(rig.trail(0, pod, 0), [1, stamp]);
        }
    }
}

#[test]
fn a_cycle_of_links_is_cut_and_counted() {
    let mut rig = Rig::new();
    for (mode, cuts) in MODES.into_iter().zip(1..) {
        let ports = [Port::interface("p0"), link("loop", 3), link("loop", 2)];
        rig.apply(&[("loop", relay(&PLAIN, mode, &ports, &[(None, None, send(2, 1))]))]);
        assert!(rig.receivers(0, 0, 0).is_empty());
        assert_eq!(rig.datapath.stats(&name("loop")).unwrap().drops[&DropReason::Loop], cuts);
    }
}

#[test]
fn both_adds_what_the_node_sends_but_not_what_the_pipeline_does() {
    let mut rig = Rig::new();
    for mode in MODES {
        let mut ports = all_ports();
        ports[1] = Port::Interface { name: "p1".into(), traffic: Traffic::Both, offloads: Offloads::Auto };
        let rules = [
            (Some(1), Some(0), send(PASS_ON, 1)),
            (Some(1), Some(1), send(2, 2)),
            (Some(FROM_HOST + 2), None, send(PASS_ON, 3)),
        ];

        rig.apply(&[("guard", relay(&PLAIN, mode, &ports, &rules))]);
        assert_eq!(
            [rig.trail(0, 1, 0), rig.trail(0, 2, 0), rig.trail(0, 1, 1)],
            [vec![1, 3], vec![1], vec![2]]
        );
    }
}
