//! The flags of the commands that start a cluster.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};

/// What connects pods and implements Services.
#[derive(Clone, Copy, Default, PartialEq, ValueEnum, Serialize, Deserialize)]
pub enum PodNetwork {
    /// The bridge plugin and kube-proxy, with p4k chained behind them
    #[default]
    Bridge,
    /// p4k alone
    P4k,
}

impl PodNetwork {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bridge => "bridge",
            Self::P4k => "p4k",
        }
    }
}

#[derive(Args, Default)]
pub struct Options {
    /// How many nodes the cluster has
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=32))]
    pub(super) nodes: u8,
    /// The pod network
    #[arg(long, value_enum, default_value_t, conflicts_with = "kubeconfig")]
    pub(super) network: PodNetwork,
    /// Give nodes, pods and Services IPv6 addresses too
    #[arg(long, conflicts_with = "kubeconfig")]
    pub dual_stack: bool,
    /// Give them and the control plane only IPv6 addresses
    #[arg(long, conflicts_with_all = ["kubeconfig", "dual_stack"])]
    pub ipv6_only: bool,
    /// Make p4k's images from the Containerfile, with buildah
    #[arg(long, conflicts_with = "bare")]
    pub containerfile: bool,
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
    /// Whether the cluster has what Kubernetes' own tests need: their images, DNS settings and hairpin traffic.
    #[arg(skip)]
    pub(super) e2e: bool,
}

impl Options {
    /// Upgrading every agent at once is both quicker and the harder case.
    pub fn for_tests(network: PodNetwork) -> Self {
        let common = Self { network, set: vec!["agent.maxUnavailable=100%".into()], ..Self::default() };
        match network {
            PodNetwork::Bridge => Self { nodes: 3, ..common },
            PodNetwork::P4k => Self { nodes: 2, dual_stack: true, ..common },
        }
    }

    /// Some specs need a second node, and most start a pod on every node.
    pub fn for_e2e(network: PodNetwork, release: bool, set: Vec<String>, bare: bool) -> Self {
        Self { nodes: 2, network, release, set, bare, e2e: true, ..Self::default() }
    }

    /// Refuses the combinations that depend on a flag's value, which clap cannot.
    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            !self.bare || self.network != PodNetwork::P4k,
            "--network p4k needs p4k, which --bare leaves out"
        );
        Ok(())
    }
}

pub fn command_or_shell(command: &[OsString]) -> Vec<OsString> {
    if command.is_empty() { vec![env::var_os("SHELL").unwrap_or("bash".into())] } else { command.into() }
}
