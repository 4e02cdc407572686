//! Optimises p4k's IR and turns it into C.
//!
//! [`flatten`] joins the stages into one graph, [`frame`] turns parsing and deparsing into edits in place,
//! [`programs`] cuts the graph into XDP and TC programs, [`batch`] derives one more for GSO batches, and [`c`]
//! writes them out.

mod batch;
mod c;
mod flatten;
mod frame;
mod graph;
mod optimise;
mod programs;
pub mod state;

use p4k_artifact::layout::TooLarge;
use p4k_artifact::{Interface, Traits};
use p4k_ir::{InvalidIr, Program};

use crate::c::Storage;
use crate::graph::Effect;
use crate::programs::{BpfProgram, Role};

/// The stack that a generated function may use; the rest is for the functions that it calls.
pub const STACK_BYTES: u32 = 320;

#[derive(Debug, thiserror::Error)]
pub enum BackendError {
    #[error("internal error, please report it: {0}")]
    InvalidIr(#[from] InvalidIr),
    #[error(transparent)]
    StateTooLarge(#[from] TooLarge),
    #[error("the program needs {bytes} bytes of variables for each frame, and the limit is {limit}")]
    TooManyVariables { bytes: u32, limit: u32 },
}

impl BackendError {
    /// Whether the compiler is at fault, not the program.
    pub fn is_internal(&self) -> bool {
        matches!(self, Self::InvalidIr(_))
    }
}

/// A program as BPF programs, ready to be written as C.
pub struct Plan<'a> {
    interface: &'a Interface,
    programs: Vec<BpfProgram>,
    sample: BpfProgram,
}

impl<'a> Plan<'a> {
    pub fn new(program: &'a Program, with_xdp: bool) -> Result<Self, BackendError> {
        p4k_ir::validate(program)?;
        let mut graph = frame::lower(program, flatten::flatten(program));
        optimise::propagate(&mut graph);
        optimise::remove_unread_saves(&mut graph);
        optimise::optimise(&mut graph);

        let programs = programs::split(graph, with_xdp);
        let sample = programs::for_samples(&programs[0].graph);
        Ok(Self { interface: &program.interface, programs, sample })
    }

    pub fn traits(&self) -> Traits {
        let has = |role| self.programs.iter().any(|program| program.role == role);
        let upsets_offloads = |effect: &Effect| matches!(effect, Effect::Resize | Effect::SumFrom);
        Traits {
            has_xdp: has(Role::Xdp),
            replicates: has(Role::TcCopy),
            breaks_offloads: self.programs.iter().any(|program| program.graph.has(upsets_offloads)),
        }
    }

    /// Equivalent C sources, the fastest first. Each needs less stack than the one before, and only clang
    /// can tell how much.
    pub fn sources(&self) -> impl Iterator<Item = Result<String, BackendError>> {
        let programs: Vec<&BpfProgram> = self.programs.iter().chain([&self.sample]).collect();
        let fastest: Vec<Storage> =
            programs.iter().map(|program| Storage::fastest_for(&program.graph)).collect();
        let best = fastest.iter().copied().min();

        let floors = [Storage::Local, Storage::Crossing, Storage::All]
            .into_iter()
            .filter(move |&floor| Some(floor) >= best);
        floors.map(move |floor| {
            let storages = fastest.iter().map(|&own| own.max(floor));
            c::source(self.interface, &programs.iter().copied().zip(storages).collect::<Vec<_>>())
        })
    }
}
