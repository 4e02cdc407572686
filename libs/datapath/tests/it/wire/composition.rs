//! A batch that is split on its way keeps its place among a port's pipelines.

use std::sync::Arc;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PortId};
use p4k_datapath::{DropReason, Enforcement, Mode, Pipeline, Tier};

use super::frames::GsoBatch;
use super::hosts::{self, B, Hosts, checksum_errors, receive, send_batch, upload};
use super::program::{layers, plain};
use super::rig::{Origin, TwinNodes, stay_on_this_cpu};
use crate::live::relay::both;
use crate::live::rig::{redirect_peer, shell};

/// Passes frames on, but drops those of 500 to 599 bytes, such as the last segment of some batches.
/// It lets through TCP on its way into port 9, since the sender would retransmit that segment for ever.
fn firewall(splits: bool) -> Arc<Artifact> {
    let write = if splits { "lengths.write(0, lengths.read(0) + meta.length);" } else { "" };
    plain(
        "Register<bit<32>, bit<32>>(16) lengths;",
        &format!(
            "send_to_port(ostd, P4K_PORT_PASS_ON); {write}
             if (meta.length >= 500 && meta.length < 600 && (hdr.udp.isValid() || port != P4K_FROM_HOST + 9)) {{ ingress_drop(ostd); }}"
        ),
    )
}

#[test]
fn a_second_pipeline_meets_each_wire_frame_once() {
    let mut rig = TwinNodes::new();
    stay_on_this_cpu();
    let senders = ["", "if (hdr.payload.value == 1) { ingress_drop(ostd); }"].map(|it| layers(it, ""));
    let udp = |payload_bytes| GsoBatch { tcp_flags: None, payload_bytes, ..GsoBatch::tcp() };
    let roles = [
        (Tier::Tenant, Enforcement::Enforce),
        (Tier::Platform, Enforcement::Enforce),
        (Tier::Platform, Enforcement::Audit),
    ];

    for (splits, firewall) in [false, true].map(|splits| (splits, firewall(splits))) {
        for (sender, (tier, enforcement)) in senders.iter().flat_map(|it| roles.map(|role| (it, role))) {
            let context = format!("{tier:?}, {enforcement:?}, splits: {splits}");
            let second =
                Pipeline { tier, enforcement, ..Pipeline::new(firewall.clone(), PipelineState::default()) };
            let names = rig.load_with(sender, Some(second));

            for batch in
                [GsoBatch::tcp(), GsoBatch { payload_bytes: 2500, ..GsoBatch::tcp() }, udp(4300), udp(2500)]
            {
                for from in Origin::ALL {
                    rig.compare(from, &batch, &context);
                }
            }
            rig.compare_state(&context);

            let [of_batches, of_frames] =
                names.map(|name| (rig.datapath.stats(&name).unwrap(), rig.datapath.audit(&name).unwrap()));
            assert_eq!(of_batches, of_frames, "{context}");
            let (stats, audit) = of_frames;
            assert!(stats.packets > 0, "{context}");
            assert_eq!(audit.dropped > 0, enforcement == Enforcement::Audit, "{context}");
        }
    }
}

#[test]
fn batches_that_are_redirected_into_a_pod_meet_its_firewall() {
    for splits in [false, true] {
        let mut hosts = Hosts::new();
        shell("ip link add br0 up type bridge; ip link set a0 master br0; ip link set b0 master br0");
        redirect_peer("a0", "b0");
        let ports = [(PortId(9), both("b0"))].into();
        hosts.run(Pipeline { ports, ..hosts::pipeline(&firewall(splits), Mode::Tc, &[]) });

        upload(&hosts.a, &hosts.b, B);
        let (client, server) = hosts.udp();
        let datagrams = [vec![1; 1000], vec![2; 1000], vec![3; 500]];
        send_batch(&client, &datagrams);
        client.send(b"end").unwrap();

        assert_eq!([(); 3].map(|()| receive(&server).len()), [1000, 1000, 3], "splits: {splits}");
        assert_eq!(
            (hosts.drops(DropReason::Program), checksum_errors(Some("b"))),
            (1, 0),
            "splits: {splits}"
        );
    }
}
