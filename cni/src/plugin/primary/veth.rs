//! Makes, checks and deletes the veth between a pod and its node.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{panic, thread};

use nix::sched::{CloneFlags, setns};
use p4k_netlink::{Address, Link, LinkChange, Neighbour, Netlink, NextHop, Route, Sysctls, VethEnd};
use sha2::{Digest, Sha256};

use super::config::Config;
use super::result::{Lease, routed};
use crate::plugin::error::{CniError, Code};
use crate::protocol::AttachmentId;
use crate::{GATEWAY_MAC, PLUGIN_NAME};

const CARRIER_TIMEOUT: Duration = Duration::from_secs(5);

/// The place of one attachment's veth, whether or not it exists.
pub(super) struct Veth {
    node_name: String,
    pod_name: String,
    namespace: File,
    node: Netlink,
    pod: Netlink,
}

pub(super) struct Ends {
    pub node: Link,
    pub pod: Link,
}

impl Veth {
    pub fn open(id: &AttachmentId, netns: &Path) -> Result<Self, CniError> {
        let namespace = File::open(netns).map_err(|error| {
            CniError::new(
                Code::InvalidEnvironment,
                "cannot open CNI_NETNS",
                format!("{}: {error}", netns.display()),
            )
        })?;
        let pod = run_in(&namespace, Netlink::open)?;

        Ok(Self {
            node_name: node_name(id),
            pod_name: id.interface.clone(),
            namespace,
            node: Netlink::open()?,
            pod,
        })
    }

    pub fn ensure_absent(&mut self) -> Result<(), CniError> {
        match self.pod.link(&self.pod_name)?.or(self.node.link(&self.node_name)?) {
            Some(link) => {
                Err(CniError::new(Code::InvalidEnvironment, "the interface exists already", link.name))
            }
            None => Ok(()),
        }
    }

    pub fn create(&mut self, config: &Config, leases: &[Lease]) -> Result<Ends, CniError> {
        let near = VethEnd { name: &self.node_name, mac: Some(GATEWAY_MAC), namespace: None };
        let far = VethEnd { name: &self.pod_name, mac: None, namespace: Some(self.namespace.as_fd()) };
        self.node.add_veth(near, far, config.mtu)?;

        // Only the pipeline may forward the pod's packets, or they would get round its policies.
        let sysctls = Sysctls::default();
        sysctls.set(&format!("ipv4/conf/{}/forwarding", self.node_name), "0")?;
        sysctls.disable_ipv6(&self.node_name)?;

        // The gateway answers no neighbour discovery. Some runtimes make namespaces with IPv6 off.
        if leases.iter().any(|lease| lease.ip.is_ipv6()) {
            let clear = |name| sysctls.set(&format!("ipv6/conf/{}/{name}", self.pod_name), "0");
            run_in(&self.namespace, || {
                ["accept_dad", "accept_ra", "disable_ipv6"].into_iter().try_for_each(clear)
            })?;
        }

        let ends = self.set_up(&config.name)?;
        let interface = ends.pod.index;
        for lease in leases {
            self.pod.add_address(Address { interface, net: lease.address() })?;
        }
        for lease in routed(leases) {
            self.pod.set_permanent_neighbour(gateway(interface, lease))?;
            self.pod.replace_route(&default_route(interface, lease, config))?;
        }

        Ok(ends)
    }

    /// MTUs are not compared, since the configuration may have changed since ADD.
    pub fn check(&mut self, config: &Config, leases: &[Lease]) -> Result<(), CniError> {
        let ends = self.ends()?;
        require(ends.node.peer == Some(ends.pod.index), "the pod's interface is not the end of its veth")?;
        require(ends.node.is_up && ends.pod.is_up, "the veth is down")?;
        require(ends.node.mac == GATEWAY_MAC, "the node's end does not have the gateway's MAC address")?;

        let interface = ends.pod.index;
        let addresses = self.pod.global_addresses()?;
        for lease in leases {
            let address = Address { interface, net: lease.address() };
            require(addresses.contains(&address), format_args!("the address {} is missing", lease.ip))?;
        }

        let neighbours = self.pod.permanent_neighbours()?;
        let routes = self.pod.routes()?;
        for lease in routed(leases) {
            let has_neighbour = neighbours.contains(&gateway(interface, lease));
            require(has_neighbour, format_args!("the neighbour {} is missing", lease.gateway))?;

            let wanted = default_route(interface, lease, config);
            let is_wanted = |route: &Route| {
                route.destination == wanted.destination && route.next_hops == wanted.next_hops
            };
            require(
                routes.iter().any(is_wanted),
                format_args!("the route via {} is missing", lease.gateway),
            )?;
        }
        Ok(())
    }

    /// Waits for the kernel to notice the carrier, so that the pod's first packet is not dropped.
    fn set_up(&mut self, network: &str) -> Result<Ends, CniError> {
        let ends = self.ends()?;
        let up = LinkChange { is_up: Some(true), ..LinkChange::default() };
        self.node.change_link(&ends.node, LinkChange { alias: Some(alias(network)), ..up.clone() })?;
        self.pod.change_link(&ends.pod, up)?;

        let deadline = Instant::now() + CARRIER_TIMEOUT;
        loop {
            let ends = self.ends()?;
            if ends.node.is_operational && ends.pod.is_operational {
                return Ok(ends);
            }
            if Instant::now() > deadline {
                return Err(CniError::new(Code::TryAgainLater, "the veth has no carrier", &self.node_name));
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn ends(&mut self) -> Result<Ends, CniError> {
        Ok(Ends {
            node: self.node.existing_link(&self.node_name)?,
            pod: self.pod.existing_link(&self.pod_name)?,
        })
    }
}

/// Needs only the node's end, so it works after the pod's namespace has gone.
pub(super) fn delete(id: &AttachmentId) -> Result<(), CniError> {
    Ok(Netlink::open()?.delete_link(&node_name(id))?)
}

/// Deletes the network's other veths, and then returns the first error.
pub(super) fn delete_all_but(network: &str, valid: &[AttachmentId]) -> Result<(), CniError> {
    let mut netlink = Netlink::open()?;
    let alias = alias(network);
    let kept: BTreeSet<_> = valid.iter().map(node_name).collect();

    let links = netlink.links()?;
    let leaked = links.iter().filter(|link| link.alias == alias && !kept.contains(&link.name));
    let outcomes: Vec<_> = leaked.map(|link| netlink.delete_link(&link.name)).collect();
    Ok(outcomes.into_iter().collect::<Result<(), _>>()?)
}

/// As long as a name may be. It must not change between releases, since DEL finds the veth by it.
fn node_name(id: &AttachmentId) -> String {
    let digest = Sha256::digest(format!("{}/{}", id.container_id, id.interface));

    format!("pod{}", hex::encode(&digest[..6]))
}

/// Marks the node's end, so that GC knows the network's veths from others.
fn alias(network: &str) -> String {
    format!("{PLUGIN_NAME}:{network}")
}

fn gateway(interface: u32, lease: Lease) -> Neighbour {
    Neighbour { interface, ip: lease.gateway, mac: GATEWAY_MAC }
}

fn default_route(interface: u32, lease: Lease, config: &Config) -> Route {
    let next_hop = NextHop { interface, gateway: Some(lease.gateway) };

    Route { mtu: Some(config.route_mtu(lease.gateway)), ..Route::new(lease.everywhere(), next_hop) }
}

fn require(holds: bool, otherwise: impl ToString) -> Result<(), CniError> {
    if holds { Ok(()) } else { Err(CniError::new(Code::Changed, "the pod's network has changed", otherwise)) }
}

/// Runs `work` on a thread of its own inside `namespace`. A socket that it opens stays there.
fn run_in<T: Send>(
    namespace: &File,
    work: impl FnOnce() -> p4k_netlink::Result<T> + Send,
) -> Result<T, CniError> {
    let inside = || {
        setns(namespace, CloneFlags::CLONE_NEWNET)
            .map_err(|error| CniError::new(Code::InvalidEnvironment, "cannot enter CNI_NETNS", error))?;
        Ok(work()?)
    };

    thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}
