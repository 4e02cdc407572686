//! Every `$(…)` reference but `$(port.NAME)`: its type, and its value for a subject.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use p4k_artifact::PortId;

use crate::Node;
use crate::cluster::PolicyRule;
use crate::subjects::{EndpointValues, HostPortValues, PodValues, RouteValues, ServiceValues, Subject};

/// A reference's type decides its address family, and what a dry run puts in its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    Number,
    Ipv4,
    Ipv6,
    Cidr4,
    Cidr6,
    Mac,
    Range,
}

pub enum Value {
    Number(u64),
    Port(PortId),
    Ip(IpAddr),
    Cidr(IpNet),
    Mac([u8; 6]),
    Range(RangeInclusive<u16>),
    /// A key that matches anything.
    Any,
}

pub const REFERENCES: &[(&str, Type)] = &[
    ("node.ip", Type::Ipv4),
    ("node.ipv6", Type::Ipv6),
    ("node.podCIDR", Type::Cidr4),
    ("node.podCIDRv6", Type::Cidr6),
    ("node.gateway", Type::Ipv4),
    ("node.gatewayv6", Type::Ipv6),
    ("pod.ip", Type::Ipv4),
    ("pod.ipv6", Type::Ipv6),
    ("pod.mac", Type::Mac),
    ("pod.port", Type::Number),
    ("pod.identity", Type::Number),
    ("peer.ip", Type::Ipv4),
    ("peer.ipv6", Type::Ipv6),
    ("peer.podCIDR", Type::Cidr4),
    ("peer.podCIDRv6", Type::Cidr6),
    ("peer.gateway", Type::Ipv4),
    ("peer.gatewayv6", Type::Ipv6),
    ("service.id", Type::Number),
    ("service.ip", Type::Ipv4),
    ("service.ipv6", Type::Ipv6),
    ("service.port", Type::Number),
    ("service.nodePort", Type::Number),
    ("service.protocol", Type::Number),
    ("service.affinitySeconds", Type::Number),
    ("service.isExternalLocal", Type::Number),
    ("service.isInternalLocal", Type::Number),
    ("service.isRestricted", Type::Number),
    ("service.sourceRange", Type::Cidr4),
    ("service.sourceRangev6", Type::Cidr6),
    ("endpoint.ip", Type::Ipv4),
    ("endpoint.ipv6", Type::Ipv6),
    ("endpoint.port", Type::Number),
    ("endpoint.isLocal", Type::Number),
    ("hostPort.cidr", Type::Cidr4),
    ("hostPort.cidrv6", Type::Cidr6),
    ("hostPort.port", Type::Number),
    ("hostPort.containerPort", Type::Number),
    ("hostPort.protocol", Type::Number),
    ("route.cidr", Type::Cidr4),
    ("route.cidrv6", Type::Cidr6),
    ("route.source", Type::Ipv4),
    ("route.sourcev6", Type::Ipv6),
    ("route.port", Type::Number),
    ("rule.subject", Type::Number),
    ("rule.isEgress", Type::Number),
    ("rule.peer", Type::Number),
    ("rule.cidr", Type::Cidr4),
    ("rule.cidrv6", Type::Cidr6),
    ("rule.protocol", Type::Number),
    ("rule.ports", Type::Range),
];

impl Type {
    pub fn zero(self) -> Value {
        match self {
            Self::Number => Value::Number(0),
            Self::Ipv4 | Self::Ipv6 => Value::Ip(self.unspecified()),
            Self::Cidr4 | Self::Cidr6 => Value::Cidr(IpNet::new_assert(self.unspecified(), 0)),
            Self::Mac => Value::Mac([0; 6]),
            Self::Range => Value::Range(0..=u16::MAX),
        }
    }

    fn is_ipv6(self) -> bool {
        matches!(self, Self::Ipv6 | Self::Cidr6)
    }

    fn unspecified(self) -> IpAddr {
        if self.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
    }

    /// The first address of this type's family.
    fn ip(self, ips: impl IntoIterator<Item = IpAddr>) -> Option<Value> {
        ips.into_iter().find(|ip| ip.is_ipv6() == self.is_ipv6()).map(Value::Ip)
    }

    /// The first network of this type's family.
    fn cidr(self, networks: impl IntoIterator<Item = IpNet>) -> Option<Value> {
        let found = networks.into_iter().find(|network| network.addr().is_ipv6() == self.is_ipv6());
        found.map(|network| Value::Cidr(network.trunc()))
    }
}

/// The `forEach…` field that the references of `group`, such as `pod`, need.
pub fn loop_of(group: &str) -> &'static str {
    match group {
        "peer" => "forEachNode",
        "service" => "forEachService",
        "endpoint" => "forEachEndpoint",
        "hostPort" => "forEachHostPort",
        "route" => "forEachRoute",
        "rule" => "forEachPolicyRule",
        _ => "forEachPod",
    }
}

/// The value of `$(group.name)`, or `None` if the subject has none.
pub fn of_subject(subject: &Subject, group: &str, name: &str, kind: Type) -> Option<Value> {
    match (subject, group) {
        (Subject::Pod(pod), _) => of_pod(pod, name, kind),
        (Subject::HostPort(values), "pod") => of_pod(&values.pod, name, kind),
        (Subject::HostPort(values), _) => of_host_port(values, name, kind),
        (Subject::Node(node), _) => of_node(node, name, kind),
        (Subject::Service(values), "endpoint") => of_endpoint(values.endpoint.as_ref()?, name, kind),
        (Subject::Service(values), _) => of_service(values, name, kind),
        (Subject::Route(route), _) => of_route(route, name, kind),
        (Subject::PolicyRule(rule), _) => of_rule(rule, name, kind),
    }
}

pub fn of_node(node: &Node, name: &str, kind: Type) -> Option<Value> {
    match name {
        "ip" | "ipv6" => kind.ip(node.ips.iter().copied()),
        "podCIDR" | "podCIDRv6" => kind.cidr(node.pod_cidrs.iter().copied()),
        // The address after the network's own, which the `host-local` plugin gives to no pod.
        _ => kind.ip(node.pod_cidrs.iter().filter_map(|cidr| cidr.hosts().find(|ip| *ip != cidr.network()))),
    }
}

fn number(number: impl Into<u64>) -> Option<Value> {
    Some(Value::Number(number.into()))
}

fn of_pod(pod: &PodValues, name: &str, kind: Type) -> Option<Value> {
    match name {
        "mac" => pod.attachment.map(|(_, mac)| Value::Mac(mac)),
        "port" => pod.attachment.map(|(port, _)| Value::Port(port)),
        "identity" => number(pod.identity.0),
        _ => kind.ip(pod.ipv4.into_iter().chain(pod.ipv6)),
    }
}

fn of_host_port(values: &HostPortValues, name: &str, kind: Type) -> Option<Value> {
    let port = &values.port;

    match (name, port.host_ip) {
        ("port", _) => number(port.host_port?),
        ("containerPort", _) => number(port.port),
        ("protocol", _) => number(port.protocol.0),
        (_, None) => Some(kind.zero()),
        (_, Some(ip)) if ip.is_unspecified() => kind.cidr(IpNet::new(ip, 0)),
        (_, Some(ip)) => kind.cidr([IpNet::from(ip)]),
    }
}

fn of_service(values: &ServiceValues, name: &str, kind: Type) -> Option<Value> {
    let service = &values.port.service;
    let spec = &values.port.spec;
    let external = values.external_address.and_then(|at| service.external_addresses.get(at));

    match name {
        "id" => number(values.port.id),
        "port" => number(spec.port),
        "nodePort" => number(spec.node_port?),
        "protocol" => number(spec.protocol.0),
        "affinitySeconds" => number(service.affinity_seconds),
        "isExternalLocal" => number(service.is_external_local),
        "isInternalLocal" => number(service.is_internal_local),
        "isRestricted" => number(external.is_some_and(|address| address.is_restricted)),
        "sourceRange" | "sourceRangev6" => {
            kind.cidr(service.source_ranges.get(values.source_range?).copied())
        }
        _ => match external {
            Some(address) => kind.ip([address.ip]),
            None => kind.ip(service.cluster_ips.iter().copied()),
        },
    }
}

fn of_endpoint(values: &EndpointValues, name: &str, kind: Type) -> Option<Value> {
    match name {
        "port" => number(values.endpoint.port),
        "isLocal" => number(values.is_local),
        _ => kind.ip([values.endpoint.ip]),
    }
}

fn of_route(route: &RouteValues, name: &str, kind: Type) -> Option<Value> {
    match name {
        "port" => route.port.map(Value::Port),
        "source" | "sourcev6" => kind.ip(route.source),
        _ => kind.cidr([route.destination]),
    }
}

fn of_rule(rule: &PolicyRule, name: &str, kind: Type) -> Option<Value> {
    match name {
        "subject" => number(rule.subject.0),
        "isEgress" => number(rule.is_egress),
        "peer" => Some(rule.peer.map_or(Value::Any, |peer| Value::Number(peer.0))),
        "protocol" => Some(rule.protocol.map_or(Value::Any, |protocol| Value::Number(protocol.0.into()))),
        "ports" => Some(Value::Range(rule.ports.clone().unwrap_or(0..=u16::MAX))),
        _ => rule.cidr.map_or(Some(kind.zero()), |cidr| kind.cidr([cidr])),
    }
}
