//! The node's side of the pod network, for when p4k is the cluster's only CNI.
//!
//! The network's pipeline delivers to local pods itself. It gives every other packet to the node's stack, through a
//! veth pair, and the stack delivers or routes it:
//!
//! ```text
//! pod ── pipeline ── p4k_net ═ p4k_host ── the node's stack ── uplink
//! ```
//!
//! [`run`] keeps that pair, the routes to every node's pods, and the container runtime's configuration as they should
//! be. It changes only what differs, so a restart of the agent loses no packet.
//!
//! | Module | Job |
//! | --- | --- |
//! | `layout` | Decides the addresses, routes and MTUs |
//! | `host` | Makes the kernel match |
//! | [`health`] | Answers load balancers' health checks |

mod error;
pub mod health;
mod host;
mod layout;

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use p4k_cni::Installation;
use p4k_netlink::{Events, Sysctls};
use tokio::io::unix::AsyncFd;
use tokio::sync::watch;
use tokio::time::sleep;

pub use self::error::Error;
pub use self::host::{HOST_END, Host, PIPELINE_END, ROUTE_PROTOCOL};
use crate::cluster::Options;
use crate::engine::Handle;

/// The name of the network's P4Pipeline, in p4k's own namespace.
pub const PIPELINE: &str = "p4k-network";

/// Covers what netlink does not announce, such as a changed sysctl or a deleted file.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);
/// The least time between two passes, so that a burst of changes costs few.
const PAUSE: Duration = Duration::from_millis(50);

/// How packets reach the pods of other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// As they are. The nodes share a link, or the routers between them know the podCIDRs.
    Routed,
    /// In VXLAN, between the nodes' addresses.
    Vxlan,
}

/// What the pod network needs to know of a Node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeNetwork {
    pub name: String,
    /// The first of each family is the one at which other nodes reach it.
    pub ips: Vec<IpAddr>,
    pub pod_cidrs: Vec<IpNet>,
}

/// Keeps this node's part of the network in place, and tells the engine whenever it is not. `nodes` includes this
/// node, and is empty until they are known. Returns only if it cannot go on.
pub async fn run(options: Options, nodes: watch::Receiver<Vec<NodeNetwork>>, engine: Handle) {
    if let Err(error) = keep(&options, nodes, &engine).await {
        tracing::error!("cannot run the pod network: {error:#}");
    }
}

/// Removes what [`run`] has made, if anything. The configuration goes first, so that no more pods join.
pub fn remove(installation: Option<&Installation>) -> Result<(), Error> {
    let removed = installation.map_or(Ok(()), Installation::remove_network);
    Host::remove()?;

    Ok(removed.map_err(p4k_cni::NetworkError::from)?)
}

async fn keep(
    options: &Options,
    mut nodes: watch::Receiver<Vec<NodeNetwork>>,
    engine: &Handle,
) -> anyhow::Result<()> {
    let events = Events::of_routing()?;
    // SAFETY: `Events` owns its socket, and keeps that one descriptor open until it is dropped.
    let events = unsafe { AsyncFd::register(events) }?;
    let mut keeper = Keeper::new(options)?;

    loop {
        let known = nodes.borrow_and_update().clone();
        let pass = tokio::task::spawn_blocking(move || (keeper.reconcile(&known), keeper));
        let outcome;
        (outcome, keeper) = pass.await?;

        let problem = outcome.err().map(|error| error.to_string());
        engine.send(|engine| engine.set_plugin_problem(problem));

        sleep(PAUSE).await;
        tokio::select! {
            Ok(()) = nodes.changed() => {}
            Ok(mut readable) = events.readable() => readable.clear_ready(),
            () = sleep(RECHECK_INTERVAL) => {}
        }
        events.get_ref().changed();
    }
}

/// What lasts from one pass to the next.
struct Keeper {
    host: Host,
    installation: Installation,
    /// The plugin on the node has been made equal to ours, which is too slow to check in each pass.
    has_copied_plugin: bool,
}

impl Keeper {
    fn new(options: &Options) -> anyhow::Result<Self> {
        let flags = &options.network;
        let Some((mode, installation)) = flags.pod_network.zip(options.installation()?) else {
            anyhow::bail!("set --pod-network, --cni-conf-dir and --cni-bin-dir");
        };

        let sysctls = Sysctls { folder: flags.sysctl_dir.clone() };
        let host = Host::new(&options.node_name, mode, flags.pod_network_mtu, sysctls);
        Ok(Self { host, installation, has_copied_plugin: false })
    }

    /// The configuration comes last, since it makes the node ready for pods.
    fn reconcile(&mut self, nodes: &[NodeNetwork]) -> Result<(), Error> {
        let network = self.host.reconcile(nodes)?;

        if !self.has_copied_plugin {
            self.installation.copy_plugin().map_err(p4k_cni::NetworkError::from)?;
            self.has_copied_plugin = true;
        }
        Ok(self.installation.install_network(&network)?)
    }
}
