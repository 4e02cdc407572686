//! The engine that interprets the IR.

use std::time::Duration;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{CounterId, PortId, RegisterId, Value, ports};
use p4k_ir::Program;
use p4k_model::{CellIndex, Count, Destination, DropCause, Model};

use super::{Engine, Played, RunError, play};
use crate::script::Source;
use crate::{Script, Seen, Sink, Transcript};

/// Plays a script that was read against this program's interface. It needs no privileges.
pub fn run_on_model(script: &Script, program: &Program) -> Result<Transcript, RunError> {
    let model = Model::new(program, script.ports.iter().copied());
    play(script, &program.interface, &mut Interpreter { model, drops: Vec::new() })
}

struct Interpreter<'p> {
    model: Model<'p>,
    drops: Vec<DropCause>,
}

impl Engine for Interpreter<'_> {
    fn configure(&mut self, state: &PipelineState) -> Played<()> {
        self.model.apply(state);
        Ok(())
    }

    fn send(&mut self, source: Source, frame: &[u8]) -> Played<Vec<Seen>> {
        let (ingress_port, onwards) = match source {
            Source::Port(port) => (port, Sink::PassOn),
            Source::Host(port) => (PortId(port.0 | ports::FROM_HOST), Sink::Port(port)),
        };
        let outcome = self.model.receive(ingress_port, frame);
        self.drops.extend(outcome.drops);
        let frames = outcome.outputs.into_iter().map(|output| {
            let sink = match output.destination {
                Destination::Port(port) => Sink::Port(port),
                Destination::Controller => Sink::Controller,
                Destination::PassOn { .. } => onwards,
            };
            Seen::Frame(sink, output.frame)
        });
        Ok(frames.chain(outcome.digests.into_iter().map(Seen::Digest)).collect())
    }

    fn sleep(&mut self, time: Duration) {
        self.model.advance_clock(time);
    }

    fn drops(&mut self, cause: DropCause) -> Played<u64> {
        Ok(self.drops.iter().filter(|&&found| found == cause).count() as u64)
    }

    fn counter(&mut self, counter: CounterId, cell: &CellIndex) -> Played<Count> {
        Ok(self.model.counter(counter, cell))
    }

    fn register(&mut self, register: RegisterId, index: u32) -> Played<Vec<Value>> {
        Ok(self.model.register(register, index).unwrap_or_default().to_vec())
    }

    fn write_register(&mut self, register: RegisterId, index: u32, fields: &[Value]) -> Played<()> {
        self.model.write_register(register, index, fields.to_vec());
        Ok(())
    }

    fn reset_register(&mut self, register: RegisterId) -> Played<()> {
        self.model.reset_register(register);
        Ok(())
    }
}
