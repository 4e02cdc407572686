//! The commands that run inside a cluster's namespaces.

use std::ffi::OsString;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use clap::Subcommand;
use nix::sys::wait::{WaitStatus, wait};
use xshell::{Shell, cmd};

use super::daemon::Daemon;
use super::node::Node;
use super::options::PodNetwork;
use super::workdir::{self, Workdir};
use super::{chart, control_plane, network, node_init};
use crate::process::{exit_code, run_quietly};
use crate::project::say;

#[derive(Subcommand)]
pub enum InternalCommand {
    #[command(hide = true)]
    ClusterInit {
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    #[command(hide = true)]
    NodeInit {
        node: Node,
        #[arg(last = true)]
        kubelet_flags: Vec<String>,
    },
    #[command(hide = true)]
    ImportImages,
    /// Break and mend the local cluster
    #[command(hide = true, subcommand, bin_name = "cluster-ctl")]
    ClusterCtl(CtlCommand),
}

#[derive(Subcommand)]
pub enum CtlCommand {
    /// Kill `apiserver` or `controller-manager`, or cut the power of a node such as `node2`
    Stop { part: String },
    /// Start what was stopped, and wait until it is ready
    Start {
        part: String,
        /// Give the node an empty disk, as a new machine has
        #[arg(long)]
        new_disk: bool,
        /// Further flags for the node's kubelet
        #[arg(last = true)]
        kubelet_flags: Vec<String>,
    },
    /// Run COMMAND in a node's namespaces
    Exec {
        node: Node,
        #[arg(trailing_var_arg = true, required = true)]
        command: Vec<OsString>,
    },
    /// Load the current images into the nodes, and install or upgrade the chart
    Install,
}

impl InternalCommand {
    pub fn run(self) -> Result<u8> {
        let sh = Shell::new()?;
        let workdir = Workdir::current()?;

        match self {
            Self::ClusterInit { command } => {
                let logs = workdir::last_logs()?;
                start(&sh, &workdir)
                    .with_context(|| format!("no cluster (logs are in {})", logs.display()))?;
                supervise(&command)
            }
            Self::NodeInit { node, kubelet_flags } => node_init::run(node, &workdir, &kubelet_flags),
            Self::ImportImages => node_init::import_images(&workdir).map(|()| 0),
            Self::ClusterCtl(control) => control.run(&sh, &workdir),
        }
    }
}

impl CtlCommand {
    fn run(self, sh: &Shell, workdir: &Workdir) -> Result<u8> {
        match self {
            Self::Stop { part } => match part.as_str() {
                "apiserver" | "controller-manager" => Daemon::new(&part, &workdir.logs()).stop()?,
                node => node.parse::<Node>()?.stop(sh, workdir)?,
            },
            Self::Start { part, new_disk, kubelet_flags } => match part.as_str() {
                "apiserver" => control_plane::start_api_server(sh, workdir)?,
                "controller-manager" => control_plane::start_controller_manager(sh, workdir)?,
                node => {
                    let node: Node = node.parse()?;
                    if new_disk {
                        node.erase_disk(workdir)?;
                    }
                    node.start(sh, workdir, &kubelet_flags)?;
                    node.wait_until_ready(sh, workdir)?;
                }
            },
            Self::Exec { node, command } => return exit_code(node.command(workdir)?.args(command)),
            Self::Install => {
                for node in Node::all(workdir.settings.nodes) {
                    let code = exit_code(node.command(workdir)?.arg(workdir.xtask()).arg("import-images"))?;
                    anyhow::ensure!(code == 0, "cannot load the images into {node}");
                }
                chart::install(sh, workdir, workdir.image_tag().as_deref())?;
            }
        }
        Ok(0)
    }
}

fn start(sh: &Shell, workdir: &Workdir) -> Result<()> {
    let state = workdir.state();
    let nodes = workdir.settings.nodes;

    run_quietly(cmd!(sh, "mount -t tmpfs tmpfs /run"))?;
    run_quietly(cmd!(sh, "mount -t tmpfs -o size=80% tmpfs {state}"))?;
    network::create(sh, &workdir.settings)?;

    say("Starting the control plane");
    control_plane::prepare(sh, workdir)?;
    control_plane::start_api_server(sh, workdir)?;

    say(format_args!("Starting {nodes} {}", if nodes == 1 { "node" } else { "nodes" }));
    Node::all(nodes).try_for_each(|node| node.start(sh, workdir, &[]))?;
    control_plane::start_scheduler(sh, workdir)?;
    control_plane::start_controller_manager(sh, workdir)?;

    let await_nodes = || Node::all(nodes).try_for_each(|node| node.wait_until_ready(sh, workdir));
    let install = || workdir.image_tag().map_or(Ok(()), |tag| chart::install(sh, workdir, Some(&tag)));
    match workdir.settings.network {
        PodNetwork::Bridge => {
            await_nodes()?;
            install()?;
        }
        // A node is not ready until the agent has written its CNI configuration.
        PodNetwork::P4k => {
            install()?;
            await_nodes()?;
            chart::await_pod_network(sh)?;
        }
    }

    say(format_args!("The cluster is up; its logs are in {}", workdir.logs().display()));
    Ok(fs::write(workdir.root.join("up"), "")?)
}

/// Runs the command, and meanwhile reaps every orphan, as process 1 must.
fn supervise(command: &[OsString]) -> Result<u8> {
    const NOT_FOUND: u8 = 127;

    let (program, arguments) = command.split_first().context("no command")?;
    let child = match Command::new(program).args(arguments).spawn() {
        Ok(child) => i32::try_from(child.id())?,
        Err(error) => {
            eprintln!("error: cannot run {}: {error}", program.display());
            return Ok(NOT_FOUND);
        }
    };

    loop {
        match wait()? {
            WaitStatus::Exited(pid, code) if pid.as_raw() == child => return Ok(u8::try_from(code)?),
            WaitStatus::Signaled(pid, signal, _) if pid.as_raw() == child => return Ok(128 + signal as u8),
            _ => {}
        }
    }
}
