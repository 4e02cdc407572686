//! The command line.

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

pub const USUAL_FLOWS: u32 = 1024;

#[derive(Clone, Parser)]
#[command(bin_name = "cargo xtask bench", about = "Measures p4k, and prints the figures as Markdown")]
pub struct Options {
    /// Which benchmarks to run; all of them by default
    pub parts: Vec<Part>,
    /// Of the frame, instruction and throughput benchmarks, only the work whose name contains this
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub only: String,
    /// How many different frames to send in turn
    #[arg(long, default_value_t = USUAL_FLOWS, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    pub flows: u32,
    /// Take this many times as many samples
    #[arg(long, value_name = "TIMES", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub patience: u32,
    /// Send TCP for one short round, which shows only that each network carries it
    #[arg(long, conflicts_with = "patience")]
    pub quick: bool,
    /// Also measure l2l3-acl, upf and bng from this checkout of p4lang/p4c
    #[arg(long, value_name = "CHECKOUT")]
    pub p4c: Option<PathBuf>,
    /// A further flag for p4c-ebpf, which runs too if it and nikss-ctl are on the search path
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    pub peer_flag: Vec<String>,
    /// Measure this program instead, with the entries and packets of this STF file
    #[arg(long, num_args = 2, value_names = ["FILE.p4", "FILE.stf"])]
    pub program: Vec<PathBuf>,
    /// Write the instructions per frame to instructions.tsv
    #[arg(long, conflicts_with_all = ["flows", "program"])]
    pub record: bool,
    /// List the instructions that frames execute, in files in this folder
    #[arg(long, value_name = "FOLDER")]
    pub listings: Option<PathBuf>,
    /// Draw the round-trip times in this file
    #[arg(long, value_name = "FILE.svg")]
    pub plot: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// Nanoseconds per frame, and frames per second
    Frames,
    /// Instructions per frame, which fails if they are more than instructions.tsv records
    Instructions,
    /// TCP between two pods
    Throughput,
    /// Round trips between two pods
    Latency,
    /// Filling a table, and changing one entry
    Changes,
    /// A P4Runtime controller's single reads and writes
    Controller,
    /// Nanoseconds per frame among a million flows
    Flows,
    /// Two CPUs against one
    Cpus,
    /// Compile times
    Compile,
    /// Compile times of programs ten times the usual size
    Growth,
}
