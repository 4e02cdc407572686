//! Other people's programs on our interfaces.

use std::fs;
use std::os::fd::{AsFd, AsRawFd};

use libbpf_rs::{ObjectBuilder, libbpf_sys};
use p4k_artifact::PortId;
use p4k_datapath::{Datapath, Features, Mode, Port, PortStatus};

use super::relay::{PASS_ON, PLAIN, name, relay, send};
use super::rig::{MODES, Rig, compile_c, desired, say_not_run, shell};

/// In TC it stamps a probe with 77 and ends the chain, as Cilium's programs do. In XDP it passes all.
const NEIGHBOUR: &str = r#"
SEC("tc") int stamp(struct __sk_buff *skb)
{
    u8 trail[16];
    if (!bpf_skb_load_bytes(skb, 20, trail, 15)) {
        trail[15] = 77;
        bpf_skb_store_bytes(skb, 19, trail, 16, 0);
    }
    return 0;
}
SEC("xdp") int pass(struct xdp_md *xdp) { return XDP_PASS; }
"#;

fn with_neighbour(attach: &str) -> Rig {
    let rig = Rig::new();
    fs::write("/run/neighbour.o", compile_c(NEIGHBOUR)).unwrap();
    shell(attach);
    rig
}

fn stamper(mode: Mode, stamp: u8) -> [(&'static str, p4k_datapath::Pipeline); 1] {
    [("one", relay(&PLAIN, mode, &[Port::interface("p0")], &[(None, None, send(PASS_ON, stamp))]))]
}

#[test]
fn we_run_before_a_tc_filter_and_leave_it_in_place() {
    for clsact in [false, true] {
        let mut rig = with_neighbour(
            "tc qdisc add dev p0 clsact; tc filter add dev p0 ingress prio 1 bpf da obj /run/neighbour.o sec tc",
        );
        if clsact {
            rig.datapath.use_clsact();
        }

        rig.apply(&stamper(Mode::Tc, 1));
        assert_eq!(rig.trail(0, 1, 0), [1, 77]);

        rig.apply(&[]);
        assert_eq!(rig.trail(0, 1, 0), [77]);
    }
}

#[test]
fn our_qdisc_stays_while_another_filter_uses_it() {
    let mut rig = with_neighbour("true");
    rig.datapath.use_clsact();
    rig.apply(&stamper(Mode::Tc, 1));
    shell("tc filter add dev p0 ingress bpf da obj /run/neighbour.o sec tc");
    rig.apply(&[]);
    assert_eq!(rig.trail(0, 1, 0), [77]);
}

#[test]
fn another_xdp_program_keeps_its_place_and_we_take_it_once_it_is_free() {
    let mut rig = with_neighbour("ip link set p0 xdpdrv obj /run/neighbour.o sec xdp");
    let report = rig.datapath.apply(&desired(&stamper(Mode::Xdp, 1))).unwrap();
    let why_not_xdp = Some("p0: it has another XDP program".into());
    assert_eq!(report[&name("one")].ports[&PortId(1)], PortStatus::Tc { why_not_xdp });
    assert_eq!(rig.trail(0, 1, 0), [1]);

    shell("ip link show p0 | grep -q xdp; ip link set p0 xdpdrv off");
    rig.apply(&stamper(Mode::Xdp, 1));
}

#[test]
fn two_running_datapaths_share_an_interface() {
    let mut rig = Rig::new();
    rig.apply(&stamper(Mode::Tc, 1));

    let mut other = Datapath::ephemeral().unwrap();
    other.apply(&desired(&stamper(Mode::Tc, 2))).unwrap();
    let mut stamps = rig.trail(0, 1, 0);
    stamps.sort();
    assert_eq!(stamps, [1, 2]);

    drop(other);
    assert_eq!(rig.trail(0, 1, 0), [1]);
}

/// Does what the agent does when it finds drift.
fn repair(rig: &mut Rig, pipelines: &[(&str, p4k_datapath::Pipeline)]) {
    rig.apply(pipelines);
    assert!(!rig.datapath.has_drifted().unwrap());
}

#[test]
fn a_filter_that_gets_ahead_of_ours_is_overtaken_again() {
    let mut rig = with_neighbour("true");
    rig.datapath.use_clsact();
    rig.apply(&stamper(Mode::Tc, 1));

    for _ in 0..2 {
        shell("tc filter add dev p0 ingress prio 1 bpf da obj /run/neighbour.o sec tc");
        assert_eq!(rig.trail(0, 1, 0), [77]);

        repair(&mut rig, &stamper(Mode::Tc, 1));
        assert_eq!(rig.trail(0, 1, 0), [1, 77]);
    }
}

#[test]
fn a_filter_that_cannot_be_overtaken_fails_the_port() {
    let mut rig = with_neighbour(
        "tc qdisc add dev p0 clsact; tc filter add dev p0 ingress prio 1 protocol ip bpf da obj /run/neighbour.o sec tc",
    );
    rig.datapath.use_clsact();
    let report = rig.datapath.apply(&desired(&stamper(Mode::Tc, 1))).unwrap();
    assert!(report[&name("one")].failure().unwrap().contains("another TC filter runs first"));

    shell("tc filter delete dev p0 ingress prio 1");
    rig.apply(&stamper(Mode::Tc, 1));
}

#[test]
fn a_deleted_filter_comes_back() {
    let mut rig = Rig::new();
    rig.datapath.use_clsact();
    rig.apply(&stamper(Mode::Tc, 1));

    shell("tc qdisc delete dev p0 clsact");
    assert_eq!(rig.trail(0, 1, 0), [0; 0]);
    repair(&mut rig, &stamper(Mode::Tc, 1));
    assert_eq!(rig.trail(0, 1, 0), [1]);
}

#[test]
fn a_detached_link_comes_back() {
    let mut rig = Rig::new();
    let has_tcx = Features::probe().unwrap().tcx;

    for mode in MODES.into_iter().filter(|&mode| mode == Mode::Xdp || has_tcx) {
        rig.apply(&stamper(mode, 1));
        assert!(!rig.datapath.has_drifted().unwrap());

        shell(
            "for link in $(find /sys/fs/bpf -path '*/interfaces/*' -type f); do bpftool link detach pinned $link; done",
        );
        assert_eq!(rig.trail(0, 1, 0), [0; 0]);
        assert!(rig.datapath.has_drifted().unwrap());

        repair(&mut rig, &stamper(mode, 1));
        assert_eq!(rig.trail(0, 1, 0), [1]);
    }
}

#[test]
fn a_tcx_program_that_gets_ahead_of_ours_is_overtaken_again() {
    if !Features::probe().unwrap().tcx {
        return say_not_run("this kernel has no tcx");
    }

    let mut rig = with_neighbour("true");
    rig.apply(&stamper(Mode::Tc, 1));

    let object = ObjectBuilder::default().open_file("/run/neighbour.o").unwrap().load().unwrap();
    let program = object.progs().find(|program| program.name() == "stamp").unwrap();
    let interface = nix::net::if_::if_nametoindex("p0").unwrap();
    let options = libbpf_sys::bpf_prog_attach_opts {
        sz: size_of::<libbpf_sys::bpf_prog_attach_opts>() as _,
        flags: libbpf_sys::BPF_F_BEFORE,
        ..Default::default()
    };
    // SAFETY: `options` outlives the call, and gives its own size.
    let status = unsafe {
        libbpf_sys::bpf_prog_attach_opts(
            program.as_fd().as_raw_fd(),
            interface as i32,
            libbpf_sys::BPF_TCX_INGRESS,
            &options,
        )
    };

    assert_eq!(status, 0);
    assert_eq!(rig.trail(0, 1, 0), [77]);
    assert!(rig.datapath.has_drifted().unwrap());

    repair(&mut rig, &stamper(Mode::Tc, 1));
    assert_eq!(rig.trail(0, 1, 0), [1, 77]);
}
