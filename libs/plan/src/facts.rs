//! What planning needs to know of nodes and pods.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use k8s_openapi::api::core::v1 as api;
use p4k_crds::{LabelSelector, Labels, P4PipelineSpec};
use sha2::{Digest, Sha256};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Node {
    pub name: String,
    pub labels: Labels,
    /// The preferred address comes first.
    pub ips: Vec<IpAddr>,
    /// The ranges that its pods' addresses come from.
    pub pod_cidrs: Vec<IpNet>,
}

/// A pod that has, or will have, a network of its own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pod {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub labels: Labels,
    /// Absent while its namespace is unknown, and then no `namespaceSelector` selects it.
    pub namespace_labels: Option<Arc<Labels>>,
    /// Whether it is one of p4k's own pods, which no port selects.
    pub is_p4k: bool,
    /// The older pod has the lower number.
    pub created: i64,
    pub terminating: bool,
    /// Its `Ready` condition, which may stay true for a while after it starts terminating.
    pub ready: bool,
    pub ips: Vec<IpAddr>,
    /// Its interfaces on this node, the primary one first. A pod on another node has none.
    pub attachments: Vec<Attachment>,
    /// The names of its interfaces that are known not to be veths to this node.
    pub other_interfaces: BTreeSet<String>,
    /// Whether it asks for further networks, whose interfaces come after the primary one.
    pub has_more_networks: bool,
    /// Its containers' ports that have a name or a `hostPort`.
    pub container_ports: Vec<ContainerPort>,
    pub identity: Identity,
}

/// Stands for all the pods that NetworkPolicy cannot tell apart: those of one namespace, with the same labels and
/// named ports. It is a hash, so every node and every restart gives the same. Zero stands for no pod.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identity(pub u64);

/// An IP protocol number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Protocol(pub u8);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ContainerPort {
    pub name: Option<String>,
    pub protocol: Protocol,
    pub port: u16,
    pub host_port: Option<u16>,
    /// The one address of the node that `host_port` is on.
    pub host_ip: Option<IpAddr>,
}

impl Identity {
    pub fn of(namespace: &str, labels: &Labels, ports: &[ContainerPort]) -> Self {
        let named = ports.iter().filter_map(|port| Some((port.name.as_ref()?, port.protocol.0, port.port)));
        let text = serde_json::json!([namespace, labels, Vec::from_iter(named)]).to_string();

        // A tenant must not be able to find labels that give another namespace's identity.
        let digest = Sha256::digest(text);
        Self(digest.first_chunk().copied().map_or(1, u64::from_be_bytes).max(1))
    }
}

impl Protocol {
    pub const TCP: Self = Self(6);
    pub const UDP: Self = Self(17);
    pub const SCTP: Self = Self(132);

    /// Reads Kubernetes' name for it, whose default is TCP.
    pub(crate) fn named(name: Option<&str>) -> Option<Self> {
        match name.unwrap_or("TCP") {
            "TCP" => Some(Self::TCP),
            "UDP" => Some(Self::UDP),
            "SCTP" => Some(Self::SCTP),
            _ => None,
        }
    }
}

/// One veth pair between the node and a pod.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attachment {
    pub host_interface: String,
    pub pod_interface: String,
    pub mac: [u8; 6],
    /// The interface's addresses, which are known before the pod's status has them.
    pub ips: Vec<IpAddr>,
}

impl Node {
    pub fn from_api(node: &api::Node) -> Self {
        let addresses = node.status.iter().flat_map(|status| status.addresses.iter().flatten());
        let of_type = |kind| addresses.clone().filter(move |address| address.type_ == kind);
        let ips = of_type("InternalIP").chain(of_type("ExternalIP"));
        let pod_cidrs = node.spec.iter().flat_map(|spec| spec.pod_cidrs.iter().flatten());

        Self {
            name: node.metadata.name.clone().unwrap_or_default(),
            labels: node.metadata.labels.clone().unwrap_or_default(),
            ips: ips.filter_map(|address| address.address.parse().ok()).collect(),
            pod_cidrs: pod_cidrs
                .filter_map(|cidr| cidr.parse().ok())
                .map(|cidr: IpNet| cidr.trunc())
                .collect(),
        }
    }

    /// An absent `nodeSelector` selects every node.
    pub fn is_selected_by(&self, selector: Option<&LabelSelector>) -> bool {
        selector.is_none_or(|selector| selector.matches(&self.labels))
    }
}

impl Pod {
    /// `None` for a host-network pod, whose address is the node's, and for a finished one, whose address may
    /// already be another's.
    pub fn from_api(pod: &api::Pod) -> Option<Self> {
        let metadata = &pod.metadata;
        let status = pod.status.as_ref();

        let phase = status.and_then(|status| status.phase.as_deref());
        let is_finished = matches!(phase, Some("Succeeded" | "Failed"));
        let is_host_network = pod.spec.as_ref().and_then(|spec| spec.host_network) == Some(true);
        if is_finished || is_host_network {
            return None;
        }

        let ips = status.into_iter().flat_map(|status| status.pod_ips.iter().flatten());
        let mut conditions = status.into_iter().flat_map(|status| status.conditions.iter().flatten());

        let namespace = metadata.namespace.clone()?;
        let labels = metadata.labels.clone().unwrap_or_default();
        let container_ports = container_ports(pod);

        Some(Self {
            identity: Identity::of(&namespace, &labels, &container_ports),
            namespace,
            name: metadata.name.clone()?,
            uid: metadata.uid.clone()?,
            labels,
            namespace_labels: None,
            is_p4k: false,
            created: metadata.creation_timestamp.as_ref().map_or(0, |time| time.0.as_second()),
            terminating: metadata.deletion_timestamp.is_some(),
            ready: conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True"),
            ips: ips.filter_map(|ip| ip.ip.parse().ok()).collect(),
            attachments: Vec::new(),
            other_interfaces: BTreeSet::new(),
            has_more_networks: has_more_networks(pod),
            container_ports,
        })
    }

    /// Where pods compete for a port's id or for a key, the lowest wins: the oldest that is not terminating.
    pub(crate) fn precedence(&self) -> impl Ord {
        (self.terminating, self.created, &self.name, &self.namespace)
    }

    /// Its name as a pipeline with this spec reports it. A platform pipeline adds the namespace.
    pub fn name_in(&self, spec: &P4PipelineSpec) -> String {
        if spec.is_platform() { format!("{}/{}", self.namespace, self.name) } else { self.name.clone() }
    }
}

/// This is a guess, since Multus and plugins like it each have their own annotation, such as
/// `k8s.v1.cni.cncf.io/networks`.
fn has_more_networks(pod: &api::Pod) -> bool {
    let mut annotations = pod.metadata.annotations.iter().flat_map(|all| all.keys());
    let claims_devices = pod.spec.as_ref().is_some_and(|spec| spec.resource_claims.is_some());

    claims_devices || annotations.any(|key| key.contains("network") || key.contains("interface"))
}

fn container_ports(pod: &api::Pod) -> Vec<ContainerPort> {
    let Some(spec) = &pod.spec else { return Vec::new() };
    let is_sidecar = |container: &&api::Container| container.restart_policy.as_deref() == Some("Always");
    let containers = spec.containers.iter().chain(spec.init_containers.iter().flatten().filter(is_sidecar));

    let read = |port: &api::ContainerPort| {
        Some(ContainerPort {
            name: port.name.clone(),
            protocol: Protocol::named(port.protocol.as_deref())?,
            port: port_number(port.container_port)?,
            host_port: port.host_port.and_then(port_number),
            host_ip: port.host_ip.as_ref().and_then(|ip| ip.parse().ok()),
        })
    };

    let ports = containers.flat_map(|container| container.ports.iter().flatten()).filter_map(read);
    ports.filter(|port| port.name.is_some() || port.host_port.is_some()).collect()
}

/// Kubernetes writes zero for no port.
pub(crate) fn port_number(number: i32) -> Option<u16> {
    u16::try_from(number).ok().filter(|number| *number != 0)
}
