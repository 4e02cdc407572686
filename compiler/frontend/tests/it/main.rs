//! The front end, through its public interface.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod diagnostics;
mod interface;
mod language;
mod limits;
mod parsers;
mod preprocessor;
mod refusals;
mod warnings;

use std::collections::BTreeMap;

use p4k_artifact::PortId;
use p4k_frontend::Diagnostics;
use p4k_ir::Program;
use p4k_model::Model;

fn only(text: &str) -> BTreeMap<String, &str> {
    BTreeMap::from([("main.p4".to_owned(), text)])
}

fn check(text: &str) -> Result<Diagnostics, Diagnostics> {
    p4k_frontend::check(&only(text), "main.p4", &[])
}

/// The first error's message.
#[track_caller]
fn refusal(text: &str) -> String {
    check(text).expect_err("the program should be refused").errors().next().unwrap().message.clone()
}

/// The parts of a PSA program whose frames start with `hdr.data`: two inputs, `a` and `b`, and a `result`.
#[derive(Default)]
struct Parts<'a> {
    top: &'a str,
    headers: &'a str,
    /// From `rest` on.
    states: &'a str,
    locals: &'a str,
    apply: &'a str,
}

impl Parts<'_> {
    fn text(&self) -> String {
        let Self { top, headers, states, locals, apply } = self;
        let states = if states.is_empty() { "state rest { transition accept; }" } else { states };
        format!(
            "#include <p4k/ingress_only.p4>
header data_t {{ bit<32> a; bit<32> b; bit<64> result; }}
header byte_t {{ bit<8> v; }}
{top}
struct headers_t {{ data_t data; {headers} }}
parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {{
    state start {{ pkt.extract(hdr.data); transition rest; }}
    {states}
}}
control Main(inout headers_t hdr, inout empty_t meta,
             in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {{
    {locals}
    apply {{
        send_to_port(ostd, (PortId_t) 1);
        {apply}
    }}
}}
P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Main());
"
        )
    }

    #[track_caller]
    fn compile(&self) -> Program {
        match p4k_frontend::compile(&only(&self.text()), "main.p4", &[]) {
            Ok(compiled) => compiled.program,
            Err(errors) => panic!("{errors}"),
        }
    }
}

/// The frame's `result` and what follows it, or `None` if it is dropped.
fn run(program: &Program, a: u32, b: u32, rest: &[u8]) -> Option<(u64, Vec<u8>)> {
    let frame = [&a.to_be_bytes()[..], &b.to_be_bytes(), &[0; 8], rest].concat();
    let frame = Model::new(program, [PortId(1)]).receive(PortId(1), &frame).outputs.pop()?.frame;
    Some((u64::from_be_bytes(frame[8..16].try_into().unwrap()), frame[16..].to_vec()))
}

fn result(program: &Program, a: u32, b: u32) -> u64 {
    run(program, a, b, &[]).unwrap().0
}
