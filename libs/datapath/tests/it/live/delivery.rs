//! However a frame is delivered to a port, it meets that port's pipelines once each.

use p4k_artifact::ports::{FLOOD, FROM_HOST};
use p4k_artifact::state::Replica;
use p4k_artifact::{MulticastId, PortId};
use p4k_datapath::{DropReason, Mode, Pipeline, Port};

use super::relay::{COPYING, PASS_ON, PLAIN, RelayAction, both, link, name, relay, send};
use super::rig::{MODES, Rig, redirect_peer, shell};

/// The classes of probe that the firewall passes and drops.
const OPEN: u8 = 0;
const CLOSED: u8 = 1;
/// The stamp that the firewall adds to a probe's trail.
const CHECKED: u8 = 50;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Delivery {
    Stack,
    Send,
    Link,
    Multicast,
    Flood,
    /// Another program's `bpf_redirect_peer`.
    Redirect,
}

/// Guards pod 1.
fn firewall(mode: Mode) -> Pipeline {
    let rules =
        [(Some(FROM_HOST + 1), Some(OPEN), send(PASS_ON, CHECKED)), (Some(1), None, send(PASS_ON, 51))];
    relay(&PLAIN, mode, &[both("p1")], &rules)
}

/// The pipelines that take pod 0's frames to pod 1, and the stamps that they leave.
fn senders(way: Delivery, mode: Mode) -> (Vec<(&'static str, Pipeline)>, Vec<u8>) {
    let ports = [both("p0"), both("p1")];
    // It drops its own frames if it meets them again at pod 1.
    let sender = |build, ports: &[Port], action| relay(build, mode, ports, &[(Some(1), None, action)]);

    match way {
        Delivery::Stack | Delivery::Redirect => (vec![], vec![]),
        Delivery::Send => (vec![("sender", sender(&PLAIN, &ports, send(2, 1)))], vec![1]),
        Delivery::Flood => (vec![("sender", sender(&COPYING, &ports, send(FLOOD.0, 1)))], vec![101]),
        Delivery::Multicast => {
            let mut pipeline = sender(&COPYING, &ports, RelayAction::Copy { group: 7 });
            let replicas = vec![Replica { port: PortId(2), instance: 0 }];
            pipeline.program.as_mut().unwrap().state.multicast_groups.insert(MulticastId(7), replicas);
            (vec![("sender", pipeline)], vec![])
        }
        Delivery::Link => {
            let near = sender(&PLAIN, &[both("p0"), link("far", 1), both("p1")], send(2, 1));
            let far = sender(&PLAIN, &[link("sender", 2), both("p1")], send(2, 2));
            (vec![("sender", near), ("far", far)], vec![1, 2])
        }
    }
}

/// Sends a closed probe and then an open one. Checks that pod 1 receives only the open one, with this trail.
#[track_caller]
fn assert_filtered(rig: &Rig, trail: &[u8], cell: &str) {
    let seen = || rig.datapath.stats(&name("firewall")).unwrap().drops[&DropReason::Program];
    let dropped_before = seen();

    assert_eq!(rig.arrivals(0, CLOSED, 0, 1), [[0; 0]; 0], "{cell}");
    assert_eq!(rig.arrivals(0, OPEN, 1, 1), [trail], "{cell}");
    assert_eq!(seen(), dropped_before + 1, "{cell}");
}

fn matrix(mut rig: Rig) {
    for way in [
        Delivery::Stack,
        Delivery::Send,
        Delivery::Link,
        Delivery::Multicast,
        Delivery::Flood,
        Delivery::Redirect,
    ] {
        if way == Delivery::Redirect {
            redirect_peer("p0", "p1");
        }

        for sender_mode in MODES {
            for firewall_mode in MODES {
                let (mut pipelines, mut trail) = senders(way, sender_mode);
                pipelines.push(("firewall", firewall(firewall_mode)));
                trail.push(CHECKED);

                rig.apply_in_any_mode(&pipelines);
                assert_filtered(
                    &rig,
                    &trail,
                    &format!("{way:?} in {sender_mode:?}, firewall in {firewall_mode:?}"),
                );
            }
        }
    }
}

#[test]
fn every_way_of_delivery_meets_the_firewall_once() {
    matrix(Rig::new());
}

#[test]
fn every_way_of_delivery_meets_the_firewall_once_with_clsact() {
    let mut rig = Rig::new();
    rig.datapath.use_clsact();
    matrix(rig);
}

#[test]
fn a_sender_alone_on_a_port_sees_redirected_frames_but_not_its_own() {
    for mode in MODES {
        let mut rig = Rig::new();
        redirect_peer("p2", "p1");
        let rules = [(Some(1), None, send(2, 1)), (Some(FROM_HOST + 2), Some(OPEN), send(PASS_ON, CHECKED))];
        rig.apply(&[("guard", relay(&PLAIN, mode, &[both("p0"), both("p1")], &rules))]);

        assert_eq!(rig.arrivals(0, OPEN, 1, 1), [[1]], "{mode:?}");
        assert_eq!(rig.arrivals(2, OPEN, 1, 1), [[CHECKED]], "{mode:?}");
        assert!(rig.arrivals(2, CLOSED, 0, 1).is_empty(), "{mode:?}");
    }
}

#[test]
fn sending_to_the_port_where_a_frame_arrives_skips_none_of_its_pipelines() {
    let mut rig = Rig::new();
    let sender = relay(&PLAIN, Mode::Tc, &[both("p1")], &[(None, None, send(1, 1))]);
    let firewall = Pipeline { priority: sender.priority + 1, ..firewall(Mode::Tc) };
    rig.apply(&[("sender", sender), ("firewall", firewall)]);

    assert_filtered(&rig, &[1, CHECKED], "through the bridge");
    redirect_peer("p0", "p1");
    assert_filtered(&rig, &[1, CHECKED], "redirected");
}

#[test]
fn two_pipelines_cannot_send_a_frame_to_and_fro() {
    let mut rig = Rig::new();
    shell("ip link set p2 nomaster");
    let ports = [both("p1"), both("p2")];
    let to_second = relay(&PLAIN, Mode::Tc, &ports, &[(None, None, send(2, 1))]);
    let to_first = relay(&PLAIN, Mode::Tc, &ports, &[(None, None, send(1, 2))]);
    rig.apply(&[("a", to_second), ("b", to_first)]);

    assert_eq!(rig.arrivals(0, OPEN, 1, 1), [[1, 2]]);
}

#[test]
fn nothing_is_left_inside_a_pod() {
    for uses_clsact in [false, true] {
        let mut rig = Rig::new();
        if uses_clsact {
            rig.datapath.use_clsact();
        }

        let inside = || {
            shell(
                "ip netns exec pod1 sh -c 'tc qdisc; tc filter show dev eth0 ingress'; find /sys/fs/bpf -name pod",
            )
        };
        let before = inside();

        rig.apply(&[("firewall", firewall(Mode::Tc))]);
        assert_ne!(inside(), before);
        rig.apply(&[]);
        assert_eq!(inside(), before);
    }
}
