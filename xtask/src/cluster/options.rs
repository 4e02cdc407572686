//! The flags of the commands that start a cluster.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;

#[derive(Args, Default)]
pub struct Options {
    /// How many nodes the cluster has
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=32))]
    pub(super) nodes: u8,
    /// Use optimised binaries
    #[arg(long)]
    pub(super) release: bool,
    /// Set a value of the chart
    #[arg(long, value_name = "KEY=VALUE")]
    pub(super) set: Vec<String>,
    /// Start only Kubernetes: neither build nor install p4k
    #[arg(long, conflicts_with_all = ["release", "set", "kubeconfig"])]
    pub(super) bare: bool,
    /// Use this cluster instead of starting one; p4k is installed for the run, unless it is there already
    #[arg(long, value_name = "FILE", conflicts_with = "nodes")]
    pub(super) kubeconfig: Option<PathBuf>,
    /// With --kubeconfig: a command that loads an image archive into the nodes, such as "kind load image-archive"
    #[arg(long, value_name = "COMMAND", requires = "kubeconfig")]
    pub(super) load_image: Option<String>,
}

impl Options {
    /// Upgrading every agent at once is both quicker and the harder case.
    pub fn for_tests() -> Self {
        Self { nodes: 3, set: vec!["agent.maxUnavailable=100%".into()], ..Self::default() }
    }
}

pub fn command_or_shell(command: &[OsString]) -> Vec<OsString> {
    if command.is_empty() { vec![env::var_os("SHELL").unwrap_or("bash".into())] } else { command.into() }
}
