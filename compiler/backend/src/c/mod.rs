//! Writes BPF programs as C. No name or string of the P4 program reaches it.
//!
//! A block becomes a label, and a variable becomes one `u64` for each 64-bit limb:
//!
//! ```text
//! b3: v7 = v7 - 1  (8 bits)           b3:;
//!     branch v7 == 0, b4, b5    =>        u64 t1 = ((v7_0 - 0x1ULL) & 0xffULL);
//!                                         v7_0 = t1;
//!                                         if ((v7_0 == 0ULL)) goto b4; else goto b5;
//! ```
//!
//! The functions are written first, since that shows which headers, maps and CRC tables must precede them.

mod arithmetic;
mod attempts;
mod charge;
mod crc;
mod declarations;
mod dispatch;
mod effects;
mod exits;
mod expr;
mod frame;
mod function;
mod limbs;
mod region;
mod sample;
mod storage;

use std::collections::BTreeSet;
use std::fmt::Write;

use p4k_artifact::{Interface, ports};

pub use self::attempts::storage_attempts;
use self::declarations::Declarations;
use self::function::Function;
pub use self::storage::Storage;
use crate::assembly::{self, Offsets};
use crate::error::BackendError;
use crate::graph::{Effect, End, Exit, Graph};
use crate::programs::{BpfProgram, Role};
use crate::{batch, state};

pub fn source(interface: &Interface, programs: &[(&BpfProgram, Storage)]) -> Result<String, BackendError> {
    let in_tc = programs.iter().filter(|(program, _)| matches!(program.role, Role::Tc | Role::TcCopy));
    let mut declarations = Declarations {
        headers: BTreeSet::from(["admit", "batch", "bits"]),
        may_see_checksum: in_tc.clone().any(|(program, _)| batch::may_see_checksum(&program.graph)),
        ..Declarations::default()
    };
    let forwards = in_tc.clone().any(|(program, _)| forwards(&program.graph));
    let traits = if forwards { "P4K_FORWARDS" } else { "0" };

    let mut functions = String::new();
    for (program, storage) in programs {
        functions += &Function::write(interface, program, *storage, &mut declarations);
    }

    let all = programs.iter().map(|(program, _)| *program);
    let samples: Vec<_> = all.filter(|program| program.role == Role::Sample).collect();
    functions += &dispatch::function(&samples);
    functions += &charge::function(interface, samples.iter().map(|program| &program.graph));

    let mut source = String::from(if declarations.reads_queues { "#define P4K_READS_QUEUES\n" } else { "" });
    for header in &declarations.headers {
        _ = writeln!(source, "#include <p4k/{header}.h>");
    }
    source += &state::declarations(interface)?;
    for &crc in &declarations.crcs {
        source += &crc::tables(crc);
    }
    source +=
        &declarations.scratch.declare("p4k_scratch", "BPF_MAP_TYPE_PERCPU_ARRAY", "P4K_MAX_DEPTH + 1")?;
    source += &declarations.handover.declare("p4k_handover", "BPF_MAP_TYPE_ARRAY", "P4K_TICKETS_PER_CPU")?;
    source += &declarations.locals.declare("p4k_locals", "BPF_MAP_TYPE_PERCPU_ARRAY", "1")?;
    _ = writeln!(source, "const volatile u32 p4k_traits SEC(\".rodata.traits\") = {traits};");

    Ok(source + &region_functions(programs, &declarations) + &functions)
}

/// These are written last of all, since they need to know where each variable lies.
fn region_functions(programs: &[(&BpfProgram, Storage)], declarations: &Declarations) -> String {
    if programs.iter().all(|(program, _)| program.regions.is_empty()) {
        return String::new();
    }

    let offsets =
        Offsets { scratch: declarations.scratch.offsets(), handover: declarations.handover.offsets() };
    let mut text = "P4K_BYTES_OF(p4k_scratch);\n".to_owned();
    if !offsets.handover.is_empty() {
        text += "P4K_BYTES_OF(p4k_handover);\n";
    }

    for (BpfProgram { role, graph, regions, .. }, _) in programs {
        for region in regions {
            text += &assembly::function(&region::name(*role, region), graph, *role, region, &offsets);
        }
    }
    text
}

/// Whether a program may send a frame out of an interface of its choice.
fn forwards(graph: &Graph) -> bool {
    let is_elsewhere =
        |port: u64| ![ports::PASS_ON, ports::CPU].iter().any(|reserved| u64::from(reserved.0) == port);
    let sends = graph.blocks.iter().any(|block| match &block.exit {
        Exit::End(End::Send, args) => args[0].as_u64().is_none_or(is_elsewhere),
        _ => false,
    });

    sends || graph.has(|effect| matches!(effect, Effect::Replicate(..)))
}
