//! The cluster's network: a bridge in the control plane's namespace, with a veth to each node.
//!
//! Node N is 192.0.2.(10+N), and its pods are in 10.244.N.0/24. In IPv6 it is 2001:db8::(10+N), and
//! its pods are in fd00:244:N::/64; these numbers are written in decimal digits, to read as in IPv4.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Result;
use xshell::{Shell, cmd};

use super::options::PodNetwork;
use super::workdir::Settings;
use crate::process::run_quietly;

pub const CONTROL_PLANE: &str = "192.0.2.1";
pub const CLUSTER_DOMAIN: &str = "cluster.local";

#[derive(Clone, Copy)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    /// The cluster's families, the primary one first.
    pub fn all(settings: &Settings) -> impl Iterator<Item = Self> {
        [Self::primary(settings)].into_iter().chain(settings.dual_stack.then_some(Self::V6))
    }

    pub fn primary(settings: &Settings) -> Self {
        if settings.ipv6_only { Self::V6 } else { Self::V4 }
    }

    pub fn api_server(self) -> SocketAddr {
        (self.control_plane(), 443).into()
    }

    /// The pods of all nodes.
    pub fn all_pods(self) -> &'static str {
        match self {
            Self::V4 => "10.244.0.0/16",
            Self::V6 => "fd00:244::/32",
        }
    }

    pub fn everywhere(self) -> &'static str {
        match self {
            Self::V4 => "0.0.0.0/0",
            Self::V6 => "::/0",
        }
    }

    /// `iptables` or `ip6tables`.
    pub fn iptables(self) -> &'static str {
        match self {
            Self::V4 => "iptables",
            Self::V6 => "ip6tables",
        }
    }

    pub fn node_address(self, node: u8) -> String {
        match self {
            Self::V4 => format!("192.0.2.{}", 10 + node),
            Self::V6 => format!("2001:db8::{}", 10 + node),
        }
    }

    pub fn pod_range(self, node: u8) -> String {
        match self {
            Self::V4 => format!("10.244.{node}.0/24"),
            Self::V6 => format!("fd00:244:{node}::/64"),
        }
    }

    pub fn service_range(self) -> &'static str {
        match self {
            Self::V4 => "10.96.0.0/16",
            Self::V6 => "fd00:96::/112",
        }
    }

    /// Turns forwarding on or off in the caller's network namespace.
    pub fn set_forwarding(self, is_on: bool) -> Result<()> {
        let setting = match self {
            Self::V4 => "/proc/sys/net/ipv4/ip_forward",
            Self::V6 => "/proc/sys/net/ipv6/conf/all/forwarding",
        };
        Ok(fs::write(setting, if is_on { "1" } else { "0" })?)
    }

    fn control_plane(self) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::new(192, 0, 2, 1).into(),
            Self::V6 => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).into(),
        }
    }

    /// On the bridge network the control plane owns the `kubernetes` Service's address, so pods reach it before
    /// kube-proxy has its rules.
    fn api_service(self) -> &'static str {
        match self {
            Self::V4 => "10.96.0.1/32",
            Self::V6 => "fd00:96::1/128",
        }
    }

    fn add_address(self, address: &str, device: &str) -> String {
        match self {
            Self::V4 => format!("address add {address}/24 dev {device}"),
            Self::V6 => format!("address add {address}/64 dev {device} nodad"),
        }
    }

    fn route_to_pods(self, node: u8) -> String {
        format!("route add {} via {}", self.pod_range(node), self.node_address(node))
    }
}

pub fn create(sh: &Shell, settings: &Settings) -> Result<()> {
    let mut commands =
        vec!["link set lo up".to_owned(), "link add lan address 02:00:00:00:00:01 up type bridge".to_owned()];
    if settings.network == PodNetwork::Bridge {
        commands.push(format!("address add {} dev lo", Family::primary(settings).api_service()));
    }

    for family in Family::all(settings) {
        // This is each node's default gateway. If it forwarded, it would hide a node's missing route to pods.
        family.set_forwarding(false)?;
        commands.push(family.add_address(&family.control_plane().to_string(), "lan"));
        commands.extend((1..=settings.nodes).map(|node| family.route_to_pods(node)));
    }

    run_quietly(cmd!(sh, "ip -batch -").stdin(commands.join("\n"))).map(drop)
}

/// Makes the network namespace `name` for node number `node`, and connects it to the bridge.
pub fn connect(sh: &Shell, name: &str, node: u8, settings: &Settings) -> Result<()> {
    // A fixed MAC address keeps the others' neighbour tables right when the node restarts.
    let mac = format!("02:00:00:00:01:{node:02x}");

    run_quietly(cmd!(sh, "ip netns add {name}"))?;
    run_quietly(cmd!(sh, "ip link add {name} master lan up type veth peer eth0 address {mac} netns {name}"))?;

    let mut commands = vec!["link set lo up".to_owned(), "link set eth0 up".to_owned()];
    for family in Family::all(settings) {
        commands.push(family.add_address(&family.node_address(node), "eth0"));
        commands.push(format!("route add default via {}", family.control_plane()));

        // p4k's network makes its own routes.
        if settings.network == PodNetwork::Bridge {
            let others = (1..=settings.nodes).filter(|other| *other != node);
            commands.extend(others.map(|other| family.route_to_pods(other)));
        }
    }
    run_quietly(cmd!(sh, "ip -netns {name} -batch -").stdin(commands.join("\n"))).map(drop)
}

pub fn disconnect(sh: &Shell, name: &str) -> Result<()> {
    run_quietly(cmd!(sh, "ip link delete {name}"))?;
    run_quietly(cmd!(sh, "ip netns delete {name}")).map(drop)
}
