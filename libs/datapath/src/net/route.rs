//! The machine's routes, in the form that table entries need.

use std::net::IpAddr;

use ipnet::IpNet;
use p4k_netlink::{Address, RouteKind};

use super::IfIndex;

/// A unicast route of the main table, or a route to the machine itself. A multipath route is one for each next hop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub destination: IpNet,
    pub interface: IfIndex,
    /// The route's preferred source, or else the interface's first global address of that family.
    pub source: Option<IpAddr>,
    /// The destination is the machine's own.
    pub is_local: bool,
    pub metric: u32,
}

/// One route for each next hop of `route`.
pub(super) fn by_next_hop(route: &p4k_netlink::Route, addresses: &[Address]) -> impl Iterator<Item = Route> {
    let first_address = |interface| {
        let own = addresses.iter().filter(|address| address.interface == interface);
        own.map(|address| address.net.addr()).find(|ip| ip.is_ipv4() == route.destination.addr().is_ipv4())
    };

    route.next_hops.iter().map(move |hop| Route {
        destination: route.destination,
        interface: IfIndex(hop.interface),
        source: route.source.or_else(|| first_address(hop.interface)),
        is_local: route.kind == RouteKind::Local,
        metric: route.metric,
    })
}
