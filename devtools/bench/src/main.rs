//! p4k's benchmarks. They need root, run in namespaces of their own, and print the tables of
//! `docs/performance.md`.

mod changes;
mod compile;
mod entries;
mod frames;
mod growth;
mod packets;
mod peer;
mod pods;
mod programs;
mod report;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use p4k_datapath::sandbox::Sandbox;

use crate::pods::{Design, Networks};

#[derive(Parser)]
#[command(bin_name = "cargo xtask bench", about = "Measures p4k, and prints the figures as Markdown")]
struct Options {
    /// Which benchmarks to run; all of them by default
    parts: Vec<Part>,
    /// Of the frame and throughput benchmarks, only the work whose name contains this
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    only: String,
    /// How many different frames to send in turn
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    flows: u32,
    /// Take this many times as many samples
    #[arg(long, value_name = "TIMES", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1000))]
    patience: u32,
    /// Send TCP for one short round, which shows only that each network carries it
    #[arg(long, conflicts_with = "patience")]
    quick: bool,
    /// Also measure l2l3-acl, upf and bng from this checkout of p4lang/p4c
    #[arg(long, value_name = "CHECKOUT")]
    p4c: Option<PathBuf>,
    /// A further flag for p4c-ebpf, which runs too if it and nikss-ctl are on the search path
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    peer_flag: Vec<String>,
    /// Measure this program instead, with the entries and packets of this STF file
    #[arg(long, num_args = 2, value_names = ["FILE.p4", "FILE.stf"])]
    program: Vec<PathBuf>,
    /// Draw the round-trip times in this file
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Nanoseconds per frame, and frames per second
    Frames,
    /// TCP between two pods
    Throughput,
    /// Round trips between two pods
    Latency,
    /// Filling a table, and changing one entry
    Changes,
    /// Compile times
    Compile,
    /// Compile times of programs ten times the usual size
    Growth,
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    let sandbox = Sandbox::enter().context("the benchmarks need root")?;
    let wants = |part| match &options.parts[..] {
        [] if !options.program.is_empty() => matches!(part, Part::Frames | Part::Compile),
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
    if wants(Part::Compile) {
        compile::run(options, peer.as_ref())?;
    }
    if wants(Part::Growth) {
        growth::run()?;
    }
    Ok(())
}
