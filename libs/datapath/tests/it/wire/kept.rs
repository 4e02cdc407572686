//! Which paths keep a GSO batch whole. A batch that was split shows at the veth in the middle as small frames.

use p4k_datapath::sandbox::Tap;

use super::frames::GsoBatch;
use super::generator::TUNNELS;
use super::program;
use super::rig::{Origin, TwinNodes, stay_on_this_cpu};
use crate::live::rig::shell;

const BY_HAND: &str = "bit<32> wide = (bit<32>) hdr.ipv4.checksum + 0x100; hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    hdr.ipv4.checksum = wide[15:0] + (wide >= 0xffff ? 16w1 : 16w0);";

/// Checks the batch's result, and returns whether it was whole after the program's first run and its second.
fn stays_whole(rig: &TwinNodes, batch: &GsoBatch, context: &str) -> [bool; 2] {
    let node = &rig.with_batches;
    let middle = Tap::open(&node.interface("3")).unwrap();
    let frames = rig.compare(Origin::Peer, batch, context);
    assert_eq!(frames, batch.payload_bytes.div_ceil(batch.segment_bytes), "{context}");
    rig.compare_state(context);
    let is_whole_between = rig.drain(&middle).len() == 1;

    // The last interface segments every batch, so its offloads are turned on for this run.
    let last = node.interface("4");
    shell(&format!("ethtool -K {last} tx on tso on tx-udp-segmentation on tx-udp_tnl-segmentation on"));
    let [whole, _] = rig.exchange(Origin::Peer, batch).unwrap();
    super::rig::turn_off_offloads(&last);
    [is_whole_between, whole.len() == 1]
}

/// The source port picks the statement, so that one program serves for all of them.
fn by_number(statements: &[String]) -> String {
    let source = "(hdr.tcp.isValid() ? hdr.tcp.src[7:0] : hdr.udp.src[7:0])";
    statements
        .iter()
        .enumerate()
        .map(|(number, it)| format!("if ({source} == {number}) {{ {it} }}\n"))
        .collect()
}

#[test]
fn tunnels_keep_their_batch_going_on_and_coming_off() {
    let mut rig = TwinNodes::new();
    stay_on_this_cpu();
    let source = "(hdr.tcp.isValid() ? hdr.tcp.src[7:0] : hdr.udp.src[7:0])";
    let kinds: Vec<String> = TUNNELS
        .iter()
        .flat_map(|it| [false, true].map(|ipv6| format!("kind = {it}; in_ipv6 = {ipv6};")))
        .collect();
    let last = format!(
        "bit<16> kind = 0; bool in_ipv6 = false; {} if (is_wrapped) {{ unwrap(); }} else {{ wrap(kind, in_ipv6, {source} == 0); }}",
        by_number(&kinds)
    );
    rig.load(&program::layers("", &last));

    for (number, kind) in (0..).zip(&kinds) {
        for (is_ipv6, has_tag) in [(false, false), (true, false), (false, true)] {
            // GTP-U states a length that the kernel does not correct, so its segments must be equally long.
            let payload_bytes = if kind.contains("GTP") { 4000 } else { 4300 };
            let batch = GsoBatch { number, is_ipv6, has_tag, payload_bytes, ..GsoBatch::tcp() };
            assert_eq!(stays_whole(&rig, &batch, kind), [true, true], "{kind} {batch:?}");
        }
    }
}

#[test]
fn a_batch_is_split_only_on_a_path_that_needs_each_segment() {
    let cases = [
        ("", true),
        ("lower_ttl(); hdr.ethernet.src = 7;", true),
        ("translate(9); change_port(8080); ipv4_mend = Mend.InFull;", true),
        ("if (hdr.tag.isValid()) { pop_tag(); } else { push_tag(); }", true),
        ("push_tag();", true),
        ("counter.count(meta.length[10:7]);", true),
        ("if (meter.execute(0) != PSA_MeterColor_t.GREEN) { ingress_drop(ostd); }", true),
        ("if (ip_length > 1500 || cells.read(0) == 1) { ingress_drop(ostd); }", true),
        ("if (hdr.udp.isValid() && hdr.payload.value == 7) { ingress_drop(ostd); }", true),
        ("sum.clear(); sum.add(hdr.ipv4); if (sum.get() != 0) { ingress_drop(ostd); }", true),
        (BY_HAND, true),
        ("hdr.ipv4.ttl = hdr.ipv4.ttl - 1; hdr.ipv4.checksum = hdr.ipv4.checksum + 0x100;", false),
        ("counter.count(0); if (hdr.payload.value == 7) { ingress_drop(ostd); }", false),
        ("if (hdr.tcp.sequence == 0) { ingress_drop(ostd); }", false),
        ("if (hdr.tcp.checksum == 7) { ingress_drop(ostd); }", false),
        ("counter.count(1); cells.write(1, cells.read(1) + 1);", false),
        ("translate(9); transport_mend = Mend.Not;", false),
        ("insert_shim();", false),
    ];

    let mut rig = TwinNodes::new();
    stay_on_this_cpu();
    rig.load(&program::layers(&by_number(&cases.map(|(statement, _)| statement.to_owned())), ""));

    for (number, (statement, is_kept)) in (0..).zip(cases) {
        let batch = GsoBatch { number, ..GsoBatch::tcp() };
        assert_eq!(stays_whole(&rig, &batch, statement), [is_kept; 2], "{statement}");
    }

    let udp = GsoBatch { number: 2, tcp_flags: None, ..GsoBatch::tcp() };
    if rig.wire_frames(&udp).is_some() {
        assert_eq!(stays_whole(&rig, &udp, "NAT of UDP"), [true; 2]);
    } else {
        eprintln!("UDP not run: this kernel's packet sockets send no UDP batches");
    }
}

#[test]
fn plain_tcp_keeps_its_batch_if_every_segment_gets_the_same_mac_addresses() {
    let cases = [
        ("hdr.ethernet.src = 7;", true),
        ("hdr.ethernet.src = (bit<48>) hdr.tcp.dst;", true),
        ("hdr.ethernet.src = (bit<48>) meta.length;", false),
        ("hdr.ethernet.src = (bit<48>) hdr.tcp.sequence;", false),
    ];
    let artifact = program::layers(&by_number(&cases.map(|(statement, _)| statement.to_owned())), "");
    for specialised in [b"p4k_run_tcp4", b"p4k_run_tcp6"] {
        assert!(artifact.object.windows(specialised.len()).any(|bytes| bytes == specialised));
    }

    let mut rig = TwinNodes::new();
    stay_on_this_cpu();
    rig.load(&artifact);

    for (number, (statement, is_kept)) in (0..).zip(cases) {
        for is_ipv6 in [false, true] {
            let batch = GsoBatch { number, is_ipv6, payload_bytes: 4300, ..GsoBatch::tcp() };
            assert_eq!(stays_whole(&rig, &batch, statement), [is_kept; 2], "{statement} {batch:?}");
        }
    }
}

#[test]
fn inserting_what_a_map_holds_already_keeps_the_batch() {
    let mut rig = TwinNodes::new();
    stay_on_this_cpu();
    rig.load(&program::layers("seen.insert(hdr.tcp.src, hdr.tcp.dst);", ""));

    assert_eq!(stays_whole(&rig, &GsoBatch::tcp(), "a new entry"), [false, true]);
}
