//! The compiler's process. It reads `Sources` as JSON, and writes a `Reply` as one line, then the artifact.

use std::io::{self, Write};

use anyhow::Context;
use nix::sys::resource::{Resource, setrlimit};
use p4k_artifact::Interface;
use p4k_artifact::layout::Layout;
use p4k_compiler::frontend::{self, Diagnostic};
use p4k_compiler::{Options, build};
use p4k_plan::Sources;
use serde::{Deserialize, Serialize};

use crate::settings::CompileLimits;

/// Counters are per CPU. Quotas count them for a node of this size, so that they do not depend on the cluster.
const QUOTA_CPUS: u16 = 16;
const MAX_LISTED_DIAGNOSTICS: usize = 8;

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Built {
        interface: Box<Interface>,
        map_bytes: u64,
        warnings: String,
    },
    /// The program is at fault.
    Refused(String),
    /// The machine is at fault, so another try may succeed.
    Unable(String),
}

impl Reply {
    /// Splits the child's output into its reply and the artifact's bytes.
    pub fn read(output: &[u8]) -> anyhow::Result<(Self, Vec<u8>)> {
        let end = output.iter().position(|byte| *byte == b'\n').context("the compiler gave no reply")?;
        let reply = serde_json::from_slice(&output[..end])?;

        Ok((reply, output[end + 1..].into()))
    }
}

pub fn run(limits: CompileLimits) -> anyhow::Result<()> {
    set_resource_limits(limits)?;

    let sources = serde_json::from_reader(io::stdin().lock())?;
    let (reply, artifact) = compile(&sources).unwrap_or_else(|failure| (failure, Vec::new()));

    let mut output = io::stdout().lock();
    writeln!(output, "{}", serde_json::to_string(&reply)?)?;
    output.write_all(&artifact)?;
    Ok(output.flush()?)
}

fn set_resource_limits(limits: CompileLimits) -> anyhow::Result<()> {
    // The operator enforces the timeout. The CPU limit ends a compilation whose operator has died.
    let cpu_seconds = limits.compile_timeout_seconds.saturating_mul(2);

    for (resource, limit) in [
        (Resource::RLIMIT_DATA, limits.compile_memory_bytes),
        (Resource::RLIMIT_CPU, cpu_seconds),
        (Resource::RLIMIT_CORE, 0),
    ] {
        setrlimit(resource, limit, limit).with_context(|| format!("cannot set {resource:?}"))?;
    }
    Ok(())
}

fn compile(sources: &Sources) -> Result<(Reply, Vec<u8>), Reply> {
    let refused = |error: &dyn std::error::Error| Reply::Refused(error.to_string());

    let compiled = frontend::compile(&sources.files, &sources.main, &sources.defines)
        .map_err(|diagnostics| Reply::Refused(summary(diagnostics.errors())))?;
    let artifact = build(&compiled.program, &Options { xdp: sources.xdp }).map_err(|error| {
        if error.is_environmental() { Reply::Unable(error.to_string()) } else { refused(&error) }
    })?;

    let layout = Layout::of(&artifact.interface).map_err(|error| refused(&error))?;
    let map_bytes = layout.memory_bytes(QUOTA_CPUS.into());
    let bytes = artifact.to_bytes().map_err(|error| refused(&error))?;
    let warnings = summary(compiled.warnings.iter());

    Ok((Reply::Built { interface: artifact.interface.into(), map_bytes, warnings }, bytes))
}

fn summary<'a>(mut diagnostics: impl Iterator<Item = &'a Diagnostic>) -> String {
    let mut lines: Vec<String> =
        diagnostics.by_ref().take(MAX_LISTED_DIAGNOSTICS).map(Diagnostic::to_string).collect();

    let more = diagnostics.count();
    if more > 0 {
        lines.push(format!("and {more} more"));
    }
    lines.join("\n")
}
