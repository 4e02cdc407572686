//! Interfaces that come and go, refuse XDP, or have their offloads changed.

use std::sync::Arc;

use p4k_artifact::{Artifact, PortId, Traits};
use p4k_datapath::{DropReason, Mode, Offloads, Port, PortStatus, Traffic};

use super::relay::{PLAIN, name, relay, send};
use super::rig::{MODES, Rig, all_ports, desired, restart, shell};

fn port(offloads: Offloads) -> [Port; 1] {
    [Port::Interface { name: "p0".into(), traffic: Traffic::Both, offloads }]
}

/// Whether pod 0 has checksum offload, segmentation offload and GRO.
fn pod_offloads() -> [bool; 3] {
    let features = shell("ip netns exec pod0 ethtool -k eth0");
    ["tx-checksumming", "tcp-segmentation-offload", "generic-receive-offload"]
        .map(|name| features.contains(&format!("{name}: on")))
}

#[test]
fn an_interface_that_is_recreated_is_attached_again() {
    for (mode, clsact) in [(Mode::Tc, false), (Mode::Xdp, false), (Mode::Tc, true)] {
        let mut rig = Rig::new();
        if clsact {
            rig.datapath.use_clsact();
        }

        let swap = [(
            "swap",
            relay(&PLAIN, mode, &all_ports(), &[(Some(1), None, send(2, 1)), (Some(2), None, send(1, 2))]),
        )];
        rig.apply(&swap);

        shell("ip link del p1");
        let report = rig.datapath.apply(&desired(&swap)).unwrap();
        assert_eq!(report[&name("swap")].ports[&PortId(2)], PortStatus::Down);

        rig.replug(1);
        assert!(rig.receivers(0, 0, 0).is_empty());
        assert_eq!(rig.datapath.stats(&name("swap")).unwrap().drops[&DropReason::NoPort], 1);

        rig.apply(&swap);
        assert_eq!([rig.trail(0, 1, 0), rig.trail(1, 0, 0)], [[1], [2]]);
    }
}

#[test]
fn a_pod_keeps_its_pipeline_whatever_it_calls_its_interface() {
    let mut rig = Rig::new();
    let one = [("one", relay(&PLAIN, Mode::Tc, &all_ports(), &[(None, None, send(2, 1))]))];
    rig.apply(&one);

    shell(r#"ip -n pod0 link set eth0 alias "$(printf '\377')""#);
    rig.datapath.recheck();
    rig.apply(&one);
    assert_eq!(rig.trail(0, 1, 0), [1]);
}

#[test]
fn a_veth_that_cannot_take_xdp_puts_those_that_reach_it_in_tc() {
    let mut rig = Rig::new();
    // XDP wants as many receive queues as the peer has for sending.
    shell("ip netns exec pod1 ethtool -L eth0 tx 2");
    let pipeline = relay(&PLAIN, Mode::Xdp, &all_ports(), &[(None, None, send(2, 1))]);
    let report = rig.datapath.apply(&desired(&[("one", pipeline)])).unwrap();

    for status in report[&name("one")].ports.values() {
        assert!(
            matches!(status, PortStatus::Tc { why_not_xdp: Some(why) } if why.starts_with("p1: ")),
            "{status:?}"
        );
    }
    assert_eq!((rig.trail(0, 1, 0), pod_offloads()), (vec![1], [true, true, false]));
}

#[test]
fn offloads_change_only_where_needed_and_come_back_as_they_were() {
    let mut rig = Rig::new();
    shell("ip netns exec pod0 ethtool -K eth0 tx-tcp6-segmentation off");
    let before = rig.footprint();
    let breaking = Arc::new(Artifact {
        traits: Traits { breaks_offloads: true, ..PLAIN.traits },
        ..Artifact::clone(&PLAIN)
    });

    let cases = [
        (&*PLAIN, Mode::Tc, Offloads::Auto, [true, true, false]),
        (&*PLAIN, Mode::Tc, Offloads::Disable, [false, false, false]),
        (&*PLAIN, Mode::Xdp, Offloads::Auto, [false, false, true]),
        (&breaking, Mode::Tc, Offloads::Keep, [true, true, false]),
        (&breaking, Mode::Tc, Offloads::Auto, [true, true, false]),
        (&breaking, Mode::Tc, Offloads::Disable, [false, false, false]),
    ];

    for (build, mode, offloads, expected) in cases {
        rig.apply(&[("one", relay(build, mode, &port(offloads), &[]))]);
        assert_eq!(pod_offloads(), expected, "{mode:?} {offloads:?}");
        let sends_single_segments = shell("ip -d link show p0").contains("gso_max_segs 1 ");
        assert_eq!(sends_single_segments, mode == Mode::Tc && !expected[0]);
        restart(&mut rig);
    }

    rig.apply(&[]);
    assert_eq!(rig.footprint(), before);
}

#[test]
fn a_pipeline_can_be_removed_after_its_pods_have_gone() {
    for mode in MODES {
        let mut rig = Rig::new();
        rig.apply(&[("one", relay(&PLAIN, mode, &all_ports(), &[]))]);

        rig.pods.clear();
        (0..3).for_each(|pod| rig.sandbox.release(&format!("pod{pod}")).unwrap());
        rig.apply(&[]);
        assert_eq!(shell("ls /sys/fs/bpf/p4k"), "");
    }
}
