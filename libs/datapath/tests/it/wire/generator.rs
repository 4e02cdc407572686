//! Random statements for `layers.p4`, which read, rewrite, insert and remove at every layer.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

/// `{n}` stands for a random number of 16 bits, and `{field}` for one of [`FIELDS`].
const CONDITIONS: &[&str] = &[
    "true",
    "true",
    "true",
    "port == 1 || port == 5",
    "port != 1",
    "hdr.udp.isValid()",
    "hdr.ipv6.isValid()",
    "hdr.tag.isValid()",
    "meta.length > 700",
    "ip_length > 1500",
    "hdr.udp.isValid() && hdr.udp.length < 300",
    "hdr.tcp.isValid() && hdr.tcp.flags[3:3] == 1",
    "hdr.tcp.isValid() && hdr.tcp.flags & 0x81 != 0",
    "hdr.tcp.isValid() && hdr.tcp.sequence[9:9] == 1",
    "hdr.udp.isValid() && hdr.payload.isValid() && hdr.payload.value[0:0] == 1",
    "({field} & 3) == ({n} & 3)",
    "seen.lookup({field}, found)",
    "cells.read({n}[3:0]) > 0x80000000",
];

const FIELDS: &[&str] = &[
    "meta.length",
    "ip_length",
    "found",
    "(hdr.ipv4.isValid() ? hdr.ipv4.id : 0)",
    "(hdr.ipv4.isValid() ? hdr.ipv4.checksum : 0)",
    "(hdr.tcp.isValid() ? hdr.tcp.checksum : hdr.udp.checksum)",
    "(hdr.tcp.isValid() ? hdr.tcp.src : hdr.udp.src)",
    "(hdr.tcp.isValid() ? hdr.tcp.sequence[15:0] : hdr.udp.length)",
    "(hdr.tcp.isValid() ? hdr.tcp.window : 0)",
    "(hdr.payload.isValid() ? hdr.payload.value[31:16] : 0)",
];

const STATEMENTS: &[&str] = &[
    "ingress_drop(ostd);",
    "counter.count({n}[3:0]);",
    "counter.count({field}[3:0]);",
    "counter.count(meta.length[10:7]);",
    "cells.write({n}[3:0], cells.read({n}[3:0]) * 31 + (bit<32>) {field});",
    "seen.insert({field}, {n});",
    "if (meter.execute(0) == PSA_MeterColor_t.RED) { ingress_drop(ostd); }",
    "hdr.ethernet.src[15:0] = {n};",
    "hdr.ethernet.src[15:0] = {field};",
    "push_tag();",
    "pop_tag();",
    "if (hdr.tag.isValid()) { hdr.tag.tci = 4w0 ++ {n}[11:0] | 1; }",
    "hdr.link_shim = { 0x88b70000 };",
    "lower_ttl();",
    "translate({n});",
    "translate({field});",
    "change_port({n});",
    "change_port({field});",
    "if (hdr.ipv4.isValid()) { change_ipv4(hdr.ipv4.id, {n}); }",
    "if (hdr.ipv4.isValid()) { change_ipv4(hdr.ipv4.id, hdr.ipv4.id[7:0] ++ hdr.ipv4.id[15:8]); }",
    "if (hdr.ipv4.isValid()) { hdr.ipv4.flags = 0; ipv4_mend = Mend.InFull; }",
    "if (hdr.tcp.isValid()) { change_transport(hdr.tcp.sequence[15:0], hdr.tcp.sequence[15:0] + {n}); }",
    "if (hdr.tcp.isValid()) { change_transport(hdr.tcp.window, {field}); }",
    "if (hdr.tcp.isValid()) { change_flags(hdr.tcp.flags | 8w1 << {n}[2:0]); }",
    "if (hdr.tcp.isValid()) { change_flags(hdr.tcp.flags & 0xf6); }",
    "if (hdr.payload.isValid()) { change_transport(hdr.payload.value[15:0], {n}); }",
    "if (hdr.udp.isValid()) { hdr.udp.checksum = 0; }",
    "if (!is_wrapped && !hdr.shim.isValid()) { insert_shim(); }",
    "if (!is_wrapped && hdr.payload.isValid()) { remove_payload_word(); }",
    "hdr.tcp_options.setInvalid();",
    "hdr.extension.setInvalid();",
    "ipv4_mend = Mend.InFull;",
    "ipv4_mend = Mend.Not;",
    "ipv4_mend = Mend.Wrongly;",
    "transport_mend = Mend.Not;",
    "transport_mend = Mend.Wrongly;",
];

pub const TUNNELS: [&str; 6] = ["VXLAN", "GENEVE", "GRE", "GRE_ETHERNET", "IP_IN_IP", "GTP"];

/// The statements before the checksums are mended, and those after.
pub fn statements(random: &mut StdRng) -> (String, String) {
    let mut first = String::new();
    for _ in 0..random.random_range(1..=6) {
        let condition = CONDITIONS.choose(random).unwrap();
        let statement = STATEMENTS.choose(random).unwrap();
        first += &fill(&format!("if ({condition}) {{ {statement} }}\n"), random);
    }

    if random.random_bool(0.4) {
        return (first, String::new());
    }

    let tunnel = TUNNELS.choose(random).unwrap();
    let wrap = format!("wrap({tunnel}, {}, {});", random.random_bool(0.3), random.random_bool(0.5));
    let unwrap = if random.random_bool(0.7) { "unwrap();" } else { "" };
    (first, format!("if (is_wrapped) {{ {unwrap} }} else {{ {wrap} }}"))
}

fn fill(template: &str, random: &mut StdRng) -> String {
    let mut text = template.to_owned();
    while text.contains("{field}") {
        text = text.replacen("{field}", FIELDS.choose(random).unwrap(), 1);
    }
    while text.contains("{n}") {
        text = text.replacen("{n}", &format!("(16w{})", random.random::<u16>()), 1);
    }
    text
}
