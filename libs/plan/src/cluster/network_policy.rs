//! What planning needs to know of a NetworkPolicy.

use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use k8s_openapi::api::networking::v1 as api;
use k8s_openapi::apimachinery::pkg::apis::meta::v1 as meta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use p4k_crds::{LabelOperator, LabelRequirement, LabelSelector};

use super::ObjectName;
use crate::Protocol;
use crate::facts::port_number;

/// A peer or a port that cannot be read is left out, so it allows nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetworkPolicy {
    pub name: ObjectName,
    /// How an entry's owner names it.
    pub(super) title: Arc<str>,
    pub(super) pods: LabelSelector,
    /// Absent if the policy does not isolate its pods in that direction.
    pub(super) ingress: Option<Vec<Permission>>,
    pub(super) egress: Option<Vec<Permission>>,
}

/// One element of `ingress` or `egress`: any of the peers, on any of the ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Permission {
    pub peers: Vec<Peer>,
    pub ports: Vec<PolicyPort>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    Anyone,
    /// A part of an `ipBlock` that has no exception in it.
    Block(IpNet),
    /// Without `namespaces`, in the policy's own.
    Pods {
        namespaces: Option<LabelSelector>,
        pods: LabelSelector,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PolicyPort {
    /// Every protocol, even those without ports.
    Any,
    Numbered(Protocol, RangeInclusive<u16>),
    Named(Protocol, String),
}

impl NetworkPolicy {
    pub fn from_api(policy: &api::NetworkPolicy) -> Self {
        let name = ObjectName::of(&policy.metadata);
        let spec = policy.spec.clone().unwrap_or_default();

        let ingress = spec.ingress.iter().flatten().map(|rule| permission(&rule.from, &rule.ports));
        let egress: Vec<_> =
            spec.egress.iter().flatten().map(|rule| permission(&rule.to, &rule.ports)).collect();

        // Without `policyTypes`, a policy is about ingress, and about egress if it has such rules.
        let types = spec.policy_types.as_deref().filter(|types| !types.is_empty());
        let lists = |kind: &str| types.map(|types| types.iter().any(|listed| listed == kind));
        let isolates_ingress = lists("Ingress").unwrap_or(true);
        let isolates_egress = lists("Egress").unwrap_or(!egress.is_empty());

        Self {
            title: format!("NetworkPolicy {name}").into(),
            name,
            pods: spec.pod_selector.as_ref().map(selector).unwrap_or_default(),
            ingress: isolates_ingress.then(|| ingress.collect()),
            egress: isolates_egress.then_some(egress),
        }
    }
}

fn permission(
    peers: &Option<Vec<api::NetworkPolicyPeer>>,
    ports: &Option<Vec<api::NetworkPolicyPort>>,
) -> Permission {
    Permission {
        peers: match peers.as_deref() {
            None | Some([]) => vec![Peer::Anyone],
            Some(listed) => listed.iter().flat_map(peer).collect(),
        },
        ports: match ports.as_deref() {
            None | Some([]) => vec![PolicyPort::Any],
            Some(listed) => listed.iter().filter_map(port).collect(),
        },
    }
}

fn peer(peer: &api::NetworkPolicyPeer) -> Vec<Peer> {
    if let Some(block) = &peer.ip_block {
        return block_parts(block).into_iter().flatten().map(Peer::Block).collect();
    }
    if peer.namespace_selector.is_none() && peer.pod_selector.is_none() {
        return Vec::new();
    }

    vec![Peer::Pods {
        namespaces: peer.namespace_selector.as_ref().map(selector),
        pods: peer.pod_selector.as_ref().map(selector).unwrap_or_default(),
    }]
}

fn block_parts(block: &api::IPBlock) -> Option<Vec<IpNet>> {
    let parse = |text: &String| text.parse::<IpNet>().ok().map(|network| network.trunc());
    let exceptions: Vec<_> = block.except.iter().flatten().map(parse).collect::<Option<_>>()?;

    Some(without(parse(&block.cidr)?, &exceptions))
}

/// Halves `network` until no part has an exception in it. Without 10.0.0.0/26, 10.0.0.0/24 is 10.0.0.64/26 and
/// 10.0.0.128/25. An exception cannot simply be a rule that denies, since another rule may allow it.
fn without(network: IpNet, exceptions: &[IpNet]) -> Vec<IpNet> {
    if exceptions.iter().any(|exception| exception.contains(&network)) {
        return Vec::new();
    }

    let inside: Vec<_> = exceptions.iter().copied().filter(|exception| network.contains(exception)).collect();
    if inside.is_empty() {
        return vec![network];
    }

    let halves = network.subnets(network.prefix_len() + 1).into_iter().flatten();
    halves.flat_map(|half| without(half, &inside)).collect()
}

fn port(port: &api::NetworkPolicyPort) -> Option<PolicyPort> {
    let protocol = Protocol::named(port.protocol.as_deref())?;

    Some(match &port.port {
        None => PolicyPort::Numbered(protocol, 0..=u16::MAX),
        Some(IntOrString::String(name)) => PolicyPort::Named(protocol, name.clone()),
        Some(IntOrString::Int(first)) => {
            let last = port.end_port.unwrap_or(*first).max(*first);
            PolicyPort::Numbered(protocol, port_number(*first)?..=port_number(last)?)
        }
    })
}

fn selector(selector: &meta::LabelSelector) -> LabelSelector {
    let requirement = |term: &meta::LabelSelectorRequirement| {
        let values = term.values.clone().unwrap_or_default();
        let (operator, values) = match term.operator.as_str() {
            "In" => (LabelOperator::In, values),
            "NotIn" => (LabelOperator::NotIn, values),
            "Exists" => (LabelOperator::Exists, values),
            "DoesNotExist" => (LabelOperator::DoesNotExist, values),
            // The API server refuses other operators. This matches nothing.
            _ => (LabelOperator::In, Vec::new()),
        };
        LabelRequirement { key: term.key.clone(), operator, values }
    };

    LabelSelector {
        match_labels: selector.match_labels.clone().unwrap_or_default(),
        match_expressions: selector.match_expressions.iter().flatten().map(requirement).collect(),
    }
}
