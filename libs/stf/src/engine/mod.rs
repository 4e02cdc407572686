//! Runs a script's steps on an engine: the model, or the kernel.

mod kernel;
mod model;

use std::time::Duration;

use p4k_artifact::interface::CounterUnit;
use p4k_artifact::state::PipelineState;
use p4k_artifact::{CounterId, Interface, RegisterId, Value};
use p4k_model::{CellIndex, Count, DropCause};

pub use kernel::{Hook, fits_a_wire, run_in_kernel, run_on_clsact};
pub use model::{add_reached_ports, observe_on_model, run_on_model};

use crate::script::{Probe, Source, Step};
use crate::{Observation, Script, Seen, Transcript};

/// Why a script was not run to its end.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    /// The engine cannot run this test, although the test may be correct.
    #[error("{0}")]
    Unsupported(String),
    /// The machine lacks something, such as a privilege.
    #[error("{0}")]
    Environment(String),
    /// The kernel refused the program, or what the script sets.
    #[error("{0}")]
    Refused(String),
}

type RunResult<T> = Result<T, RunError>;

trait Engine {
    fn configure(&mut self, state: &PipelineState) -> RunResult<()>;
    /// Returns the frames and digests that result, once the frame and all its copies have been processed.
    fn send(&mut self, source: Source, frame: &[u8]) -> RunResult<Vec<Seen>>;
    fn sleep(&mut self, time: Duration);
    fn drops(&mut self, cause: DropCause) -> RunResult<u64>;
    fn counter(&mut self, counter: CounterId, cell: &CellIndex) -> RunResult<Count>;
    fn register(&mut self, register: RegisterId, index: u32) -> RunResult<Vec<Value>>;
    fn write_register(&mut self, register: RegisterId, index: u32, fields: &[Value]) -> RunResult<()>;
    fn reset_register(&mut self, register: RegisterId) -> RunResult<()>;
}

fn run_script(script: &Script, interface: &Interface, engine: &mut impl Engine) -> RunResult<Transcript> {
    let mut transcript = Transcript::new();
    for &(line, ref step) in &script.steps {
        match step {
            Step::Configure(state) => engine.configure(state)?,
            Step::Send(source, frame) => {
                let mut seen = engine.send(*source, frame)?;
                seen.sort();
                transcript.extend(seen.into_iter().map(|seen| Observation { line, seen }));
            }
            Step::Sleep(time) => engine.sleep(*time),
            Step::Read(probe) => {
                transcript.push(Observation { line, seen: Seen::Reading(read(probe, interface, engine)?) });
            }
            Step::WriteRegister(register, index, fields) => {
                engine.write_register(*register, *index, fields)?
            }
            Step::ResetRegister(register) => engine.reset_register(*register)?,
        }
    }
    Ok(transcript)
}

fn read(probe: &Probe, interface: &Interface, engine: &mut impl Engine) -> RunResult<Vec<Value>> {
    Ok(match probe {
        Probe::Counter(counter, cell) => {
            let Count { packets, bytes } = engine.counter(*counter, cell)?;
            match interface.counters[counter.index()].unit {
                CounterUnit::Packets => vec![packets.into()],
                CounterUnit::Bytes => vec![bytes.into()],
                CounterUnit::PacketsAndBytes => vec![packets.into(), bytes.into()],
            }
        }
        Probe::Register(register, index) => engine.register(*register, *index)?,
        Probe::Drops(cause) => vec![engine.drops(*cause)?.into()],
    })
}
