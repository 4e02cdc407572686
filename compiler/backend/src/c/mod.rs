//! Writes BPF programs as C. No name or string of the P4 program reaches it.

mod arithmetic;
mod effects;
mod exits;
mod expr;
mod frame;
mod function;
mod limbs;
mod storage;
mod verifier;

use std::collections::BTreeSet;
use std::fmt::Write;

use p4k_artifact::Interface;
use p4k_ir::hash::Crc;

use self::function::Function;
use self::storage::Memory;
pub use self::storage::Storage;
use crate::programs::BpfProgram;
use crate::{BackendError, state};

/// What the functions of one object need declared before them.
#[derive(Default)]
struct Needs {
    headers: BTreeSet<&'static str>,
    crcs: BTreeSet<Crc>,
    scratch: Memory,
    handover: Memory,
}

pub fn source<'a>(
    interface: &Interface,
    programs: impl Iterator<Item = (&'a BpfProgram, Storage)>,
) -> Result<String, BackendError> {
    let mut needs = Needs { headers: BTreeSet::from(["bits", "verdict"]), ..Needs::default() };
    let functions: Vec<String> =
        programs.map(|(program, storage)| Function::write(interface, program, storage, &mut needs)).collect();

    let mut source = String::new();
    for header in &needs.headers {
        _ = writeln!(source, "#include <p4k/{header}.h>");
    }
    source += &state::declarations(interface)?;
    needs.crcs.iter().for_each(|&crc| source += &crc_tables(crc));
    source += &needs.scratch.declare("p4k_scratch", "BPF_MAP_TYPE_PERCPU_ARRAY", "P4K_MAX_DEPTH + 1")?;
    source += &needs.handover.declare("p4k_handover", "BPF_MAP_TYPE_ARRAY", "P4K_TICKETS_PER_CPU")?;
    Ok(source + &functions.concat())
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
