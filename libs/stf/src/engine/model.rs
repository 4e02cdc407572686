//! The engine that interprets the IR.

use std::collections::BTreeSet;
use std::time::Duration;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{CounterId, PortId, RegisterId, Value, ports};
use p4k_ir::Program;
use p4k_model::{CellIndex, Count, Destination, DropCause, Model, Observer};

use super::{Engine, RunError, RunResult, run_script};
use crate::script::Source;
use crate::{Script, Seen, Sink, Transcript};

/// The limit on ports that a script gets without naming them, since each costs a veth in the kernel.
const MAX_REACHED_PORTS: usize = 32;

/// Runs a script that was parsed for this program. It needs no privileges.
pub fn run_on_model(script: &Script, program: &Program) -> Result<Transcript, RunError> {
    run_script(script, &program.interface, &mut Interpreter::new(script, program))
}

/// Like [`run_on_model`], telling `observer` of each step of each frame.
pub fn observe_on_model(
    script: &Script,
    program: &Program,
    observer: &mut dyn Observer,
) -> Result<Transcript, RunError> {
    let mut interpreter = Interpreter { observer: Some(observer), ..Interpreter::new(script, program) };
    run_script(script, &program.interface, &mut interpreter)
}

/// Gives the script the ports that its frames are sent to. On bmv2 every port exists, named or not, so egress
/// runs for it and may clone or recirculate.
pub fn add_reached_ports(script: &mut Script, program: &Program) {
    let max_ports = script.ports.len() + MAX_REACHED_PORTS;
    // A new port may lead to further ones, so this repeats until none is added.
    loop {
        let before = script.ports.len();
        let mut interpreter = Interpreter::new(script, program);
        if run_script(script, &program.interface, &mut interpreter).is_ok() {
            let real =
                interpreter.missing_ports.into_iter().filter(|port| (1..=ports::MAX_ID.0).contains(&port.0));
            script.ports.extend(real.take(max_ports - before));
        }

        if script.ports.len() == before {
            return;
        }
    }
}

struct Interpreter<'p> {
    model: Model<'p>,
    observer: Option<&'p mut dyn Observer>,
    drops: Vec<DropCause>,
    missing_ports: BTreeSet<PortId>,
}

impl<'p> Interpreter<'p> {
    fn new(script: &Script, program: &'p Program) -> Self {
        let mut model = Model::new(program, script.ports.iter().copied());
        let mtu = script.mtu();
        for &port in &script.ports {
            model.set_mtu(port, mtu);
        }

        Self { model, observer: None, drops: Vec::new(), missing_ports: BTreeSet::new() }
    }
}

impl Engine for Interpreter<'_> {
    fn configure(&mut self, state: &PipelineState) -> RunResult<()> {
        self.model.apply(state);
        Ok(())
    }

    fn send(&mut self, source: Source, frame: &[u8]) -> RunResult<Vec<Seen>> {
        let (ingress_port, onwards) = match source {
            Source::Port(port) => (port, Sink::PassOn),
            Source::Host(port) => (PortId(port.0 | ports::FROM_HOST), Sink::Port(port)),
        };

        let outcome = match &mut self.observer {
            Some(observer) => self.model.trace(ingress_port, frame, *observer),
            None => self.model.receive(ingress_port, frame),
        };
        self.drops.extend(outcome.drops);
        self.missing_ports.extend(outcome.missing_ports);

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

    fn drops(&mut self, cause: DropCause) -> RunResult<u64> {
        Ok(self.drops.iter().filter(|&&found| found == cause).count() as u64)
    }

    fn counter(&mut self, counter: CounterId, cell: &CellIndex) -> RunResult<Count> {
        Ok(self.model.counter(counter, cell))
    }

    fn register(&mut self, register: RegisterId, index: u32) -> RunResult<Vec<Value>> {
        Ok(self.model.register(register, index).unwrap_or_default().to_vec())
    }

    fn write_register(&mut self, register: RegisterId, index: u32, fields: &[Value]) -> RunResult<()> {
        self.model.write_register(register, index, fields.to_vec());
        Ok(())
    }

    fn reset_register(&mut self, register: RegisterId) -> RunResult<()> {
        self.model.reset_register(register);
        Ok(())
    }
}
