//! A frame that is split is not overtaken by the next of its flow.

use p4k_datapath::sandbox::Tap;

use super::frames::{ACK, BatchSocket, GsoBatch, PSH};
use super::program;
use super::rig::{TwinNodes, stay_on_this_cpu};
use crate::live::rig::shell;

#[test]
fn frames_that_arrive_in_one_burst_leave_in_order() {
    let mut rig = TwinNodes::new();
    stay_on_this_cpu();
    rig.load(&program::layers("if (hdr.tcp.src[0:0] == 1) { cells.write(0, hdr.tcp.sequence); }", ""));
    let node = &rig.with_batches;
    let sink = Tap::open(&node.interface("sink")).unwrap();

    // Odd numbers are split, and even ones are not.
    let batch = |number: u32| GsoBatch {
        number: number * 100_001,
        payload_bytes: [300, 2500, 700][number as usize % 3],
        tcp_flags: Some(ACK | PSH),
        ..GsoBatch::tcp()
    };
    let batches: Vec<GsoBatch> = (0..12).map(batch).collect();
    let expected: Vec<Vec<u8>> = batches.iter().flat_map(|batch| rig.wire_frames(batch).unwrap()).collect();

    for way in ["peer", "passed", "bridged"] {
        // The token bucket runs out and holds the frames. Once its rate is raised, it sends them all in one burst.
        let interface = node.interface(way);
        shell(&format!("tc qdisc add dev {interface} root tbf rate 1kbit burst 3000 limit 1mb"));

        let socket = BatchSocket::open(&interface);
        let (last, held) = batches.split_last().unwrap();
        held.iter().for_each(|batch| assert!(socket.send(batch)));
        let mut arrived = rig.drain(&sink);
        assert!(arrived.len() < expected.len() / 2, "the queue did not hold the frames");

        shell(&format!("tc qdisc change dev {interface} root tbf rate 10gbit burst 1mb limit 1mb"));
        assert!(socket.send(last));
        arrived.extend(rig.drain(&sink));

        let numbers =
            |frames: &[Vec<u8>]| Vec::from_iter(frames.iter().map(|frame| hex::encode(&frame[38..42])));
        assert_eq!(numbers(&arrived), numbers(&expected), "{way}");
    }
}
