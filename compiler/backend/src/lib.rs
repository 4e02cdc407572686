//! Optimises p4k's IR and turns it into C.
//!
//! [`Plan::new`] runs the passes, and [`Plan::sources`] writes the C. The modules, in the order of their
//! work:
//!
//! | Module | Job |
//! | --- | --- |
//! | `graph` | The control-flow graph that every pass works on |
//! | `flatten` | Joins ingress and egress in one graph |
//! | `frame` | Lays headers out, and lowers parsing and deparsing to loads, stores and one resize |
//! | `optimise` | Propagates constants and removes dead code |
//! | `straight` | Adds a straight path for each of the likeliest header combinations |
//! | `programs` | Splits the graph into XDP and TC programs |
//! | `batch` | Derives one more program, for GSO batches |
//! | `verifier` | Estimates the BPF verifier's work, which decides where variables live |
//! | `assembly` | Writes the long, plain stretches of a large program in assembly, which compiles faster |
//! | `c` | Writes each program as a C function |
//! | [`state`] | Writes the maps and functions of tables and externs |
//!
//! ```
//! use p4k_backend::Plan;
//! use p4k_ir::{DropReason, Program, Stmt, Verdict};
//!
//! let ingress = vec![Stmt::Verdict(Verdict::Drop(DropReason::Program))];
//! let program = Program { ingress, ..Program::default() };
//!
//! let plan = Plan::new(&program, true)?;
//! assert!(plan.traits().has_xdp);
//!
//! let source = plan.sources().next().unwrap()?;
//! assert!(source.contains("outcome = P4K_DROP_PROGRAM; goto drop;"));
//! # Ok::<(), p4k_backend::BackendError>(())
//! ```

mod assembly;
mod batch;
mod c;
mod error;
mod flatten;
mod frame;
mod graph;
mod optimise;
mod programs;
pub mod state;
mod straight;
mod verifier;

use p4k_artifact::{Interface, Traits};
use p4k_ir::Program;

use crate::c::Storage;
pub use crate::error::BackendError;
use crate::graph::Effect;
use crate::programs::{BpfProgram, Role};

/// The stack that a generated function may use; the rest is for the functions that it calls.
pub const STACK_BYTES: u32 = 320;

/// A program as BPF programs, ready to be written as C.
pub struct Plan<'a> {
    interface: &'a Interface,
    programs: Vec<BpfProgram>,
    samples: Vec<BpfProgram>,
    /// Stands in for `samples` if they need too much stack, wherever their variables are.
    always_split: BpfProgram,
}

impl<'a> Plan<'a> {
    pub fn new(program: &'a Program, with_xdp: bool) -> Result<Self, BackendError> {
        p4k_ir::validate(program)?;

        let mut graph = frame::lower(program, flatten::flatten(program));
        optimise::propagate(&mut graph);
        optimise::remove_unread_saves(&mut graph);
        optimise::optimise(&mut graph);

        // A sample is not in the frame, so its program has no straight paths.
        let samples = programs::for_samples(&graph);

        let mut programs = programs::split(straight::with_straight_paths(&graph).unwrap_or(graph), with_xdp);
        for program in &mut programs {
            program.regions = assembly::find_regions(&mut program.graph, program.role);
        }

        Ok(Self { interface: &program.interface, programs, samples, always_split: programs::always_split() })
    }

    pub fn traits(&self) -> Traits {
        let has = |role| self.programs.iter().any(|program| program.role == role);
        let breaks_offloads = |effect: &Effect| matches!(effect, Effect::Resize | Effect::SumFrom);

        Traits {
            has_xdp: has(Role::Xdp),
            replicates: has(Role::TcCopy),
            breaks_offloads: self.programs.iter().any(|program| program.graph.has(breaks_offloads)),
        }
    }

    /// Equivalent C sources, the fastest first. Each needs less stack than the one before, and only clang
    /// can tell how much.
    pub fn sources(&self) -> impl Iterator<Item = Result<String, BackendError>> {
        let programs: Vec<&BpfProgram> = self.programs.iter().chain(&self.samples).collect();
        let attempts = c::storage_attempts(&programs);

        let sources = attempts.into_iter().map(move |storages| {
            c::source(self.interface, &programs.iter().copied().zip(storages).collect::<Vec<_>>())
        });

        sources.chain(std::iter::once_with(|| {
            let programs = self.programs.iter().chain([&self.always_split]);
            c::source(self.interface, &programs.map(|program| (program, Storage::All)).collect::<Vec<_>>())
        }))
    }
}
