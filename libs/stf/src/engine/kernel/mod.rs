//! The engines that send real frames through TC or XDP programs.

mod cells;
mod redirect;
mod veths;

use std::sync::Arc;
use std::time::Duration;
use std::{panic, thread};

use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, CounterId, RegisterId, Value};
use p4k_datapath::sandbox::Sandbox;
use p4k_datapath::state::{DigestReader, State};
use p4k_datapath::{
    Datapath, Desired, DropReason, Features, Mode, Offloads, Pipeline, PipelineName, Port, PortStatus, Punts,
    Traffic, Xdp2Tc,
};
use p4k_model::{CellIndex, Count, Digest, DropCause};

use super::{Engine, RunError, RunResult, run_script};
use crate::pattern::MIN_FRAME_BYTES;
use crate::script::{Source, Step};
use crate::{Script, Seen, Sink, Transcript};
use veths::Veths;

/// The kernel strips the VLAN tag of an arriving frame, and drops a tagged frame that is shorter than this.
const MIN_TAGGED_BYTES: usize = 20;
const VLAN_TYPES: [[u8; 2]; 2] = [[0x81, 0x00], [0x88, 0xa8]];

/// Where the pipeline is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Tc,
    Xdp(Xdp2Tc),
}

impl Script {
    /// Fails with [`RunError::Unsupported`] if the script sends a frame that no interface carries.
    pub fn suits_kernel(&self) -> Result<(), RunError> {
        match self.frames().find(|(_, frame)| !fits_a_wire(frame)) {
            Some((line, frame)) => Err(RunError::Unsupported(format!(
                "line {line} sends a frame of {} bytes, and the kernel carries none shorter than \
                 {MIN_FRAME_BYTES}, or {MIN_TAGGED_BYTES} with a VLAN tag; use `--engine model`",
                frame.len()
            ))),
            None => Ok(()),
        }
    }
}

/// Whether the kernel delivers this frame from one end of a veth to the other.
pub fn fits_a_wire(frame: &[u8]) -> bool {
    let is_tagged =
        frame.get(12..14).is_some_and(|ether_type| VLAN_TYPES.iter().any(|vlan| vlan == ether_type));
    let min_bytes = if is_tagged { MIN_TAGGED_BYTES } else { MIN_FRAME_BYTES };
    frame.len() >= min_bytes
}

/// Plays a script on veths in a private network namespace, which is gone afterwards. It needs root.
pub fn run_in_kernel(script: &Script, artifact: &Arc<Artifact>, hook: Hook) -> Result<Transcript, RunError> {
    run(script, artifact, hook, |_| {})
}

/// Like [`run_in_kernel`], but always with clsact. Each tcx attachment blocks all others on the machine for an RCU
/// grace period, which is slow when many tests run.
pub fn run_on_clsact(script: &Script, artifact: &Arc<Artifact>, hook: Hook) -> Result<Transcript, RunError> {
    run(script, artifact, hook, Datapath::use_clsact)
}

fn run(
    script: &Script,
    artifact: &Arc<Artifact>,
    hook: Hook,
    adjust: fn(&mut Datapath),
) -> Result<Transcript, RunError> {
    script.suits_kernel()?;

    // A thread cannot leave a sandbox, so the test gets a thread of its own.
    let run = || run_script(script, &artifact.interface, &mut Kernel::start(script, artifact, hook, adjust)?);
    thread::scope(|scope| scope.spawn(run).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}

struct Kernel {
    name: PipelineName,
    pipeline: Pipeline,
    datapath: Datapath,
    punts: Punts,
    digests: Option<DigestReader>,
    veths: Veths,
}

impl Kernel {
    fn start(
        script: &Script,
        artifact: &Arc<Artifact>,
        hook: Hook,
        adjust: fn(&mut Datapath),
    ) -> RunResult<Self> {
        let sandbox = Sandbox::enter()?;
        if hook == Hook::Xdp(Xdp2Tc::Meta) && !Features::probe()?.xdp_meta {
            return Err(RunError::Unsupported("this kernel has no XDP metadata, which `meta` needs".into()));
        }
        let veths = Veths::create(&sandbox, script)?;

        let pipeline = pipeline_for(script, artifact, hook);
        let name = PipelineName::new("stf", "test");
        let mut datapath = Datapath::ephemeral()?;
        adjust(&mut datapath);
        apply(&mut datapath, &name, &pipeline)?;

        let punts = datapath.punts(&name)?;
        let mut kernel = Self { punts, digests: None, name, pipeline, datapath, veths };
        kernel.digests = kernel.state()?.digests()?;
        Ok(kernel)
    }

    fn state(&self) -> RunResult<&State> {
        let state = self.datapath.state(&self.name);
        Ok(state.ok_or_else(|| p4k_datapath::Error::NotRunning(self.name.clone()))?)
    }
}

fn pipeline_for(script: &Script, artifact: &Arc<Artifact>, hook: Hook) -> Pipeline {
    // Loading the program with the script's first state saves a second update of the kernel.
    let state = match script.steps.first() {
        Some((_, Step::Configure(state))) => state.clone(),
        _ => PipelineState::default(),
    };
    let mut pipeline = Pipeline::new(Arc::clone(artifact), state);
    (pipeline.mode, pipeline.xdp2tc) = match hook {
        Hook::Tc => (Mode::Tc, Xdp2Tc::Auto),
        Hook::Xdp(xdp2tc) => (Mode::Xdp, xdp2tc),
    };

    for &port in &script.ports {
        let is_from_host = |step: &Step| matches!(step, Step::Send(from, _) if *from == Source::Host(port));
        let traffic = if script.steps().any(is_from_host) { Traffic::Both } else { Traffic::FromPort };
        let interface =
            Port::Interface { name: veths::port_interface(port), traffic, offloads: Offloads::Auto };
        pipeline.ports.insert(port, interface);
    }
    pipeline
}

fn apply(datapath: &mut Datapath, name: &PipelineName, pipeline: &Pipeline) -> RunResult<()> {
    for report in datapath.apply(&Desired::from([(name.clone(), pipeline.clone())]))?.values() {
        if let Some(error) = report.program_error.as_ref().filter(|error| error.is_permission()) {
            return Err(environment_error(error));
        }
        if let Some(failure) = report.failure() {
            return Err(RunError::Refused(failure));
        }
        for status in report.ports.values() {
            if let PortStatus::Tc { why_not_xdp: Some(why) } = status {
                return Err(RunError::Unsupported(format!("XDP is not available: {why}")));
            }
        }
    }
    Ok(())
}

impl Engine for Kernel {
    fn configure(&mut self, state: &PipelineState) -> RunResult<()> {
        match &mut self.pipeline.program {
            Some(program) if program.state != *state => program.state = state.clone(),
            _ => return Ok(()),
        }
        apply(&mut self.datapath, &self.name, &self.pipeline)
    }

    fn send(&mut self, source: Source, frame: &[u8]) -> RunResult<Vec<Seen>> {
        let mut seen = self.veths.exchange(source, frame)?;

        let punts = self.punts.poll(Duration::ZERO)?;
        seen.extend(punts.into_iter().map(|punt| Seen::Frame(Sink::Controller, punt.frame)));
        if let Some(reader) = &mut self.digests {
            for message in reader.poll(Duration::ZERO)? {
                seen.push(Seen::Digest(Digest { id: message.digest, fields: message.fields }));
            }
        }

        Ok(seen)
    }

    fn sleep(&mut self, time: Duration) {
        thread::sleep(time);
    }

    fn drops(&mut self, cause: DropCause) -> RunResult<u64> {
        let reason = match cause {
            DropCause::Program => DropReason::Program,
            DropCause::Assertion => DropReason::Assertion,
            DropCause::NoPort => DropReason::NoPort,
            DropCause::Loop => DropReason::Loop,
            DropCause::Mtu => DropReason::Mtu,
        };
        Ok(self.datapath.stats(&self.name)?.drops.get(&reason).copied().unwrap_or(0))
    }

    fn counter(&mut self, counter: CounterId, cell: &CellIndex) -> RunResult<Count> {
        cells::counter(self.state()?, counter, cell)
    }

    fn register(&mut self, register: RegisterId, index: u32) -> RunResult<Vec<Value>> {
        cells::register(self.state()?, register, index)
    }

    fn write_register(&mut self, register: RegisterId, index: u32, fields: &[Value]) -> RunResult<()> {
        Ok(self.state()?.write_register(register, index, fields)?)
    }

    fn reset_register(&mut self, register: RegisterId) -> RunResult<()> {
        cells::reset_register(self.state()?, register)
    }
}

impl From<p4k_datapath::Error> for RunError {
    fn from(error: p4k_datapath::Error) -> Self {
        environment_error(&error)
    }
}

fn environment_error(error: &p4k_datapath::Error) -> RunError {
    let hint = if error.is_permission() {
        "; the kernel engines need root, and `--engine model` does not"
    } else {
        ""
    };
    RunError::Environment(format!("{error}{hint}"))
}
