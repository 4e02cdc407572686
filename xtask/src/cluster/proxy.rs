//! A node's kube-proxy, in iptables mode.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::daemon::Daemon;
use super::network::POD_RANGE;
use super::node::Node;
use super::workdir::Workdir;
use crate::process::run_quietly;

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

    accept_one_way_flows(sh)?;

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

/// kube-proxy drops a reply whose request conntrack did not see, as when a BPF redirect delivered it. Between pods
/// that would break CNIs that deliver so, and hide a leak past a firewall from the tests.
fn accept_one_way_flows(sh: &Shell) -> Result<()> {
    // kube-proxy puts its own rule first, unless that is there already.
    let rules = format!(
        "*filter
:KUBE-FORWARD - [0:0]
-A FORWARD -s {POD_RANGE} -d {POD_RANGE} -m conntrack --ctstate INVALID -j ACCEPT
-A FORWARD -m comment --comment \"kubernetes forwarding rules\" -j KUBE-FORWARD
COMMIT
"
    );

    run_quietly(cmd!(sh, "iptables-restore --noflush").stdin(rules)).map(drop)
}
