//! Writes BPF programs as C. No name or string of the P4 program reaches it.

mod arithmetic;
mod effects;
mod exits;
mod expr;
mod frame;
mod function;
mod limbs;
mod sample;
mod storage;
mod verifier;

use std::collections::BTreeSet;
use std::fmt::Write;

use p4k_artifact::{Interface, ports};
use p4k_ir::hash::Crc;

use self::function::Function;
use self::storage::Memory;
pub use self::storage::Storage;
pub use self::verifier::estimated_length;
use crate::graph::{Effect, End, Exit, Graph};
use crate::programs::{BpfProgram, Role};
use crate::{BackendError, batch, state};

/// What the functions of one object need declared before them.
#[derive(Default)]
struct Needs {
    headers: BTreeSet<&'static str>,
    crcs: BTreeSet<Crc>,
    scratch: Memory,
    handover: Memory,
    /// The variables of a run on a sample.
    locals: Memory,
    may_see_checksum: bool,
}

pub fn source(interface: &Interface, programs: &[(&BpfProgram, Storage)]) -> Result<String, BackendError> {
    let in_tc = programs.iter().filter(|(program, _)| matches!(program.role, Role::Tc | Role::TcCopy));
    let mut needs = Needs {
        headers: BTreeSet::from(["admit", "batch", "bits"]),
        may_see_checksum: in_tc.clone().any(|(program, _)| batch::may_see_checksum(&program.graph)),
        ..Needs::default()
    };
    let traits =
        if in_tc.clone().any(|(program, _)| forwards(&program.graph)) { "P4K_FORWARDS" } else { "0" };
    let functions: Vec<String> = (programs.iter())
        .map(|(program, storage)| Function::write(interface, program, *storage, &mut needs))
        .collect();

    let mut source = String::new();
    for header in &needs.headers {
        _ = writeln!(source, "#include <p4k/{header}.h>");
    }
    source += &state::declarations(interface)?;
    needs.crcs.iter().for_each(|&crc| source += &crc_tables(crc));
    source += &needs.scratch.declare("p4k_scratch", "BPF_MAP_TYPE_PERCPU_ARRAY", "P4K_MAX_DEPTH + 1")?;
    source += &needs.handover.declare("p4k_handover", "BPF_MAP_TYPE_ARRAY", "P4K_TICKETS_PER_CPU")?;
    source += &needs.locals.declare("p4k_locals", "BPF_MAP_TYPE_PERCPU_ARRAY", "1")?;
    _ = writeln!(source, "const volatile u32 p4k_traits SEC(\".rodata.traits\") = {traits};");
    Ok(source + &functions.concat())
}

/// Whether a program may send a frame out of an interface of its choice.
fn forwards(graph: &Graph) -> bool {
    let is_elsewhere = |port: u64| ![ports::PASS_ON, ports::CPU].iter().any(|it| u64::from(it.0) == port);
    let sends = graph.blocks.iter().any(|block| match &block.exit {
        Exit::End(End::Send, args) => args[0].as_u64().is_none_or(is_elsewhere),
        _ => false,
    });
    sends || graph.has(|effect| matches!(effect, Effect::Replicate(..)))
}

fn crc_table_name(crc: Crc) -> String {
    format!("p4k_crc{}", crc.width())
}

/// Table n gives the effect of a byte that n more follow, so that four can be taken in at once.
fn crc_tables(crc: Crc) -> String {
    let tables = (0..4).map(|later| {
        let entry = |byte| (0..later).fold(crc.update(0, byte), |register, _| crc.update(register, 0));
        format!(
            "{{{}}}",
            (0..=u8::MAX).map(|byte| format!("{:#x}", entry(byte))).collect::<Vec<_>>().join(",")
        )
    });
    format!(
        "static const u32 {}[4][256] = {{\n{}\n}};\n",
        crc_table_name(crc),
        tables.collect::<Vec<_>>().join(",\n")
    )
}
