//! A node, from outside: power it on and off, and run things in it.

use std::path::PathBuf;
use std::process::Command;
use std::str::FromStr;
use std::{fmt, fs};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::daemon::Daemon;
use super::workdir::Workdir;
use super::{cgroups, namespaces, network};
use crate::process::run_quietly;

#[derive(Clone, Copy, PartialEq)]
pub struct Node(u8);

impl Node {
    pub fn all(count: u8) -> impl Iterator<Item = Self> {
        (1..=count).map(Self)
    }

    pub fn address(self) -> String {
        network::node_address(self.0)
    }

    pub fn pod_range(self) -> String {
        network::pod_range(self.0)
    }

    /// Boots the node. Its disk is as it was, and its memory, network and pods are new.
    pub fn start(self, sh: &Shell, workdir: &Workdir, kubelet_flags: &[String]) -> Result<()> {
        let name = self.to_string();
        let count = workdir.settings.nodes;
        anyhow::ensure!(self.0 <= count, "the cluster has no {name}");
        anyhow::ensure!(self.daemon(workdir).pid().is_none(), "{name} is running already");

        network::connect(sh, &name, self.0, count)?;

        let xtask = workdir.xtask();
        self.daemon(workdir).start(cmd!(
            sh,
            "nsenter --net=/run/netns/{name} unshare --mount --pid --uts --ipc --fork --kill-child --mount-proc
                {xtask} node-init {name} -- {kubelet_flags...}"
        ))
    }

    /// Waits for the kubelet itself, since the Node object may still show what it said before a restart.
    pub fn wait_until_ready(self, sh: &Shell, workdir: &Workdir) -> Result<()> {
        let daemon = self.daemon(workdir);
        daemon.wait_until(|| std::net::TcpStream::connect((self.address(), 10250)).is_ok())?;

        let name = self.to_string();
        let ready = "{.status.conditions[?(@.type=='Ready')].status}";
        daemon.wait_until(|| {
            run_quietly(cmd!(sh, "kubectl get node {name} --output=jsonpath={ready}"))
                .is_ok_and(|it| it == "True")
        })
    }

    /// Kills every process of the node, as a power cut would.
    pub fn stop(self, sh: &Shell, workdir: &Workdir) -> Result<()> {
        self.daemon(workdir).stop()?;
        cgroups::remove(&format!("{}/{self}", workdir.name()))?;
        network::disconnect(sh, &self.to_string())
    }

    pub fn disk(self, workdir: &Workdir) -> PathBuf {
        workdir.state().join(self.to_string())
    }

    pub fn erase_disk(self, workdir: &Workdir) -> Result<()> {
        anyhow::ensure!(self.daemon(workdir).pid().is_none(), "{self} is running");

        fs::remove_dir_all(self.disk(workdir)).with_context(|| format!("cannot erase the disk of {self}"))
    }

    /// A command that takes the program to run in the node as its arguments.
    pub fn command(self, workdir: &Workdir) -> Result<Command> {
        let unshare = self.daemon(workdir).pid().with_context(|| format!("{self} is not running"))?;
        namespaces::enter(unshare)
    }

    fn daemon(self, workdir: &Workdir) -> Daemon {
        Daemon::new(&self.to_string(), &workdir.logs())
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "node{}", self.0)
    }
}

impl FromStr for Node {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let number = name.strip_prefix("node").and_then(|number| number.parse().ok());
        number.filter(|number| *number > 0).map(Self).context("nodes are named node1, node2 and so on")
    }
}
