//! What is pinned: adoption, refusals, and leaving nothing behind.

use std::sync::Arc;

use p4k_artifact::{Artifact, Interface, Traits};
use p4k_datapath::{Datapath, Error, Mode, Pipeline, Port, verify};

use super::relay::{COPYING, PASS_ON, PLAIN, name, relay, send};
use super::rig::{MODES, Rig, all_ports, compile_c, desired, restart, shell};

fn forwarder(mode: Mode, stamp: u8) -> Pipeline {
    relay(&COPYING, mode, &all_ports(), &[(None, None, send(2, stamp))])
}

/// Reads a frame without checking its length.
fn unverifiable() -> Arc<Artifact> {
    let source = "#include <p4k/verdict.h>
        P4K_ARRAY(u64, p4k_s0, 1);
        SEC(\"tc\") int p4k_tc(struct __sk_buff *skb) { return *(u8 *)(long)skb->data; }";
    let object = compile_c(source);
    Arc::new(Artifact {
        interface: Interface::default(),
        traits: Traits::default(),
        ir: String::new(),
        object,
    })
}

#[test]
fn a_restart_adopts_what_runs_and_deletion_leaves_nothing() {
    for (mode, clsact) in [(Mode::Xdp, false), (Mode::Tc, false), (Mode::Xdp, true)] {
        let mut rig = Rig::new();
        let before = rig.footprint();
        if clsact {
            rig.datapath.use_clsact();
        }

        rig.apply(&[("one", forwarder(mode, 1))]);
        let running = rig.footprint();
        assert_eq!(running.contains("clsact"), clsact || !p4k_datapath::Features::probe().unwrap().tcx);

        restart(&mut rig);
        rig.apply(&[("one", forwarder(mode, 1))]);
        assert_eq!(rig.footprint(), running);
        assert_eq!(rig.trail(0, 1, 0), [101]);

        restart(&mut rig);
        rig.apply(&[]);
        assert_eq!(rig.footprint(), before);
        assert!(rig.trail(0, 1, 0).is_empty());
    }
}

#[test]
fn an_earlier_releases_hooks_are_replaced_in_place() {
    for (mode, clsact) in [(Mode::Xdp, false), (Mode::Tc, true)] {
        let mut rig = Rig::new();
        if clsact {
            rig.datapath.use_clsact();
        }

        rig.apply(&[("one", forwarder(mode, 1))]);
        let hooks = || shell("ip link show p0; tc filter show dev p0 ingress");
        let before = hooks();

        shell(
            "for build in /sys/fs/bpf/p4k/node/interfaces/*/build-*; do mv $build ${build%-*}-earlier; done",
        );
        restart(&mut rig);
        rig.apply(&[("one", forwarder(mode, 1))]);

        assert_ne!(hooks(), before);
        assert_eq!(
            (rig.trail(0, 1, 0), shell("find /sys/fs/bpf -name build-earlier")),
            (vec![101], String::new())
        );
    }
}

#[test]
fn a_restart_between_loading_and_switching_converges() {
    let mut rig = Rig::new();
    rig.apply(&[("one", relay(&PLAIN, Mode::Tc, &all_ports(), &[(None, None, send(2, 1))]))]);
    assert!(rig.datapath.load(&desired(&[("one", forwarder(Mode::Tc, 2))])).unwrap().is_empty());

    restart(&mut rig);
    assert_eq!(rig.trail(0, 1, 0), [1]);

    rig.apply(&[("one", forwarder(Mode::Tc, 2))]);
    assert_eq!(rig.trail(0, 1, 0), [102]);
    assert_eq!(shell("ls /sys/fs/bpf/p4k/node/programs").lines().count(), 1);
}

#[test]
fn a_rejected_program_leaves_the_old_one_running() {
    let mut rig = Rig::new();
    rig.apply(&[("one", forwarder(Mode::Tc, 1))]);
    let before = rig.footprint();

    let bad = unverifiable();
    let pipeline =
        Pipeline { ports: forwarder(Mode::Tc, 1).ports, ..Pipeline::new(bad.clone(), Default::default()) };
    let report = rig.datapath.apply(&desired(&[("one", pipeline)])).unwrap();

    let Some(Error::Rejected { summary, log, .. }) = report[&name("one")].program_error.as_deref() else {
        panic!("{report:?}")
    };
    assert!(summary.starts_with("invalid access to packet") && log.contains("0: "), "{summary}\n{log}");
    assert_eq!((rig.trail(0, 1, 0), rig.footprint()), (vec![101], before));

    assert!(matches!(verify(&bad), Err(Error::Rejected { .. })));
    verify(&COPYING).unwrap();
}

#[test]
fn hooks_whose_pins_were_hidden_are_replaced_not_doubled() {
    for mode in MODES {
        let mut rig = Rig::new();
        let stamper = |stamp| {
            [("one", relay(&PLAIN, mode, &[Port::interface("p0")], &[(None, None, send(PASS_ON, stamp))]))]
        };
        rig.apply(&stamper(1));

        shell("mount -t bpf bpf /sys/fs/bpf");
        restart(&mut rig);
        rig.apply(&stamper(2));
        assert_eq!(rig.trail(0, 1, 0), [2]);
    }
}

#[test]
fn pins_of_a_newer_format_are_refused_and_keep_running() {
    let mut rig = Rig::new();
    rig.apply(&[("one", forwarder(Mode::Tc, 1))]);
    assert!(matches!(Datapath::open(&rig.sandbox.pin_folder()), Err(Error::InUse(_))));

    rig.datapath.write_note("format", Some(&serde_json::json!({"version": 99}))).unwrap();
    shell("cd /sys/fs/bpf; mkdir newer; mv p4k/node newer; mv p4k/notes/format newer/node");
    assert!(matches!(Datapath::open("/sys/fs/bpf/newer".as_ref()), Err(Error::TooNew { found: 99, .. })));
    assert_eq!(rig.trail(0, 1, 0), [101]);
}
