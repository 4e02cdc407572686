//! p4k's benchmarks. They need root, run in namespaces of their own, and print the tables of
//! `docs/internals/performance.md`.

mod changes;
mod compile;
mod controller;
mod entries;
mod frames;
mod growth;
mod hook;
mod options;
mod packets;
mod peer;
mod pods;
mod programs;
mod report;

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use p4k_datapath::sandbox::Sandbox;

use crate::options::{Options, Part};
use crate::pods::{Design, Networks};

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// For a part whose interfaces would have the names of another's.
fn in_new_sandbox(part: impl FnOnce(&Sandbox) -> Result<()> + Send) -> Result<()> {
    let outcome = std::thread::scope(|scope| scope.spawn(|| part(&Sandbox::enter()?)).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn run(options: &Options) -> Result<()> {
    let sandbox = Sandbox::enter().context("the benchmarks need root")?;
    let wants = |part| match &options.parts[..] {
        [] if !options.program.is_empty() => {
            matches!(part, Part::Frames | Part::Instructions | Part::Compile)
        }
        [] if !options.only.is_empty() => part == Part::Frames,
        [] => true,
        parts => parts.contains(&part),
    };

    let peer = peer::Peer::find(options)?;
    println!("{}", report::machine()?);

    if wants(Part::Frames) {
        frames::run(&sandbox, options, peer.as_ref())?;
    }

    if wants(Part::Throughput) || wants(Part::Latency) {
        let for_tcp = if wants(Part::Throughput) { Design::matching(&options.only) } else { Vec::new() };
        let for_round_trips = if wants(Part::Latency) { &Design::BASIC[..] } else { &[] };
        let networks = Networks::build(&sandbox, &[&for_tcp, for_round_trips].concat())?;

        if wants(Part::Throughput) {
            ensure!(!for_tcp.is_empty(), "no network has `{}` in its name", options.only);
            pods::throughput::run(&networks.of(&for_tcp), options)?;
        }
        if wants(Part::Latency) {
            pods::latency::run(&networks.of(for_round_trips), options)?;
        }
    }

    if wants(Part::Changes) {
        changes::run(options)?;
    }
    if wants(Part::Controller) {
        controller::run(options)?;
    }
    if wants(Part::Flows) {
        in_new_sandbox(|sandbox| frames::flows::run(sandbox, options))?;
    }
    if wants(Part::Cpus) {
        in_new_sandbox(|sandbox| frames::cpus::run(sandbox, options))?;
    }
    if wants(Part::Compile) {
        compile::run(options, peer.as_ref())?;
    }
    if wants(Part::Growth) {
        growth::run()?;
    }

    // This comes last, since it fails if a count has risen.
    if wants(Part::Instructions) {
        frames::instructions::run(&sandbox, options)?;
    }
    Ok(())
}
