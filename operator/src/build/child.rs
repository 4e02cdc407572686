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

use super::Limits;

/// Counters are per CPU. Quotas count them for a node of this size, so that a verdict holds as nodes come and go.
const QUOTA_CPUS: u16 = 16;
const LISTED_MESSAGES: usize = 8;

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Built {
        interface: Box<Interface>,
        map_bytes: u64,
        warnings: String,
    },
    /// The program is at fault.
    Refused(String),
    /// The machine is.
    Unable(String),
}

impl Reply {
    pub fn read(output: &[u8]) -> anyhow::Result<(Self, Vec<u8>)> {
        let end = output.iter().position(|byte| *byte == b'\n').context("the compiler gave no reply")?;
        Ok((serde_json::from_slice(&output[..end])?, output[end + 1..].into()))
    }
}

pub fn run(limits: Limits) -> anyhow::Result<()> {
    // The operator enforces the time limit; this one ends a compilation that has outlived it.
    let seconds = limits.compile_timeout_seconds.saturating_mul(2);
    for (resource, limit) in [
        (Resource::RLIMIT_DATA, limits.compile_memory_bytes),
        (Resource::RLIMIT_CPU, seconds),
        (Resource::RLIMIT_CORE, 0),
    ] {
        setrlimit(resource, limit, limit).with_context(|| format!("cannot set {resource:?}"))?;
    }
    let sources = serde_json::from_reader(io::stdin().lock())?;
    let (reply, artifact) = compile(&sources).unwrap_or_else(|refusal| (refusal, Vec::new()));
    let mut output = io::stdout().lock();
    writeln!(output, "{}", serde_json::to_string(&reply)?)?;
    output.write_all(&artifact)?;
    Ok(output.flush()?)
}

fn compile(sources: &Sources) -> Result<(Reply, Vec<u8>), Reply> {
    let refused = |error: &dyn std::error::Error| Reply::Refused(error.to_string());
    let compiled = frontend::compile(&sources.files, &sources.main, &sources.defines)
        .map_err(|diagnostics| Reply::Refused(summary(diagnostics.errors())))?;
    let artifact = build(&compiled.program, &Options { xdp: sources.xdp }).map_err(|error| {
        if error.is_environmental() { Reply::Unable(error.to_string()) } else { refused(&error) }
    })?;
    let map_bytes =
        Layout::of(&artifact.interface).map_err(|error| refused(&error))?.memory_bytes(QUOTA_CPUS.into());
    let bytes = artifact.to_bytes().map_err(|error| refused(&error))?;
    Ok((
        Reply::Built {
            interface: artifact.interface.into(),
            map_bytes,
            warnings: summary(compiled.warnings.iter()),
        },
        bytes,
    ))
}

fn summary<'a>(mut diagnostics: impl Iterator<Item = &'a Diagnostic>) -> String {
    let mut lines: Vec<String> =
        diagnostics.by_ref().take(LISTED_MESSAGES).map(Diagnostic::to_string).collect();
    lines.extend(Some(diagnostics.count()).filter(|more| *more > 0).map(|more| format!("and {more} more")));
    lines.join("\n")
}
