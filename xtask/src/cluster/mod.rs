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
mod namespaces;
mod network;
mod node;
mod node_init;
mod options;
mod proxy;
mod version;
mod workdir;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

pub use enter::{EnterOptions, enter};
pub use inside::InternalCommand;
pub use network::{CLUSTER_DOMAIN, CONTROL_PLANE};
pub use options::{Options, PodNetwork};

use crate::cargo::{self, Built, Profile};
use crate::{interrupt, process, tools};
use options::command_or_shell;
use workdir::OwnedWorkdir;

pub fn run(options: &Options, command: &[OsString]) -> Result<u8> {
    options.check()?;
    let command = command_or_shell(command);
    if let Some(kubeconfig) = &options.kubeconfig {
        return external::run(options, kubeconfig, &command);
    }

    tools::require_root("a local cluster")?;
    let folders = if options.e2e { tools::for_e2e()? } else { tools::for_local_cluster()? };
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
    let workdir = OwnedWorkdir::create(options, folders)?;
    workdir.install_build(built)?;
    interrupt::check()?;

    // Together, `--pdeathsig` and `--kill-child` end the cluster even if this process gets SIGKILL.
    let mut init = Command::new("setpriv");
    init.args(["--pdeathsig=KILL", "unshare", "--net", "--mount", "--pid", "--uts", "--ipc"])
        .args(["--fork", "--kill-child", "--mount-proc"])
        .arg(workdir.xtask())
        .args(["cluster-init", "--"])
        .args(command)
        .envs(workdir.environment());

    process::exit_code_unless_interrupted(&mut init)
}
