//! The compiler's process, started as the operator starts it.
#![cfg(test)]

use std::io::{Seek, Write};
use std::process::{Command, Output};

use p4k_artifact::Artifact;
use p4k_plan::Sources;
use serde_json::Value;

const PROGRAM: &str = "#include <v1model.p4>
struct H {}
parser P(packet_in pkt, out H hdr, inout H meta, inout standard_metadata_t std) { state start { transition accept; } }
control Sum(inout H hdr, inout H meta) { apply {} }
control C(inout H hdr, inout H meta, inout standard_metadata_t std) { apply { std.egress_spec = PORT; } }
control D(packet_out pkt, in H hdr) { apply {} }
V1Switch(P(), Sum(), C(), C(), Sum(), D()) main;";

fn compile(port: &str, memory_bytes: u64) -> Output {
    let files = [("a.p4".into(), PROGRAM.into())].into();
    let sources =
        Sources { files, main: "a.p4".into(), defines: vec![("PORT".into(), port.into())], xdp: false };

    let mut input = tempfile::tempfile().unwrap();
    input.write_all(&serde_json::to_vec(&sources).unwrap()).unwrap();
    input.rewind().unwrap();

    Command::new(env!("CARGO_BIN_EXE_p4k-operator"))
        .args(["compile", &format!("--compile-memory-bytes={memory_bytes}")])
        .stdin(input)
        .output()
        .unwrap()
}

/// The reply's line of JSON, and the artifact's bytes after it.
fn reply(output: &Output) -> (Value, &[u8]) {
    assert!(output.status.success(), "{output:?}");

    let newline = output.stdout.iter().position(|byte| *byte == b'\n').unwrap();
    let (line, artifact) = output.stdout.split_at(newline + 1);
    (serde_json::from_slice(line).unwrap(), artifact)
}

#[test]
fn a_program_gives_an_artifact_or_the_place_of_its_error() {
    let built = compile("1", 1 << 30);
    assert!(Artifact::from_bytes(reply(&built).1).unwrap().object.starts_with(b"\x7fELF"));
    assert!(reply(&compile("true", 1 << 30)).0["Refused"].as_str().unwrap().starts_with("a.p4:5:"));
}

#[test]
fn the_memory_limit_is_enforced() {
    let starved = compile("1", 1 << 20);
    assert!(!starved.stdout.starts_with(br#"{"Built""#), "{starved:?}");
}
