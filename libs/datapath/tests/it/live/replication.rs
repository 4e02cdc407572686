//! Copies, queues and the controller.

use p4k_artifact::ports::{CPU, FLOOD};
use p4k_artifact::state::Replica;
use p4k_artifact::{MulticastId, PortId};
use p4k_datapath::{Features, Mode, Pipeline, Port, Xdp2Tc};

use super::relay::{COPYING, PASS_ON, PLAIN, RelayAction, link, name, relay, send};
use super::rig::{self, MODES, Rig, TIMEOUT, all_ports, desired, shell};

fn multicast(mode: Mode, xdp2tc: Xdp2Tc, ports: &[u32]) -> [(&'static str, Pipeline); 1] {
    let mut pipeline = Pipeline {
        xdp2tc,
        ..relay(&COPYING, mode, &all_ports(), &[(None, None, RelayAction::Copy { group: 7 })])
    };
    let replicas = ports.iter().map(|&port| Replica { port: PortId(port), instance: 0 }).collect();
    pipeline.program.as_mut().unwrap().state.multicast_groups.insert(MulticastId(7), replicas);
    [("one", pipeline)]
}

#[test]
fn a_multicast_group_follows_its_edits_with_every_hand_over() {
    let mut rig = Rig::new();
    let mut ways = vec![(Mode::Tc, Xdp2Tc::Auto), (Mode::Xdp, Xdp2Tc::CpuMap), (Mode::Xdp, Xdp2Tc::Head)];
    if Features::probe().unwrap().xdp_meta {
        ways.push((Mode::Xdp, Xdp2Tc::Meta));
    } else {
        let report = rig.datapath.apply(&desired(&multicast(Mode::Xdp, Xdp2Tc::Meta, &[]))).unwrap();
        assert!(report[&name("one")].failure().unwrap().contains("xdp2tc: Meta"));
    }

    for (mode, xdp2tc) in ways {
        for (ports, pods) in [(&[2, 3, 3][..], &[1, 2, 2][..]), (&[1], &[0]), (&[], &[])] {
            rig.apply(&multicast(mode, xdp2tc, ports));
            assert_eq!(rig.receivers(0, 0, pods.len()), pods, "{mode:?} {xdp2tc:?}");
        }
    }
}

#[test]
fn a_flood_reaches_every_other_port_and_link() {
    let mut rig = Rig::new();
    for mode in MODES {
        let ports = [Port::interface("p0"), Port::interface("p1"), link("far", 1)];
        let far = (
            "far",
            relay(&PLAIN, mode, &[link("hub", 3), Port::interface("p2")], &[(None, None, send(2, 2))]),
        );

        for (count, pods) in [(3, &[1, 2][..]), (2, &[1])] {
            rig.apply(&[
                ("hub", relay(&COPYING, mode, &ports[..count], &[(None, None, send(FLOOD.0, 1))])),
                far.clone(),
            ]);
            assert_eq!(rig.receivers(0, 0, pods.len()), pods, "{mode:?}");
        }
    }
}

#[test]
fn class_of_service_picks_a_class_of_htb() {
    let mut rig = Rig::new();

    let classifier =
        "SEC(\"classifier\") int by_priority(struct __sk_buff *skb) { return 1 << 16 | skb->priority; }";
    std::fs::write("/run/classifier.o", rig::compile_c(classifier)).unwrap();
    shell(
        "tc qdisc add dev p1 root handle 1: htb default 1
         for class in 1 5; do tc class add dev p1 parent 1: classid 1:$class htb rate 1gbit quantum 1500; done
         tc filter add dev p1 parent 1: bpf obj /run/classifier.o sec classifier",
    );

    for (mode, sent) in MODES.into_iter().zip(1..) {
        let rules =
            [(None, Some(1), RelayAction::Queue { port: 2, class_of_service: 5 }), (None, None, send(2, 1))];
        rig.apply(&[("one", relay(&COPYING, mode, &all_ports(), &rules))]);
        assert_eq!([rig.trail(0, 1, 0), rig.trail(0, 1, 1)], [[101], [101]]);
        let statistics = shell("tc -s class show dev p1 classid 1:5");
        assert!(statistics.contains(&format!("bytes {sent} pkt")), "{mode:?}: {statistics}");
    }
}

#[test]
fn the_controller_hears_from_one_program_and_the_next() {
    let mut rig = Rig::new();
    let punter = |build, mode| [("one", relay(build, mode, &all_ports(), &[(None, None, send(CPU.0, 1))]))];
    rig.apply(&punter(&PLAIN, Mode::Tc));
    let mut punts = rig.datapath.punts(&name("one")).unwrap();

    for (build, mode, stamp) in [(&PLAIN, Mode::Tc, 1), (&COPYING, Mode::Xdp, 101)] {
        rig.apply(&punter(build, mode));
        rig.pods[2].send(0, 0);
        let heard = punts.poll(TIMEOUT).unwrap();
        assert_eq!(
            Vec::from_iter(heard.iter().map(|punt| (punt.ingress_port, punt.frame.len(), punt.frame[34]))),
            [(PortId(3), 64, stamp)]
        );
    }
}

#[test]
fn the_controller_sends_into_one_pipeline_and_never_to_the_node() {
    let mut rig = Rig::new();
    let from_cpu = |class, action| (Some(CPU.0), Some(class), action);
    let rules = [from_cpu(0, send(2, 1)), from_cpu(1, send(FLOOD.0, 1)), from_cpu(2, send(PASS_ON, 1))];
    let pipelines = [("one", relay(&COPYING, Mode::Xdp, &all_ports(), &rules))];
    rig.apply(&pipelines);
    let injector = rig.datapath.injector(&name("one")).unwrap();
    rig.apply(&pipelines);

    // Whatever reached the node would now be flooded to the pods.
    shell("ip link set $(ip -o link | grep -oE 'p4k[0-9a-f]{8}') master br0");
    let (capture, is_at_far_end) = rig.datapath.tap("p1").unwrap();

    [2, 0, 1].into_iter().for_each(|class| injector.send(&rig::frame(0, class)).unwrap());
    let classes =
        |pod: usize, count| Vec::from_iter((0..count).map(|_| rig.pods[pod].receive(TIMEOUT).unwrap().class));
    assert_eq!([classes(0, 1), classes(1, 2), classes(2, 1)], [vec![1], vec![0, 1], vec![1]]);

    rig.pods[1].send(0, 9);
    let captured = std::iter::from_fn(|| capture.receive_directed(TIMEOUT).unwrap())
        .filter(|(frame, _)| frame[12] == 0x90);
    let captured: Vec<_> = captured.take(3).map(|(frame, is_outgoing)| (frame[18], is_outgoing)).collect();
    assert_eq!((is_at_far_end, captured), (true, vec![(0, false), (1, false), (9, true)]));
}
