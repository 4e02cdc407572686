//! Reads an EndpointSlice of `discovery.k8s.io/v1` or of `v1beta1`, which k8s-openapi no longer has.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::discovery::v1::{EndpointConditions, EndpointPort};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use p4k_crds::Labels;
use serde::Deserialize;

use super::ObjectName;
use super::service::PortSpec;
use crate::Protocol;
use crate::facts::port_number;

const SERVICE_LABEL: &str = "kubernetes.io/service-name";
const HOSTNAME_LABEL: &str = "kubernetes.io/hostname";

/// The fields that the two versions share, and `v1beta1`'s way of naming a node.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct EndpointSlice {
    pub metadata: ObjectMeta,
    endpoints: Option<Vec<SliceEndpoint>>,
    ports: Option<Vec<EndpointPort>>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct SliceEndpoint {
    addresses: Option<Vec<String>>,
    conditions: Option<EndpointConditions>,
    node_name: Option<String>,
    topology: Option<Labels>,
    target_ref: Option<ObjectReference>,
}

/// One address that serves one port of a Service.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceEndpoint {
    pub ip: IpAddr,
    pub port: u16,
    /// One that is not ready is terminating, and still serves.
    pub is_ready: bool,
    node_name: Option<String>,
    hostname: Option<String>,
    pub pod: Option<String>,
}

impl EndpointSlice {
    pub(super) fn service(&self) -> Option<ObjectName> {
        let name = self.metadata.labels.as_ref()?.get(SERVICE_LABEL)?.clone();
        Some(ObjectName { name, ..ObjectName::of(&self.metadata) })
    }

    /// The endpoints that can take connections for a port of the Service.
    pub(super) fn endpoints_of(&self, wanted: &PortSpec) -> impl Iterator<Item = ServiceEndpoint> + use<'_> {
        let is_wanted = |port: &&EndpointPort| {
            port.name.as_deref().unwrap_or_default() == wanted.name
                && Protocol::named(port.protocol.as_deref()) == Some(wanted.protocol)
        };
        let port = self.ports.iter().flatten().find(is_wanted).and_then(|port| port_number(port.port?));

        self.endpoints.iter().flatten().filter_map(move |endpoint| endpoint.serving_at(port?))
    }
}

impl SliceEndpoint {
    fn serving_at(&self, port: u16) -> Option<ServiceEndpoint> {
        // The API defines an absent `ready` or `serving` as true.
        let conditions = self.conditions.clone().unwrap_or_default();
        let is_ready = conditions.ready != Some(false);
        let is_draining = conditions.terminating == Some(true) && conditions.serving != Some(false);
        if !is_ready && !is_draining {
            return None;
        }

        Some(ServiceEndpoint {
            // Further addresses have no defined meaning.
            ip: self.addresses.as_ref()?.first()?.parse().ok()?,
            port,
            is_ready,
            node_name: self.node_name.clone(),
            hostname: self.topology.as_ref().and_then(|topology| topology.get(HOSTNAME_LABEL).cloned()),
            pod: self.target_ref.as_ref().and_then(|target| target.name.clone()),
        })
    }
}

impl ServiceEndpoint {
    pub fn is_on(&self, node: &crate::Node) -> bool {
        match (&self.node_name, &self.hostname) {
            (Some(name), _) => *name == node.name,
            (None, Some(hostname)) => hostname == node.labels.get(HOSTNAME_LABEL).unwrap_or(&node.name),
            (None, None) => false,
        }
    }
}
