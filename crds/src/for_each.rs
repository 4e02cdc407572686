//! `forEachPod` and its kin: what an item is repeated for.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{LabelRequirement, LabelSelector};

/// A label selector over pods, with further terms. An empty one selects every pod of the namespace.
// The selector's fields are repeated because serde cannot flatten a struct and still refuse a misspelt field.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForEachPod {
    /// Labels that must have these values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// Further requirements on labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub match_expressions: Vec<LabelRequirement>,
    /// The namespaces whose pods to take, in place of this one. Only the namespaces in the chart's
    /// `hostAccess.namespaces` may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// `true` takes only pods that are ready and not terminating. `false`, the default, takes pods in any state.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ready: bool,
}

impl ForEachPod {
    /// The terms that are about the pod's labels.
    pub fn pod_selector(&self) -> LabelSelector {
        LabelSelector {
            match_labels: self.match_labels.clone(),
            match_expressions: self.match_expressions.clone(),
        }
    }
}

impl From<LabelSelector> for ForEachPod {
    fn from(LabelSelector { match_labels, match_expressions }: LabelSelector) -> Self {
        Self { match_labels, match_expressions, ..Self::default() }
    }
}

/// A label selector over the cluster's nodes. An empty one selects them all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForEachNode {
    /// Labels that must have these values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// Further requirements on labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub match_expressions: Vec<LabelRequirement>,
    /// `true` leaves out the node that the entries are for.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exclude_self: bool,
}

impl ForEachNode {
    /// The terms that are about the node's labels.
    pub fn selector(&self) -> LabelSelector {
        LabelSelector {
            match_labels: self.match_labels.clone(),
            match_expressions: self.match_expressions.clone(),
        }
    }
}

/// A label selector over Services, with further terms. An empty one selects every Service of the namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForEachService {
    /// Labels that must have these values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// Further requirements on labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub match_expressions: Vec<LabelRequirement>,
    /// The namespaces whose Services to take, in place of this one. Only the namespaces in the chart's
    /// `hostAccess.namespaces` may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// Takes only the Services that have a cluster IP of this family.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip_family: Option<IpFamily>,
    /// `true` takes only the Services whose external or internal traffic policy is `Local`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub local_traffic: bool,
    /// `Port`, the default, repeats once for each port. `ExternalAddress` repeats once for each port and each
    /// external or load-balancer address, which is then `$(service.ip)` or `$(service.ipv6)`. `SourceRange` repeats
    /// once for each port and each of `loadBalancerSourceRanges`.
    #[serde(default)]
    pub per: ServicePart,
}

impl ForEachService {
    /// The terms that are about the Service's labels.
    pub fn selector(&self) -> LabelSelector {
        LabelSelector {
            match_labels: self.match_labels.clone(),
            match_expressions: self.match_expressions.clone(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum IpFamily {
    #[default]
    #[serde(rename = "IPv4")]
    V4,
    #[serde(rename = "IPv6")]
    V6,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum ServicePart {
    #[default]
    Port,
    ExternalAddress,
    SourceRange,
}

/// Which endpoints of a Service's port to take. An empty one takes those that are ready.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForEachEndpoint {
    /// `true` takes only the endpoints on this node.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub local: bool,
    /// `true` takes the endpoints that are terminating but still serve, while none is ready.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub or_terminating: bool,
}

/// Which of the node's routes to take.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForEachRoute {
    /// `Unicast`, the default, takes the main table's routes over this pipeline's host interfaces. `Local` takes
    /// the node's own addresses.
    #[serde(default)]
    pub r#type: RouteType,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum RouteType {
    #[default]
    Unicast,
    Local,
}

/// Which of the rules that NetworkPolicies come to on this node to take.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForEachPolicyRule {
    /// `Allow` takes a rule for everything that a pod may accept or open, even if no policy isolates it. `Deny`
    /// takes one for each direction in which a pod is isolated; give those a lower priority.
    pub verdict: PolicyVerdict,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum PolicyVerdict {
    #[default]
    Allow,
    Deny,
}
