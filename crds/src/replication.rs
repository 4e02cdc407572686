//! `CloneSession` and `MulticastGroup`: where copies of a frame go.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    ForEachEndpoint, ForEachNode, ForEachPod, ForEachService, LabelSelector, Number, Scalar, Status,
};

/// Where the clones of one session go.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "CloneSession", namespaced)]
#[kube(plural = "clonesessions", shortname = "p4cs", category = "p4k", status = "Status")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CloneSessionSpec {
    /// The P4Pipeline to configure, in the same namespace.
    pub pipeline: String,
    /// The session's number in the program.
    pub id: Number,
    /// The nodes that this applies on. Absent means every node that runs the pipeline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The copies to make.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replicas: Vec<Replica>,
    /// The clones' class of service, from 0 to 255. The default is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub class_of_service: Option<Number>,
    /// Cuts each clone to this many bytes, 14 or more. Absent or 0 keeps the whole frame.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub truncate_bytes: Option<Number>,
}

/// Where the copies of one multicast group go.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "MulticastGroup", namespaced)]
#[kube(plural = "multicastgroups", shortname = "p4mg", category = "p4k", status = "Status")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MulticastGroupSpec {
    /// The P4Pipeline to configure, in the same namespace.
    pub pipeline: String,
    /// The group's number in the program, from 1 up.
    pub id: Number,
    /// The nodes that this applies on. Absent means every node that runs the pipeline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The copies to make.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replicas: Vec<Replica>,
}

/// One copy of the frame.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Replica {
    /// The port to send it to: a number, `$(port.NAME)` or `$(pod.port)`.
    pub port: Scalar,
    /// A number by which egress can tell apart several copies to one port. The default is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instance: Option<Number>,
    /// Repeats this once for each selected pod of the namespace, whose `$(pod.ip)`, `$(pod.ipv6)`, `$(pod.mac)`
    /// and `$(pod.port)` it may use. With `mac` or `port` it covers the pods attached on each node, otherwise
    /// those of the whole cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_pod: Option<ForEachPod>,
    /// Repeats this once for each selected node, whose `$(peer.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_node: Option<ForEachNode>,
    /// Repeats this once for each port of each selected Service, whose `$(service.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_service: Option<ForEachService>,
    /// Within `forEachService`, repeats this once for each endpoint, whose `$(endpoint.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_endpoint: Option<ForEachEndpoint>,
}
