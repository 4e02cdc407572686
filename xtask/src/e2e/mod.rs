//! `cargo xtask e2e`: Kubernetes' own tests of networking, Services and NetworkPolicy, unmodified.

mod cannot_run;
mod dns;
mod runner;
mod spec;
mod web;

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;

pub use runner::run as run_inside;

use crate::cluster::{self, PodNetwork};

/// The specs mostly wait, so many more of them run at once than there are cores.
const JOBS: u8 = 12;

#[derive(Args)]
pub struct Options {
    /// The pod network
    #[arg(long, value_enum, default_value_t)]
    network: PodNetwork,
    /// Use optimised binaries
    #[arg(long)]
    release: bool,
    /// Set a value of the chart
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Test only Kubernetes: neither build nor install p4k
    #[arg(long, conflicts_with_all = ["release", "set"])]
    bare: bool,
    #[command(flatten)]
    selection: Selection,
}

#[derive(Args)]
pub struct Selection {
    /// How many specs run at once
    #[arg(long, value_name = "N", default_value_t = JOBS, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    /// Run only the specs whose names contain one of these
    focus: Vec<String>,
}

impl Options {
    /// Every spec. The bridge network is what p4k's is compared with, so it runs without p4k.
    pub fn for_tests(network: PodNetwork, release: bool) -> Self {
        let selection = Selection { jobs: JOBS, focus: Vec::new() };
        Self { network, release, set: Vec::new(), bare: network == PodNetwork::Bridge, selection }
    }
}

pub fn run(options: &Options) -> Result<u8> {
    let Options { network, release, set, bare, selection } = options;
    let cluster = cluster::Options::for_e2e(*network, *release, set.clone(), *bare);

    // The cluster's first process is a copy of this program.
    let jobs = format!("--jobs={}", selection.jobs);
    let command = ["/proc/1/exe", "e2e-inside", network.name(), &jobs, "--"];
    let command = command.into_iter().chain(selection.focus.iter().map(String::as_str));
    cluster::run(&cluster, &command.map(OsString::from).collect::<Vec<_>>())
}
