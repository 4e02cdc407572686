//! What entries can follow besides pods: nodes, Services, NetworkPolicies, and this node's routes.

mod change_log;
mod endpoint_slice;
mod host;
mod network_policy;
mod policy_rules;
mod service;
mod service_ids;
mod services;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use p4k_crds::{Labels, Object};

pub(crate) use self::change_log::Position;
pub use self::endpoint_slice::EndpointSlice;
pub(crate) use self::endpoint_slice::ServiceEndpoint;
pub use self::host::{Host, Route};
pub(crate) use self::host::{is_interface_role, is_interface_selector};
pub use self::network_policy::NetworkPolicy;
pub(crate) use self::policy_rules::{PolicyRule, policy_rules};
pub use self::service::Service;
pub use self::service_ids::ServiceIds;
pub use self::services::{HealthCheck, Services};
pub(crate) use self::services::{JoinedService, ServicePort};
use crate::Node;

#[derive(Debug, Default)]
pub struct Cluster {
    pub nodes: BTreeMap<String, Arc<Node>>,
    /// Each namespace's labels.
    pub namespaces: BTreeMap<String, Arc<Labels>>,
    pub services: Services,
    pub policies: BTreeMap<ObjectName, NetworkPolicy>,
    pub host: Host,
}

/// A part of a [`Cluster`] that is costly to follow, and so is worth filling only once some object asks for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Collection {
    Nodes,
    Services,
    NetworkPolicies,
    Routes,
}

impl Collection {
    /// What `object` may ask for. It searches the spec's text, which is cheap and errs only towards more.
    pub fn asked_by(object: &Object) -> impl Iterator<Item = Self> {
        let fields = [
            (Self::Nodes, "forEachNode"),
            (Self::Services, "forEachService"),
            (Self::NetworkPolicies, "forEachPolicyRule"),
            (Self::Routes, "forEachRoute"),
        ];

        fields.into_iter().filter(|(_, field)| object.spec.as_str().contains(field)).map(|(asked, _)| asked)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectName {
    pub namespace: String,
    pub name: String,
}

impl ObjectName {
    pub fn of(metadata: &ObjectMeta) -> Self {
        Self {
            namespace: metadata.namespace.clone().unwrap_or_default(),
            name: metadata.name.clone().unwrap_or_default(),
        }
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}
