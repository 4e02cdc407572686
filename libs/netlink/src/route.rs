//! IPv4 and IPv6 routes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHop, RouteNextHopFlags,
    RouteScope, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use crate::error::{Doing, Result, empty_on};
use crate::{Netlink, family};

/// What the kernel gives an IPv6 route that asks for no metric. An IPv4 route gets 0.
const DEFAULT_IPV6_METRIC: u32 = 1024;
/// The bit of `RTAX_MTU` in the set of locked metrics.
const MTU_LOCK: u32 = 1 << 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub kind: RouteKind,
    pub destination: IpNet,
    /// More than one for a multipath route.
    pub next_hops: Vec<NextHop>,
    /// The preferred source address.
    pub source: Option<IpAddr>,
    pub metric: u32,
    /// Says who added the route, as in `ip route show proto`.
    pub protocol: u8,
    pub mtu: Option<u32>,
    /// Path MTU discovery leaves the MTU alone. Older kernels forward IPv6 by a route's MTU only if it is locked.
    pub is_mtu_locked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteKind {
    /// A unicast route of the main table.
    Unicast,
    /// A route of the local table to the machine's own addresses.
    Local,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NextHop {
    pub interface: u32,
    /// Absent if the destination is on the link.
    pub gateway: Option<IpAddr>,
}

impl Route {
    /// A static unicast route with the kernel's default metric.
    pub fn new(destination: IpNet, next_hop: NextHop) -> Self {
        Self {
            kind: RouteKind::Unicast,
            destination,
            next_hops: vec![next_hop],
            source: None,
            metric: if destination.addr().is_ipv4() { 0 } else { DEFAULT_IPV6_METRIC },
            protocol: libc::RTPROT_STATIC,
            mtu: None,
            is_mtu_locked: false,
        }
    }
}

impl Netlink {
    /// The routes of each [`RouteKind`], in both families.
    pub fn routes(&mut self) -> Result<Vec<Route>> {
        let replies = self.dump(Message::GetRoute(RouteMessage::default())).doing("list routes")?;

        Ok(replies.into_iter().filter_map(decode).collect())
    }

    /// How the kernel would send a packet to `ip` now. Absent if it is one of the machine's own addresses.
    pub fn next_hop_to(&mut self, ip: IpAddr) -> Result<Option<NextHop>> {
        let request = Message::GetRoute(message_about(ip.into()));
        let replies = self.request(request, 0).doing(format_args!("find a route to {ip}"))?;

        Ok(replies.into_iter().find_map(|reply| match reply {
            Message::NewRoute(route) if route.header.kind == RouteType::Unicast => {
                next_hop(&route.attributes)
            }
            _ => None,
        }))
    }

    /// Adds the route, or puts it in the place of one with the same destination and metric, in one step.
    /// Its gateways are taken to be on their links, so they need no routes of their own.
    pub fn replace_route(&mut self, route: &Route) -> Result<()> {
        let mut request = identify(route);
        request.attributes.extend(route.source.map(|ip| RouteAttribute::PrefSource(ip.into())));

        if let Some(mtu) = route.mtu {
            let lock = route.is_mtu_locked.then_some(RouteMetric::Lock(MTU_LOCK));
            request
                .attributes
                .push(RouteAttribute::Metrics(lock.into_iter().chain([RouteMetric::Mtu(mtu)]).collect()));
        }

        let has_gateway = route.next_hops.iter().any(|hop| hop.gateway.is_some());
        request.header.scope = match route.kind {
            RouteKind::Local => RouteScope::Host,
            RouteKind::Unicast if has_gateway => RouteScope::Universe,
            RouteKind::Unicast => RouteScope::Link,
        };

        if let [hop] = route.next_hops[..] {
            request.header.flags.set(RouteFlags::Onlink, has_gateway);
            request.attributes.push(RouteAttribute::Oif(hop.interface));
            request.attributes.extend(encode_gateway(route, hop));
        } else {
            let hops = route.next_hops.iter().map(|hop| encode_path(route, *hop));
            request.attributes.push(RouteAttribute::MultiPath(hops.collect()));
        }

        let outcome = self.request(Message::NewRoute(request), NLM_F_CREATE | NLM_F_REPLACE);
        outcome.map(drop).doing(format_args!("add a route to {}", route.destination))
    }

    /// Deletes the route with this destination, metric and protocol, and succeeds if there is none.
    pub fn delete_route(&mut self, route: &Route) -> Result<()> {
        let mut request = identify(route);
        // In a deletion, this matches any scope.
        request.header.scope = RouteScope::NoWhere;

        let outcome = empty_on(libc::ESRCH, self.request(Message::DelRoute(request), 0));
        outcome.map(drop).doing(format_args!("delete the route to {}", route.destination))
    }
}

fn message_about(destination: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family(destination.addr());
    message.header.destination_prefix_length = destination.prefix_len();
    message.attributes.push(RouteAttribute::Destination(destination.network().into()));
    message
}

/// A message with what tells `route` from others.
fn identify(route: &Route) -> RouteMessage {
    let mut message = message_about(route.destination);
    (message.header.table, message.header.kind) = match route.kind {
        RouteKind::Unicast => (libc::RT_TABLE_MAIN, RouteType::Unicast),
        RouteKind::Local => (libc::RT_TABLE_LOCAL, RouteType::Local),
    };
    message.header.protocol = route.protocol.into();
    message.attributes.push(RouteAttribute::Priority(route.metric));
    message
}

fn encode_gateway(route: &Route, hop: NextHop) -> Option<RouteAttribute> {
    let gateway = hop.gateway?;
    let is_same_family = family(gateway) == family(route.destination.addr());

    Some(if is_same_family {
        RouteAttribute::Gateway(gateway.into())
    } else {
        RouteAttribute::Via(gateway.into())
    })
}

fn encode_path(route: &Route, hop: NextHop) -> RouteNextHop {
    let mut path = RouteNextHop::default();
    path.flags.set(RouteNextHopFlags::Onlink, hop.gateway.is_some());
    path.interface_index = hop.interface;
    path.attributes.extend(encode_gateway(route, hop));
    path
}

fn decode(message: Message) -> Option<Route> {
    let Message::NewRoute(RouteMessage { header, attributes, .. }) = message else { return None };
    let kind = match (header.table, header.kind) {
        (libc::RT_TABLE_MAIN, RouteType::Unicast) => RouteKind::Unicast,
        (libc::RT_TABLE_LOCAL, RouteType::Local) => RouteKind::Local,
        _ => return None,
    };

    // A default route has no destination attribute.
    let unspecified = match header.address_family {
        AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        AddressFamily::Inet6 => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        _ => return None,
    };
    let prefix = |ip| IpNet::new(ip, header.destination_prefix_length).ok();

    let mut route = Route {
        kind,
        destination: prefix(unspecified)?,
        next_hops: next_hop(&attributes).into_iter().collect(),
        source: None,
        metric: 0,
        protocol: header.protocol.into(),
        mtu: None,
        is_mtu_locked: false,
    };
    for attribute in &attributes {
        match attribute {
            RouteAttribute::Destination(address) => route.destination = prefix(ip(address)?)?,
            RouteAttribute::PrefSource(address) => route.source = ip(address),
            RouteAttribute::Priority(metric) => route.metric = *metric,
            RouteAttribute::MultiPath(paths) => route.next_hops = paths.iter().map(decode_path).collect(),
            RouteAttribute::Metrics(metrics) => metrics.iter().for_each(|metric| match metric {
                RouteMetric::Mtu(mtu) => route.mtu = Some(*mtu),
                RouteMetric::Lock(locked) => route.is_mtu_locked = locked & MTU_LOCK != 0,
                _ => {}
            }),
            _ => {}
        }
    }
    Some(route)
}

fn next_hop(attributes: &[RouteAttribute]) -> Option<NextHop> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Oif(interface) => {
            Some(NextHop { interface: *interface, gateway: gateway(attributes) })
        }
        _ => None,
    })
}

fn decode_path(path: &RouteNextHop) -> NextHop {
    NextHop { interface: path.interface_index, gateway: gateway(&path.attributes) }
}

fn gateway(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(address) => ip(address),
        RouteAttribute::Via(RouteVia::Inet6(ip)) => Some((*ip).into()),
        _ => None,
    })
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(ip) => Some((*ip).into()),
        RouteAddress::Inet6(ip) => Some((*ip).into()),
        _ => None,
    }
}
