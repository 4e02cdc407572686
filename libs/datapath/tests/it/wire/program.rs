//! Builds of `layers.p4`, and of small programs on its headers.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::Artifact;
use p4k_compiler::{Options, frontend};

/// `last` runs once the checksums are mended.
pub fn layers(statements: &str, last: &str) -> Arc<Artifact> {
    let text = include_str!("layers.p4").replace("LAST_STATEMENTS", last).replace("  STATEMENTS", statements);
    compile(&text, false)
}

pub fn compile(text: &str, xdp: bool) -> Arc<Artifact> {
    let files = BTreeMap::from([("main.p4".to_owned(), text)]);
    let program = match frontend::compile(&files, "main.p4", &[]) {
        Ok(compiled) => compiled.program,
        Err(diagnostics) => panic!("{}", diagnostics.render(frontend::Colour::Plain)),
    };
    Arc::new(p4k_compiler::build(&program, &Options { xdp }).unwrap())
}

/// A program that joins ports 1 and 2, passes on what comes from any other, and then runs `statements`.
pub fn plain(locals: &str, statements: &str) -> Arc<Artifact> {
    let text = format!(
        "#include <p4k/ingress_only.p4>
        header ethernet_t {{ bit<48> dst; bit<48> src; bit<16> type; }}
        header ipv4_t {{ bit<16> start; bit<16> length; bit<40> middle; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst; }}
        header udp_t {{ bit<16> src; bit<16> dst; bit<16> length; bit<16> checksum; }}
        header word_t {{ bit<64> value; }}
        struct headers_t {{ word_t front; ethernet_t ethernet; ipv4_t ipv4; udp_t udp; }}
        struct meta_t {{ bit<32> length; }}

        parser Parse(packet_in pkt, out headers_t hdr, inout meta_t meta,
                     in psa_ingress_parser_input_metadata_t istd, in empty_t a, in empty_t b) {{
            state start {{
                meta.length = pkt.length();
                pkt.extract(hdr.ethernet);
                transition select(hdr.ethernet.type) {{ 0x0800: ipv4; default: accept; }}
            }}
            state ipv4 {{ pkt.extract(hdr.ipv4); transition select(hdr.ipv4.protocol) {{ 17: udp; default: accept; }} }}
            state udp {{ pkt.extract(hdr.udp); transition accept; }}
        }}

        control Main(inout headers_t hdr, inout meta_t meta,
                     in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {{
            {locals}
            apply {{
                bit<32> port = (bit<32>) istd.ingress_port;
                send_to_port(ostd, port == 1 ? (PortId_t) 2 : port == 2 ? (PortId_t) 1 : P4K_PORT_PASS_ON);
                {statements}
            }}
        }}
        P4K_INGRESS_ONLY(headers_t, meta_t, Parse(), Main());"
    );
    compile(&text, true)
}
