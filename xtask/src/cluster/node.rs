//! A node, from outside: power it on and off, and run things in it.

use std::path::PathBuf;
use std::process::Command;
use std::str::FromStr;
use std::{fmt, fs};

use anyhow::{Context, Result};
use serde_json::json;
use xshell::{Shell, cmd};

use super::daemon::Daemon;
use super::network::Family;
use super::options::PodNetwork;
use super::workdir::Workdir;
use super::{cgroups, namespaces, network};
use crate::process::run_quietly;

#[derive(Clone, Copy, PartialEq)]
pub struct Node(u8);

impl Node {
    pub fn all(count: u8) -> impl Iterator<Item = Self> {
        (1..=count).map(Self)
    }

    /// Its address in the cluster's primary family.
    pub fn address(self, workdir: &Workdir) -> String {
        Family::primary(&workdir.settings).node_address(self.0)
    }

    /// Its address in each of the cluster's families.
    pub fn addresses(self, workdir: &Workdir) -> Vec<String> {
        Family::all(&workdir.settings).map(|family| family.node_address(self.0)).collect()
    }

    /// The range of its pods in each of the cluster's families.
    pub fn pod_ranges(self, workdir: &Workdir) -> Vec<String> {
        Family::all(&workdir.settings).map(|family| family.pod_range(self.0)).collect()
    }

    /// The third node is as awkward as some platforms': it has no BPF file system, and root does not own its CNI folders.
    pub fn is_awkward(self) -> bool {
        self.0 == 3
    }

    /// Boots the node. Its disk is as it was, and its memory, network and pods are new.
    pub fn start(self, sh: &Shell, workdir: &Workdir, kubelet_flags: &[String]) -> Result<()> {
        let name = self.to_string();
        let count = workdir.settings.nodes;
        anyhow::ensure!(self.0 <= count, "the cluster has no {name}");
        anyhow::ensure!(self.daemon(workdir).pid().is_none(), "{name} is running already");

        network::connect(sh, &name, self.0, &workdir.settings)?;
        if workdir.settings.network == PodNetwork::P4k {
            self.register(sh, workdir)?;
        }

        let xtask = workdir.xtask();
        self.daemon(workdir).start(cmd!(
            sh,
            "nsenter --net=/run/netns/{name} unshare --mount --pid --uts --ipc --fork --kill-child --mount-proc
                {xtask} node-init {name} -- {kubelet_flags...}"
        ))
    }

    /// Creates the Node before its kubelet does. The controller manager would give out ranges in any order.
    fn register(self, sh: &Shell, workdir: &Workdir) -> Result<()> {
        let ranges = self.pod_ranges(workdir);
        let node = json!({
            "apiVersion": "v1",
            "kind": "Node",
            "metadata": {"name": self.to_string()},
            "spec": {"podCIDR": ranges.first(), "podCIDRs": ranges},
            // The kubelet of 1.20 crashes on a Node that has no resources. It replaces these with the real ones.
            "status": {"capacity": {"pods": "0"}, "allocatable": {"pods": "0"}},
        });

        run_quietly(cmd!(sh, "kubectl apply --validate=false --filename=-").stdin(node.to_string())).map(drop)
    }

    /// Waits for the kubelet itself, since the Node object may still show what it said before a restart.
    pub fn wait_until_ready(self, sh: &Shell, workdir: &Workdir) -> Result<()> {
        let daemon = self.daemon(workdir);
        daemon.wait_until(|| std::net::TcpStream::connect((self.address(workdir), 10250)).is_ok())?;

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
