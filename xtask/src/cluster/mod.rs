//! A real Kubernetes cluster on this machine, in namespaces of its own.
//!
//! `run` starts `xtask cluster-init` as process 1 of new namespaces. That starts the control plane, one
//! `xtask node-init` in further namespaces for each node, and then the user's command. When process 1 ends,
//! the kernel ends everything else.

mod cgroups;
mod chart;
mod control_plane;
mod daemon;
mod enter;
mod external;
mod inside;
mod network;
mod node;
mod node_init;
mod proxy;
mod workdir;

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use clap::Args;

pub use enter::{EnterOptions, enter};
pub use inside::Inside;

use crate::cargo::{self, Built, Profile};
use crate::{interrupt, process, tools};
use workdir::Owned;

#[derive(Args, Default)]
pub struct Options {
    /// How many nodes the cluster has
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=32))]
    nodes: u8,
    /// Use optimised binaries
    #[arg(long)]
    release: bool,
    /// Set a value of the chart
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Start only Kubernetes: neither build nor install p4k
    #[arg(long, conflicts_with_all = ["release", "set", "kubeconfig"])]
    bare: bool,
    /// Use this cluster instead of starting one; p4k is installed for the run, unless it is there already
    #[arg(long, value_name = "FILE", conflicts_with = "nodes")]
    kubeconfig: Option<PathBuf>,
    /// With --kubeconfig: a command that loads an image archive into the nodes, such as "kind load image-archive"
    #[arg(long, value_name = "COMMAND", requires = "kubeconfig")]
    load_image: Option<String>,
}

impl Options {
    /// Upgrading every agent at once is both quicker and the harder case.
    pub fn for_tests() -> Self {
        Self { nodes: 3, set: vec!["agent.maxUnavailable=100%".into()], ..Self::default() }
    }
}

pub fn run(options: &Options, command: &[OsString]) -> Result<u8> {
    let command = command_or_shell(command);
    if let Some(kubeconfig) = &options.kubeconfig {
        return external::run(options, kubeconfig, &command);
    }
    tools::require_root("a local cluster")?;
    let folders = tools::for_local_cluster()?;
    let built =
        (!options.bare).then(|| cargo::build_product(Profile::new(options.release), &[])).transpose()?;
    run_local(options, folders, built.as_ref(), &command)
}

pub fn run_local(
    options: &Options,
    folders: Vec<PathBuf>,
    built: Option<&Built>,
    command: &[OsString],
) -> Result<u8> {
    interrupt::defer()?;
    let workdir = Owned::create(options, folders)?;
    workdir.stock(built)?;
    interrupt::check()?;

    // Between them, `setpriv` and `--kill-child` end the cluster even if we are killed outright.
    let mut init = Command::new("setpriv");
    init.args(["--pdeathsig=KILL", "unshare", "--net", "--mount", "--pid", "--uts", "--ipc"])
        .args(["--fork", "--kill-child", "--mount-proc"])
        .arg(workdir.xtask())
        .args(["cluster-init", "--"])
        .args(command)
        .envs(workdir.environment());
    process::exit_code_unless_interrupted(&mut init)
}

fn command_or_shell(command: &[OsString]) -> Vec<OsString> {
    if command.is_empty() { vec![env::var_os("SHELL").unwrap_or("bash".into())] } else { command.into() }
}
