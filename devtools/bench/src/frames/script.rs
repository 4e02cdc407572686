//! A workload from any program, with the entries and frames of an STF script. The model says what must come out.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use p4k_artifact::state::PipelineState;
use p4k_compiler::frontend;
use p4k_stf::{Script, Seen, Sink, Source, Step};

use super::workload::{Traffic, Workload};
use crate::programs;

pub fn from_files(program: &Path, script: &Path) -> Result<Workload> {
    let text = fs::read(script).with_context(|| format!("cannot read {}", script.display()))?;
    from_script(program, &frontend::decode(&text))
}

pub fn from_script(program: &Path, text: &str) -> Result<Workload> {
    let source = programs::Source::file(program.into());
    let program = source.analyse()?;
    let script = Script::parse(text, &program).map_err(|problems| {
        anyhow!(
            problems.iter().take(10).map(|problem| format!("line {problem}")).collect::<Vec<_>>().join("\n")
        )
    })?;

    let mut state = PipelineState::default();
    let mut traffic = Traffic { ports: script.ports().collect(), ..Traffic::default() };
    for step in script.steps() {
        match step {
            Step::Configure(configured) if traffic.frames.is_empty() => state = configured.clone(),
            Step::Send(Source::Port(port), frame)
                if traffic.frames.is_empty() || *port == traffic.ingress =>
            {
                traffic.ingress = *port;
                traffic.frames.push(frame.clone());
            }
            Step::Read(_) => {}
            _ => bail!("the script must set its entries first, and then send all its packets from one port"),
        }
    }

    for observation in p4k_stf::run_on_model(&script, &program)? {
        if let Seen::Frame(Sink::Port(port), frame) = observation.seen {
            traffic.expected.push((port, frame));
        }
    }
    ensure!(!traffic.expected.is_empty(), "no frame leaves a port; name the egress port in an `expect` line");
    Ok(Workload::new(source, programs::build(&program)?, state, traffic))
}
