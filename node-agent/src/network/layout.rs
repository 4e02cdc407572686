//! Decides a node's gateway addresses, routes and MTUs.

use std::net::IpAddr;

use ipnet::IpNet;
use p4k_cni::{Network, gateway_of};
use p4k_netlink::{NextHop, Route};

use super::{Error, Mode, ROUTE_PROTOCOL};

/// The outer IP, UDP and VXLAN headers, and the inner Ethernet header.
const VXLAN_BYTES_IPV4: u32 = 50;
const VXLAN_BYTES_IPV6: u32 = 70;
/// The packets that every host of a family must be able to take.
const LEAST_MTU_IPV4: u32 = 576;
const LEAST_MTU_IPV6: u32 = 1280;

#[derive(Debug)]
pub(super) struct Layout {
    mode: Mode,
    pub mtu: u32,
    pub pod_cidrs: Vec<IpNet>,
    /// One for each podCIDR.
    pub gateways: Vec<IpAddr>,
}

impl Layout {
    pub fn new(mode: Mode, mtu: u32, pod_cidrs: &[IpNet]) -> Result<Self, Error> {
        if pod_cidrs.is_empty() {
            return Err(Error::NoPodCidr);
        }

        let mut gateways = Vec::new();
        for &cidr in pod_cidrs {
            let least_payload = if is_ipv6(cidr) { LEAST_MTU_IPV6 } else { LEAST_MTU_IPV4 };
            let least = least_payload + tunnel_bytes(mode, is_ipv6(cidr));
            if mtu < least {
                return Err(Error::SmallMtu { mtu, cidr, least });
            }

            gateways.push(gateway_of(cidr).ok_or(Error::SmallPodCidr(cidr))?);
        }

        Ok(Self { mode, mtu, pod_cidrs: pod_cidrs.iter().map(IpNet::trunc).collect(), gateways })
    }

    pub fn has_ipv6(&self) -> bool {
        self.pod_cidrs.iter().copied().any(is_ipv6)
    }

    pub fn overlaps(&self, cidr: IpNet) -> bool {
        self.pod_cidrs.iter().any(|own| own.contains(&cidr) || cidr.contains(own))
    }

    /// What the CNI plugin is to give each pod.
    pub fn network(&self) -> Network {
        let route_mtu = self.mtu - tunnel_bytes(self.mode, false);

        Network { pod_cidrs: self.pod_cidrs.clone(), mtu: self.mtu, route_mtu }
    }

    /// The routes to this node's own pods, over `interface`.
    pub fn own_routes(&self, interface: u32) -> impl Iterator<Item = Route> {
        self.pod_cidrs.iter().map(move |cidr| Route {
            mtu: Some(self.mtu),
            is_mtu_locked: is_ipv6(*cidr),
            ..self.route(*cidr, NextHop { interface, gateway: None })
        })
    }

    /// The route to the pods of the node that has the address `node`, and that the kernel reaches by `way`.
    pub fn peer_route(&self, cidr: IpNet, node: IpAddr, way: NextHop) -> Route {
        let next_hop = NextHop { interface: way.interface, gateway: way.gateway.or(Some(node)) };
        let mut route = self.route(cidr, next_hop);

        if self.mode == Mode::Vxlan {
            route.mtu = Some(self.mtu - tunnel_bytes(self.mode, is_ipv6(cidr)));
            route.is_mtu_locked = is_ipv6(cidr);
        }
        route
    }

    /// The node sends from its gateway address, so that replies come back through the pod network.
    fn route(&self, cidr: IpNet, next_hop: NextHop) -> Route {
        let source = self.gateways.iter().copied().find(|gateway| gateway.is_ipv6() == is_ipv6(cidr));

        Route { source, protocol: ROUTE_PROTOCOL, ..Route::new(cidr.trunc(), next_hop) }
    }
}

pub(super) fn is_ipv6(cidr: IpNet) -> bool {
    cidr.addr().is_ipv6()
}

fn tunnel_bytes(mode: Mode, is_ipv6: bool) -> u32 {
    match mode {
        Mode::Routed => 0,
        Mode::Vxlan if is_ipv6 => VXLAN_BYTES_IPV6,
        Mode::Vxlan => VXLAN_BYTES_IPV4,
    }
}
