//! A node's kube-proxy, in iptables mode.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::daemon::Daemon;
use super::network::Family;
use super::node::Node;
use super::version;
use super::workdir::Workdir;
use crate::process::run_quietly;

/// With these, kube-proxy leaves conntrack's settings alone. The size of its table is the whole machine's.
const KEEP_CONNTRACK_SETTINGS: [&str; 3] = [
    "--conntrack-max-per-core=0",
    "--conntrack-tcp-timeout-established=0",
    "--conntrack-tcp-timeout-close-wait=0",
];

/// To be called inside the node.
pub fn start(sh: &Shell, node: Node, workdir: &Workdir, logs: &Path) -> Result<Daemon> {
    for family in Family::all(&workdir.settings) {
        // Each network namespace has its own. Without it, a reply between two pods of one bridge is not translated.
        fs::write(format!("/proc/sys/net/bridge/bridge-nf-call-{}", family.iptables()), "1")
            .context("Services need the kernel's br_netfilter; run `modprobe br_netfilter`")?;
        accept_one_way_flows(sh, family)?;
    }

    let pods = Vec::from_iter(Family::all(&workdir.settings).map(Family::all_pods)).join(",");
    let gates = version::feature_gates(sh, workdir)?;
    let kubeconfig = workdir.kubeconfig();
    let address = node.address(workdir);
    let proxy = Daemon::new("kube-proxy", logs);
    proxy.start(cmd!(
        sh,
        "kube-proxy --kubeconfig={kubeconfig} --bind-address={address} --proxy-mode=iptables
            --cluster-cidr={pods} {gates...} --oom-score-adj=0 {KEEP_CONNTRACK_SETTINGS...}"
    ))?;
    Ok(proxy)
}

/// kube-proxy drops a reply whose request conntrack did not see, as when a BPF redirect delivered it. Between pods
/// that would break CNIs that deliver so, and hide a leak past a firewall from the tests.
fn accept_one_way_flows(sh: &Shell, family: Family) -> Result<()> {
    let pods = family.all_pods();
    let restore = format!("{}-restore", family.iptables());

    // kube-proxy puts its own rule first, unless that is there already.
    let rules = format!(
        "*filter
:KUBE-FORWARD - [0:0]
-A FORWARD -s {pods} -d {pods} -m conntrack --ctstate INVALID -j ACCEPT
-A FORWARD -m comment --comment \"kubernetes forwarding rules\" -j KUBE-FORWARD
COMMIT
"
    );

    run_quietly(cmd!(sh, "{restore} --noflush").stdin(rules)).map(drop)
}
