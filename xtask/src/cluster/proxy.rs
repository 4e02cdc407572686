//! A node's kube-proxy, in iptables mode.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::daemon::Daemon;
use super::network::POD_RANGE;
use super::node::Node;
use super::workdir::Workdir;

/// Each network namespace has its own. Without it, a reply between two pods of one bridge is not translated.
const BRIDGE_CALLS_IPTABLES: &str = "/proc/sys/net/bridge/bridge-nf-call-iptables";

/// With these, kube-proxy leaves conntrack's settings alone. The size of its table is the whole machine's.
const KEEP_CONNTRACK_SETTINGS: [&str; 3] = [
    "--conntrack-max-per-core=0",
    "--conntrack-tcp-timeout-established=0",
    "--conntrack-tcp-timeout-close-wait=0",
];

/// To be called inside the node.
pub fn start(sh: &Shell, node: Node, workdir: &Workdir, logs: &Path) -> Result<Daemon> {
    fs::write(BRIDGE_CALLS_IPTABLES, "1")
        .context("Services need the kernel's br_netfilter; run `modprobe br_netfilter`")?;

    let kubeconfig = workdir.kubeconfig();
    let address = node.address();
    let proxy = Daemon::new("kube-proxy", logs);
    proxy.start(cmd!(
        sh,
        "kube-proxy --kubeconfig={kubeconfig} --bind-address={address} --proxy-mode=iptables
            --cluster-cidr={POD_RANGE} --oom-score-adj=0 {KEEP_CONNTRACK_SETTINGS...}"
    ))?;
    Ok(proxy)
}
