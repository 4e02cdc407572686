//! Linux's own sockets and tunnel devices send and receive, with their offloads on.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use p4k_artifact::MeterId;
use p4k_artifact::state::{CellSettings, MeterRates};
use p4k_datapath::sandbox::Tap;
use p4k_datapath::{DropReason, Mode};

use super::frames::ones_sum;
use super::hosts::{self, B, Hosts, between, checksum_errors, pipeline, receive, send_batch, upload};
use super::program::{compile, layers, plain};
use super::rig::turn_off_offloads;
use crate::live::rig::{TIMEOUT, shell};

/// `layers.p4` forwards only from port 1 to port 2.
const BOTH_WAYS: &str = "send_to_port(ostd, port == 1 ? (PortId_t) 2 : (PortId_t) 1);";

fn datagrams(count: u8, bytes: usize) -> Vec<Vec<u8>> {
    (0..count).map(|number| vec![number; bytes]).collect()
}

/// Gives each host a static neighbour entry for the other, since `layers.p4` does not forward ARP replies.
fn add_static_neighbours(a: &str, b: &str) {
    shell(&format!(
        "ip -n a link set {a} address 02:00:00:00:00:01; ip -n b link set {b} address 02:00:00:00:00:02
         ip -n a neighbour add 10.9.0.2 lladdr 02:00:00:00:00:02 dev {a}
         ip -n b neighbour add 10.9.0.1 lladdr 02:00:00:00:00:01 dev {b}"
    ));
}

#[test]
fn each_datagram_of_a_batch_is_judged_by_its_own_bytes() {
    let mut hosts = Hosts::new();
    add_static_neighbours("eth0", "eth0");
    hosts.run(between(&layers("if (hdr.payload.value[0:0] == 1) { ingress_drop(ostd); }", ""), Mode::Tc));
    let (client, server) = hosts.udp();

    let sent = datagrams(9, 1000);
    send_batch(&client, &sent);
    for expected in sent.iter().step_by(2) {
        assert_eq!(receive(&server), *expected);
    }
    assert_eq!((hosts.drops(DropReason::Program), checksum_errors(Some("b"))), (4, 0));
}

#[test]
fn a_meter_marks_a_batch_segment_by_segment() {
    let mut hosts = Hosts::new();
    add_static_neighbours("eth0", "eth0");
    let artifact = layers("if (meter.execute(0) == PSA_MeterColor_t.RED) { ingress_drop(ostd); }", "");
    let mut pipeline = between(&artifact, Mode::Tc);

    // Enough for seven frames, and never refilled.
    let burst = 7 * 1042;
    let rates = MeterRates { committed_rate: 0, committed_burst: burst, peak_rate: 0, peak_burst: burst };
    let settings = CellSettings { all: Some(rates), ..CellSettings::default() };
    pipeline.program.as_mut().unwrap().state.meters.insert(MeterId(0), settings);
    hosts.run(pipeline);

    let (client, server) = hosts.udp();
    let sent = datagrams(10, 1000);
    sent.chunks(5).for_each(|batch| send_batch(&client, batch));
    for expected in &sent[..7] {
        assert_eq!(receive(&server), *expected);
    }
    wait_until(|| hosts.drops(DropReason::Program) == 3);
}

#[test]
fn a_programs_vxlan_and_linuxs_understand_each_other() {
    let last = format!(
        "{BOTH_WAYS} if (is_wrapped) {{ unwrap(); }} else {{
             wrap(VXLAN, false, false);
             hdr.ethernet.dst = 0x020000000009;
         }}"
    );
    // Linux's end is at the program's tunnel address, and sends to that address of another host.
    let text = include_str!("layers.p4").replace("LAST_STATEMENTS", &last).replace("  STATEMENTS", "");
    let artifact = compile(&text.replace("{ TUNNEL_END4: outer4;", "{ FIXED_ID_SOURCE: outer4;"), false);

    for outer_checksums in ["udpcsum", "noudpcsum"] {
        for is_finished in [false, true] {
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    let mut hosts = Hosts::new();
                    shell(&format!(
                        "ip link set b0 mtu 1550
                         ip -n b address flush dev eth0
                         ip -n b link set eth0 mtu 1550 address 02:00:00:00:00:09
                         ip -n b address add 192.0.2.2/24 dev eth0
                         ip -n b neighbour add 192.0.2.3 lladdr 02:00:00:00:00:08 dev eth0
                         ip -n b link add vx up mtu 1500 type vxlan id 7 dstport 4789 remote 192.0.2.3 {outer_checksums}
                         ip -n b address add 10.9.0.2/24 dev vx"
                    ));
                    add_static_neighbours("eth0", "vx");
                    if is_finished {
                        ["a0", "b0"].into_iter().for_each(turn_off_offloads);
                        // With a queue, frames are not sent straight into the peer.
                        shell("tc qdisc add dev a0 root pfifo; tc qdisc add dev b0 root pfifo");
                    }
                    hosts.run(between(&artifact, Mode::Tc));

                    upload(&hosts.a, &hosts.b, B);
                    upload(&hosts.b, &hosts.a, Ipv4Addr::new(10, 9, 0, 1));

                    let (client, server) = hosts.udp();
                    let sent = datagrams(6, 900);
                    send_batch(&client, &sent);
                    assert_eq!(sent.iter().map(|_| receive(&server)).collect::<Vec<_>>(), sent);

                    server.connect(client.local_addr().unwrap()).unwrap();
                    client.set_read_timeout(Some(TIMEOUT)).unwrap();
                    send_batch(&server, &sent);
                    assert_eq!(sent.iter().map(|_| receive(&client)).collect::<Vec<_>>(), sent);

                    assert_eq!([Some("a"), Some("b")].map(checksum_errors), [0, 0]);
                });
            });
        }
    }
}

/// Verifying a tunnel's outer checksum leaves the skb CHECKSUM_COMPLETE, and an edit makes that sum stale.
#[test]
fn the_node_accepts_an_edited_frame_that_it_had_summed_already() {
    let mut hosts = Hosts::new();
    shell(
        "ip netns exec a ethtool -K eth0 tx off
         ip address add 10.9.0.3/24 dev a0
         ip link add vx up address 02:00:00:00:00:03 type vxlan id 7 dstport 4789 remote 10.9.0.1
         ip address add 10.8.0.2/24 dev vx
         ip -n a link add vx up type vxlan id 7 dstport 4789 remote 10.9.0.3 udpcsum
         ip -n a address add 10.8.0.1/24 dev vx
         ip -n a neighbour add 10.8.0.100 lladdr 02:00:00:00:00:03 dev vx",
    );
    hosts.run(pipeline(&layers("translate(2);", ""), Mode::Tc, &[(5, "vx")]));

    let server = hosts::udp_server();
    let client = hosts::udp_client(&hosts.a, Ipv4Addr::new(10, 8, 0, 100), &server);
    for datagram in datagrams(5, 201) {
        client.send(&datagram).unwrap();
        assert_eq!(receive(&server), datagram);
    }
    assert_eq!(checksum_errors(None), 0);
}

/// GRO verifies a segment's checksum before the program runs, and the stack would trust CHECKSUM_UNNECESSARY.
#[test]
fn the_node_refuses_a_checksum_that_the_program_has_spoilt() {
    let mut hosts = Hosts::new();
    shell(
        "ip netns exec a ethtool -K eth0 tx off tso off; ethtool -K a0 gro on
         ip address add 10.9.0.3/24 dev a0",
    );
    hosts.run(pipeline(&layers("change_port(9); transport_mend = Mend.Not;", ""), Mode::Tc, &[(5, "a0")]));

    let target = (Ipv4Addr::new(10, 9, 0, 3), 7).into();
    hosts
        .a
        .run(|| std::net::TcpStream::connect_timeout(&target, Duration::from_millis(100)).unwrap_err())
        .unwrap();
    wait_until(|| checksum_errors(None) > 0);
}

#[test]
fn a_controller_and_a_mirror_get_finished_frames() {
    let is_finished = |frame: &[u8]| {
        let pseudo_header = [&frame[26..34], &[0, 17], &frame[38..40]].concat();
        frame.len() == 1042 && ones_sum(&[&pseudo_header, &frame[34..]].concat()) == 0xffff
    };

    let mut hosts = Hosts::new();
    add_static_neighbours("eth0", "eth0");
    hosts.run(between(&plain("", "send_to_port(ostd, P4K_PORT_CPU);"), Mode::Tc));
    let mut punts = hosts.datapath.punts(&hosts::name()).unwrap();

    let (client, _server) = hosts.udp();
    client.send(&[1; 1000]).unwrap();
    send_batch(&client, &datagrams(3, 1000));

    let mut frames = Vec::new();
    wait_until(|| {
        frames.extend(punts.poll(Duration::from_millis(10)).unwrap().into_iter().map(|punt| punt.frame));
        frames.len() >= 4
    });
    assert!(frames.len() == 4 && frames.iter().all(|frame| is_finished(frame)), "{frames:?}");

    let flood = plain("", "if (hdr.udp.length > 8) { send_to_port(ostd, P4K_PORT_FLOOD); }");
    hosts.sandbox.veth("mirror", "mirror-end").unwrap();
    turn_off_offloads("mirror");
    hosts.run(pipeline(&flood, Mode::Tc, &[(1, "a0"), (2, "b0"), (3, "mirror")]));

    let tap = Tap::open("mirror-end").unwrap();
    send_batch(&client, &datagrams(3, 1000));
    for number in 0..3 {
        let frame = tap.receive(TIMEOUT).unwrap().unwrap();
        assert!(is_finished(&frame) && frame[42] == number, "{frame:?}");
    }
}

pub fn wait_until(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < TIMEOUT, "the condition never held");
        std::thread::sleep(Duration::from_millis(5));
    }
}
