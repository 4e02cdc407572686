//! Makes the node's veth pair, gateway addresses and routes match the [`Layout`].

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use p4k_cni::{GATEWAY_MAC, Network};
use p4k_netlink::{Address, LinkChange, Netlink, Route, Sysctls, VethEnd};

use super::layout::{Layout, is_ipv6};
use super::{Error, Mode, NodeNetwork};

/// The end of the pair that belongs to the node's stack, and has the gateway addresses.
pub const HOST_END: &str = "p4k_host";
/// The end of the pair that the network's pipeline is attached to.
pub const PIPELINE_END: &str = "p4k_net";
/// Marks our routes, as in `ip route show proto 112`. No routing daemon has registered this number.
pub const ROUTE_PROTOCOL: u8 = 112;

/// A veth can have no more. Only the loopback does, and it says nothing of the way to other nodes.
const LARGEST_MTU: u32 = 65535;

/// The stack forwards what the pipeline gives it. After NAT such a packet may have the node's own address as its
/// source, or one that is routed over another interface.
const HOST_END_SYSCTLS: [(&str, &str); 4] =
    [("forwarding", "1"), ("accept_local", "1"), ("rp_filter", "2"), ("send_redirects", "0")];

/// One node's kernel. Each call acts on the network namespace of its thread.
#[derive(Debug)]
pub struct Host {
    node_name: String,
    mode: Mode,
    mtu: Option<u32>,
    sysctls: Sysctls,
    /// Why some podCIDRs had no route in the last pass, so that each reason is logged once.
    unrouted: BTreeSet<String>,
}

/// Why another node's podCIDR has no route.
#[derive(Debug, thiserror::Error)]
enum PeerError {
    #[error("it overlaps this node's, or is also another's")]
    Overlap,
    #[error("that node has no address of its family")]
    NoAddress,
    #[error("that node's address {0} leads to this node")]
    LeadsHere(IpAddr),
    #[error(transparent)]
    Netlink(#[from] p4k_netlink::Error),
}

impl Host {
    /// Without `mtu`, it takes that of the interface that has the node's address.
    pub fn new(node_name: &str, mode: Mode, mtu: Option<u32>, sysctls: Sysctls) -> Self {
        Self { node_name: node_name.into(), mode, mtu, sysctls, unrouted: BTreeSet::new() }
    }

    /// Changes what differs, and nothing if this node is not among `nodes`. Returns what pods are to be given.
    pub fn reconcile(&mut self, nodes: &[NodeNetwork]) -> Result<Network, Error> {
        let own = nodes.iter().find(|node| node.name == self.node_name).ok_or(Error::UnknownNode)?;
        let netlink = &mut Netlink::open()?;
        let mtu = self.mtu.map_or_else(|| uplink_mtu(netlink, own), Ok)?;
        let layout = Layout::new(self.mode, mtu, &own.pod_cidrs)?;

        let host_end = self.ensure_pair(netlink, &layout)?;
        ensure_gateways(netlink, &layout, host_end)?;
        self.ensure_routes(netlink, &layout, host_end, nodes)?;

        Ok(layout.network())
    }

    /// Removes the routes and the pair. Without the pair, the pod network has not run here and no route is ours.
    pub fn remove() -> Result<(), Error> {
        let netlink = &mut Netlink::open()?;
        if netlink.link(HOST_END)?.is_none() {
            return Ok(());
        }

        for route in our_routes(netlink)? {
            netlink.delete_route(&route)?;
        }
        Ok(netlink.delete_link(HOST_END)?)
    }

    /// Returns the index of the stack's end.
    fn ensure_pair(&self, netlink: &mut Netlink, layout: &Layout) -> Result<u32, Error> {
        let ends = netlink.link(HOST_END)?.zip(netlink.link(PIPELINE_END)?);
        if ends.is_none_or(|(host, pipeline)| host.peer != Some(pipeline.index)) {
            netlink.delete_link(HOST_END)?;
            netlink.delete_link(PIPELINE_END)?;

            let host = VethEnd { name: HOST_END, mac: Some(GATEWAY_MAC), namespace: None };
            netlink.add_veth(host, VethEnd { name: PIPELINE_END, ..VethEnd::default() }, LARGEST_MTU)?;
        }

        // The pair must take what lo does. The routes have the MTU of what lies behind it.
        let host = netlink.existing_link(HOST_END)?;
        let pipeline = netlink.existing_link(PIPELINE_END)?;
        let sized = LinkChange { mtu: Some(LARGEST_MTU), uses_arp: Some(false), ..LinkChange::default() };
        netlink.change_link(&host, LinkChange { mac: Some(GATEWAY_MAC), ..sized.clone() })?;
        netlink.change_link(&pipeline, sized)?;

        self.ensure_sysctls(layout)?;
        for end in [&pipeline, &host] {
            netlink.change_link(end, LinkChange { is_up: Some(true), ..LinkChange::default() })?;
        }
        Ok(host.index)
    }

    fn ensure_sysctls(&self, layout: &Layout) -> Result<(), Error> {
        for (name, value) in HOST_END_SYSCTLS {
            self.sysctls.set(&format!("ipv4/conf/{HOST_END}/{name}"), value)?;
        }
        self.sysctls.disable_ipv6(PIPELINE_END)?;

        if layout.has_ipv6() {
            self.sysctls.set(&format!("ipv6/conf/{HOST_END}/disable_ipv6"), "0")?;
            // IPv6 forwarding cannot be turned on for one interface alone.
            self.sysctls.set("ipv6/conf/all/forwarding", "1")?;
        }
        Ok(())
    }

    fn ensure_routes(
        &mut self,
        netlink: &mut Netlink,
        layout: &Layout,
        host_end: u32,
        nodes: &[NodeNetwork],
    ) -> Result<(), Error> {
        let mut routes = RouteTable::read(netlink)?;
        for route in layout.own_routes(host_end) {
            routes.ensure(netlink, &route)?;
        }

        let mut unrouted = BTreeSet::new();
        for node in nodes.iter().filter(|node| node.name != self.node_name) {
            for &cidr in &node.pod_cidrs {
                if let Err(error) = routes.ensure_peer(netlink, layout, host_end, node, cidr) {
                    unrouted.insert(format!("no route to the podCIDR {cidr} of {}: {error}", node.name));
                }
            }
        }

        unrouted.difference(&self.unrouted).for_each(|reason| tracing::warn!("{reason}"));
        self.unrouted = unrouted;
        Ok(routes.remove_stale(netlink)?)
    }
}

/// Our routes, during one pass.
struct RouteTable {
    /// Those in the kernel that nothing has asked for yet, by destination and metric.
    stale: BTreeMap<(IpNet, u32), Route>,
    routed: BTreeSet<IpNet>,
}

impl RouteTable {
    fn read(netlink: &mut Netlink) -> p4k_netlink::Result<Self> {
        let stale = our_routes(netlink)?.map(|route| ((route.destination, route.metric), route)).collect();

        Ok(Self { stale, routed: BTreeSet::new() })
    }

    fn ensure(&mut self, netlink: &mut Netlink, route: &Route) -> p4k_netlink::Result<()> {
        self.routed.insert(route.destination);

        let present = self.stale.remove(&(route.destination, route.metric));
        if present.as_ref() == Some(route) { Ok(()) } else { netlink.replace_route(route) }
    }

    fn ensure_peer(
        &mut self,
        netlink: &mut Netlink,
        layout: &Layout,
        host_end: u32,
        node: &NodeNetwork,
        cidr: IpNet,
    ) -> Result<(), PeerError> {
        if layout.overlaps(cidr) || self.routed.contains(&cidr.trunc()) {
            return Err(PeerError::Overlap);
        }

        let ip = *node.ips.iter().find(|ip| ip.is_ipv6() == is_ipv6(cidr)).ok_or(PeerError::NoAddress)?;
        let way = netlink.next_hop_to(ip)?.filter(|way| way.interface != host_end);
        let route = layout.peer_route(cidr, ip, way.ok_or(PeerError::LeadsHere(ip))?);

        Ok(self.ensure(netlink, &route)?)
    }

    fn remove_stale(self, netlink: &mut Netlink) -> p4k_netlink::Result<()> {
        self.stale.values().try_for_each(|route| netlink.delete_route(route))
    }
}

fn our_routes(netlink: &mut Netlink) -> p4k_netlink::Result<impl Iterator<Item = Route> + use<>> {
    Ok(netlink.routes()?.into_iter().filter(|route| route.protocol == ROUTE_PROTOCOL))
}

/// The MTU of the interface that has the first of the node's addresses. Some, such as a cloud's public one, are on none.
fn uplink_mtu(netlink: &mut Netlink, node: &NodeNetwork) -> Result<u32, Error> {
    let addresses = netlink.global_addresses()?;
    let local = node.ips.iter().find_map(|ip| addresses.iter().find(|address| address.net.addr() == *ip));
    let uplink = netlink.link_by_index(local.ok_or(Error::UnknownMtu)?.interface)?;

    uplink.map(|link| link.mtu).filter(|mtu| *mtu <= LARGEST_MTU).ok_or(Error::UnknownMtu)
}

fn ensure_gateways(netlink: &mut Netlink, layout: &Layout, interface: u32) -> Result<(), Error> {
    let wanted: Vec<_> = layout.gateways.iter().map(|ip| Address { interface, net: (*ip).into() }).collect();
    let mut present = netlink.global_addresses()?;
    present.retain(|address| address.interface == interface);

    for address in wanted.iter().filter(|address| !present.contains(address)) {
        netlink.add_address(*address)?;
    }
    for address in present.iter().filter(|address| !wanted.contains(address)) {
        netlink.delete_address(*address)?;
    }
    Ok(())
}
