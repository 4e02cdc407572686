//! What planning needs to know of nodes and pods.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use k8s_openapi::api::core::v1 as api;
use p4k_crds::{LabelSelector, Labels, P4PipelineSpec};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    pub name: String,
    pub labels: Labels,
    /// The preferred address comes first.
    pub ips: Vec<IpAddr>,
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

        Self {
            name: node.metadata.name.clone().unwrap_or_default(),
            labels: node.metadata.labels.clone().unwrap_or_default(),
            ips: ips.filter_map(|address| address.address.parse().ok()).collect(),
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

        Some(Self {
            namespace: metadata.namespace.clone()?,
            name: metadata.name.clone()?,
            uid: metadata.uid.clone()?,
            labels: metadata.labels.clone().unwrap_or_default(),
            namespace_labels: None,
            is_p4k: false,
            created: metadata.creation_timestamp.as_ref().map_or(0, |time| time.0.as_second()),
            terminating: metadata.deletion_timestamp.is_some(),
            ready: conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True"),
            ips: ips.filter_map(|ip| ip.ip.parse().ok()).collect(),
            attachments: Vec::new(),
            other_interfaces: BTreeSet::new(),
            has_more_networks: has_more_networks(pod),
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
