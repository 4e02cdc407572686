//! What a program needs of its interfaces: their filters, packet types, MTUs and offloads.

use std::net::Ipv4Addr;
use std::sync::Arc;

use p4k_artifact::{Artifact, PortId};
use p4k_datapath::{Desired, DropReason, Features, Mode, Offloads, Port, PortStatus, Traffic};

use super::hosts::{self, B, Hosts, between, pipeline, receive, send_batch, upload};
use super::program::{layers, plain};
use super::sockets::wait_until;
use crate::live::rig::{MODES, shell};

fn promiscuity(interface: &str) -> String {
    shell(&format!("ip -d link show {interface} | grep -o 'promiscuity [0-9]*'")).trim().to_owned()
}

fn is_xdp(status: &PortStatus) -> bool {
    *status == PortStatus::Xdp
}

/// A bridge device filters by address as a NIC does.
#[test]
fn a_port_that_forwards_is_promiscuous_for_as_long_as_it_does() {
    let mut hosts = Hosts::new();
    shell("ip link add br0 up type bridge; ip link set a0 master br0");
    let ports = [(1, "br0"), (2, "b0")];

    hosts.run(pipeline(&plain("", ""), Mode::Tc, &ports));
    upload(&hosts.a, &hosts.b, B);
    assert_eq!(promiscuity("br0"), "promiscuity 1");

    hosts.run(pipeline(&plain("", "send_to_port(ostd, P4K_PORT_PASS_ON);"), Mode::Tc, &ports));
    assert_eq!(promiscuity("br0"), "promiscuity 0");

    shell("ip link set br0 promisc on");
    hosts.run(pipeline(&plain("", ""), Mode::Tc, &ports));
    hosts.datapath.clear().unwrap();
    assert_eq!(promiscuity("br0"), "promiscuity 1");
}

#[test]
fn a_frame_that_is_given_the_nodes_address_is_the_nodes() {
    let mut hosts = Hosts::new();
    shell(
        "ip link set a0 address 02:00:00:00:00:03; ip address add 10.9.0.3/24 dev a0
         ip -n a neighbour add 10.9.0.3 lladdr 02:00:00:00:00:77 dev eth0",
    );
    let artifact = plain("", "hdr.ethernet.dst = 0x020000000003;");
    let server = hosts::udp_server();
    let client = hosts::udp_client(&hosts.a, Ipv4Addr::new(10, 9, 0, 3), &server);

    for mode in MODES {
        assert_eq!(is_xdp(&hosts.run(pipeline(&artifact, mode, &[(3, "a0")]))), mode == Mode::Xdp);
        client.send(b"for the node").unwrap();
        assert_eq!(receive(&server), b"for the node");
    }
}

#[test]
fn frames_above_the_mtu_are_counted_one_by_one() {
    let artifact = plain("", "");
    let mut hosts = Hosts::new();
    shell("ip link set b0 mtu 1000");
    let (client, server) = hosts.udp();

    for (round, mode) in (1..).zip(MODES) {
        hosts.run(between(&artifact, mode));
        client.send(&[1; 972]).unwrap();
        assert_eq!(receive(&server), [1; 972]);

        client.send(&[2; 973]).unwrap();
        send_batch(&client, &[vec![3; 973], vec![3; 973], vec![4; 10]]);
        assert_eq!(receive(&server), [4; 10]);
        assert_eq!(hosts.drops(DropReason::Mtu), 3 * round);
    }
}

#[test]
fn a_frame_that_grows_past_the_mtu_on_its_way_out_is_counted() {
    let mut hosts = Hosts::new();
    shell("ip address add 10.9.0.3/24 dev a0; ip neighbour add 10.9.0.1 lladdr 02:00:00:00:00:01 dev a0");
    let mut pipeline = pipeline(&layers("", "wrap(VXLAN, false, false);"), Mode::Tc, &[]);
    let port = Port::Interface { name: "a0".into(), traffic: Traffic::Both, offloads: Offloads::Auto };
    pipeline.ports.insert(PortId(5), port);
    hosts.run(pipeline);

    let client = std::net::UdpSocket::bind("0.0.0.0:0").unwrap();
    client.connect("10.9.0.1:9").unwrap();
    for bytes in [1422, 1423] {
        send_batch(&client, &[vec![0; bytes], vec![0; bytes]]);
    }
    wait_until(|| hosts.datapath.stats(&hosts::name()).unwrap().packets >= 4);
    wait_until(|| hosts.drops(DropReason::Mtu) == 2);
}

#[test]
fn a_program_reads_a_ports_mtu_as_it_changes() {
    let mut hosts = Hosts::new();
    let artifact =
        plain("", "if (meta.length > p4k_port_mtu(ostd.egress_port) + 14) { ingress_drop(ostd); }");
    let (client, server) = hosts.udp();

    for (round, mtu) in (1..).zip([1200, 800]) {
        shell(&format!("ip link set b0 mtu {mtu}"));
        hosts.run(between(&artifact, Mode::Tc));
        client.send(&vec![1; mtu - 27]).unwrap();
        client.send(&vec![2; mtu - 28]).unwrap();
        assert_eq!(receive(&server).len(), mtu - 28);
        assert_eq!([DropReason::Program, DropReason::Mtu].map(|reason| hosts.drops(reason)), [round, 0]);
    }
}

#[test]
fn xdp_takes_jumbo_frames_at_their_whole_length() {
    let mut hosts = Hosts::new();
    shell("for host in a b; do ip link set ${host}0 mtu 9000; ip -n $host link set eth0 mtu 9000; done");
    let checks =
        "if (hdr.udp.isValid() && meta.length != (bit<32>) hdr.udp.length + 34) { ingress_drop(ostd); }";

    // The second goes through TC, which alone can set a class of service.
    for service in ["", "ostd.class_of_service = (ClassOfService_t) 1;"] {
        let status = hosts.run(between(&plain("", &format!("{checks} {service}")), Mode::Xdp));
        // An older kernel would drop them in XDP, so there the pipeline runs in TC.
        assert_eq!(is_xdp(&status), Features::probe().unwrap().tcx, "{status:?}");

        let (client, server) = hosts.udp();
        let datagram: Vec<u8> = (0..8972u32).map(|at| (at % 251) as u8).collect();
        client.send(&datagram).unwrap();
        assert_eq!(receive(&server), datagram);
        upload(&hosts.a, &hosts.b, B);
    }
}

#[test]
fn xdp_does_not_run_behind_a_peer_that_keeps_checksum_offload() {
    let mut hosts = Hosts::new();
    shell("ip netns exec a ethtool -K eth0 gro on");
    let mut pipeline = pipeline(&plain("", ""), Mode::Xdp, &[]);
    let port = Port::Interface { name: "a0".into(), traffic: Traffic::FromPort, offloads: Offloads::Keep };
    pipeline.ports.insert(PortId(3), port);

    let status = hosts.run(pipeline);
    assert!(
        matches!(&status, PortStatus::Tc { why_not_xdp: Some(why) } if why.contains("checksum offload")),
        "{status:?}"
    );
}

#[test]
fn a_pods_offloads_come_back_when_a_program_of_format_1_is_replaced() {
    let stored = include_bytes!("../../../../stf/tests/released/1/paths.p4k");
    let old = Arc::new(Artifact::from_bytes(stored).unwrap());
    let offloads = || shell("ip netns exec a ethtool -k eth0; ethtool -k a0");
    let mut hosts = Hosts::new();
    let before = offloads();

    hosts.run(between(&old, Mode::Tc));
    assert!(offloads().contains("tx-checksumming: off"));

    hosts.run(between(&plain("", "if (port == 9) { hdr.front = { 1 }; }"), Mode::Tc));
    assert_eq!(offloads(), before);
    upload(&hosts.a, &hosts.b, B);
}

#[test]
fn the_splitter_is_repaired_and_leaves_with_the_last_pipeline() {
    let mut hosts = Hosts::new();
    let links = || shell("ip -o link | cut -d: -f2");
    let before = links();
    let pipeline =
        between(&plain("Register<bit<32>, bit<1>>(1) last;", "last.write(0, meta.length);"), Mode::Tc);
    hosts.run(pipeline.clone());

    for damage in ["ip link del $near", "ip link set $near down", "ethtool -K $near tx on tso on"] {
        shell(&format!("near=$(ip -o link | grep -o ' p4ks[0-9a-f]*'); {damage}"));
        hosts.run(pipeline.clone());
        upload(&hosts.a, &hosts.b, B);
    }

    hosts.datapath.apply(&Desired::new()).unwrap();
    assert_eq!(links(), before);
}

#[test]
fn the_loopback_delivers_what_has_been_split() {
    let mut hosts = Hosts::new();
    shell("ip link set lo up; ip address add 10.9.0.3/32 dev lo");
    let settings =
        || shell("cat /proc/sys/net/ipv4/conf/lo/accept_local /proc/sys/net/ipv4/conf/lo/route_localnet");
    let before = settings();

    let server = hosts::udp_server();
    let per_frame =
        plain("Register<bit<32>, bit<1>>(1) frames;", "frames.write(0, (bit<32>) hdr.udp.checksum);");
    for traffic in [Traffic::FromPort, Traffic::Both] {
        let mut on_loopback = pipeline(&per_frame, Mode::Tc, &[]);
        on_loopback
            .ports
            .insert(PortId(3), Port::Interface { name: "lo".into(), traffic, offloads: Offloads::Auto });
        hosts.run(on_loopback);

        for address in ["127.0.0.1", "10.9.0.3"] {
            let client = std::net::UdpSocket::bind((address, 0)).unwrap();
            client.send_to(b"to myself", (address, server.local_addr().unwrap().port())).unwrap();
            assert_eq!(receive(&server), b"to myself");
        }
    }

    hosts.datapath.clear().unwrap();
    assert_eq!(settings(), before);
}
