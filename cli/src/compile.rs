//! `p4k compile`: P4 to an artifact.

use std::path::{Path, PathBuf};

use anyhow::Context;
use p4k_artifact::Artifact;
use p4k_p4runtime::p4info::{self, Format};

use crate::exit::{Failure, Outcome};
use crate::source::{self, Source};

/// How much of the end of a verifier's log is shown.
const LOG_LINES: usize = 30;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// Which programs to build
    #[arg(long, value_enum, ignore_case = true, default_value_t = Mode::Xdp)]
    mode: Mode,
    /// Write the artifact to this file; without it, the program is only checked
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Also load the program into the kernel, attached to nothing (needs root)
    #[arg(long)]
    verify: bool,
    /// Write the P4Info to this file: JSON for .json, binary for .bin or .binpb, and otherwise text
    #[arg(long, value_name = "FILE")]
    p4info: Option<PathBuf>,
    /// Write the generated C to this file, for debugging
    #[arg(long, value_name = "FILE")]
    emit_c: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Mode {
    /// TC programs only
    Tc,
    /// The XDP program, and the TC programs that it hands frames to
    Xdp,
}

pub fn run(args: Args) -> Outcome {
    let program = args.source.compile()?;
    let (artifact, c) = source::build(&program, args.mode == Mode::Xdp)?;

    if let Some(path) = &args.emit_c {
        write(path, c.as_bytes())?;
    }
    if let Some(path) = &args.p4info {
        let format = match path.extension().and_then(|extension| extension.to_str()) {
            Some("json") => Format::Json,
            Some("bin" | "binpb" | "pb") => Format::Binary,
            _ => Format::Text,
        };
        write(path, &p4info::write(&artifact.interface, format).map_err(Failure::input)?)?;
    }

    if args.verify {
        verify(&artifact)?;
    }

    match &args.output {
        Some(path) => write(path, &artifact.to_bytes().map_err(Failure::input)?),
        None => Ok(()),
    }
}

fn verify(artifact: &Artifact) -> Outcome {
    p4k_datapath::verify(artifact).map_err(|error| match &error {
        p4k_datapath::Error::Rejected { log, .. } => {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("{}", lines[lines.len().saturating_sub(LOG_LINES)..].join("\n"));
            Failure::input(error)
        }
        _ if error.is_permission() => {
            Failure::Environment(anyhow::Error::new(error).context("--verify needs root"))
        }
        _ => Failure::environment(error),
    })
}

fn write(path: &Path, bytes: &[u8]) -> Outcome {
    std::fs::write(path, bytes)
        .with_context(|| format!("cannot write {}", path.display()))
        .map_err(Failure::Environment)
}
