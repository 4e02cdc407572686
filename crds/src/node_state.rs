//! `P4NodeState`: what one agent reports. Its size does not grow with the number of entries.
//!
//! Empty strings are left out, because Kubernetes 1.20 takes them for null and refuses them.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Fingerprint, Kind};

/// What runs on one node. Its agent writes it, under the node's name.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "P4NodeState")]
#[kube(plural = "p4nodestates", shortname = "p4ns", status = "NodeReport")]
pub struct P4NodeStateSpec {}

/// The agent's report.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct NodeReport {
    /// The agent's version.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub agent_version: String,
    /// The node's boot ID at the time of the report. A report from an earlier boot is ignored, because a reboot
    /// detaches every pipeline.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub boot_id: String,
    /// Whether the CNI plugin is installed and keeps new pods from starting until their pipelines are attached. The
    /// start-up taint stays until this is true.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub holds_new_pods: bool,
    /// Whether the agent understands a rollout that gives its nodes as ranges of names. Otherwise the operator names
    /// this node.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reads_node_ranges: bool,
    /// Why the CNI plugin does not keep new pods from starting, if it should.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plugin_problem: Option<String>,
    /// Why no pipeline can run on this node, such as a kernel that is too old. Pipelines do not wait for such a node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unsupported: Option<String>,
    /// The pipelines that select this node.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pipelines: Vec<PipelineReport>,
}

/// One pipeline on this node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct PipelineReport {
    /// The pipeline's namespace.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub namespace: String,
    /// The pipeline's name.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub name: String,
    /// The pipeline's UID.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub uid: String,
    /// The revision that processes packets; empty if none runs yet.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub revision: String,
    /// The digest of that revision's artifact.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub artifact: String,
    /// How many ports run it in TC.
    pub tc_ports: i64,
    /// How many ports run it in XDP.
    pub xdp_ports: i64,
    /// The node's pods that it selects, and those that it covers. Absent if no port selects pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coverage: Option<Coverage>,
    /// For each kind, a fingerprint of the objects that have been applied, or are listed in `problems`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub objects: BTreeMap<String, String>,
    /// The objects that are not fully in effect.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub problems: Vec<ObjectProblem>,
    /// Whether there are more problems than `problems` lists.
    pub more_problems: bool,
    /// What keeps a revision from running, or from running on all its ports, until someone acts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
    /// What the agent is waiting for or retrying, if the pipeline is not fully in effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<String>,
}

/// The running pods of one node that a pipeline selects.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Coverage {
    /// How many pods the ports select: those that run, and those that cannot start for lack of an interface.
    pub selected: i64,
    /// How many of them have the pipeline on every interface that the ports ask for.
    pub covered: i64,
    /// The first few pods that are not covered. `p4k status` lists them all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub uncovered: Vec<UncoveredPod>,
}

/// A selected pod with traffic that the pipeline does not see.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct UncoveredPod {
    /// The pod's namespace.
    pub namespace: String,
    /// The pod's name.
    pub name: String,
    /// The cause, as one word.
    pub reason: String,
    /// The pod and the cause, for people to read.
    pub message: String,
}

impl UncoveredPod {
    /// The pod has no veth of the name in `podInterface`.
    pub const INTERFACE_MISSING: &str = "InterfaceMissing";
    /// The pod's interface is not a veth to the node.
    pub const NOT_A_VETH: &str = "NotAVeth";
    /// None of the node's veths is known to belong to the pod.
    pub const NO_VETH: &str = "NoVeth";
    /// The agent could not attach the pipeline to the pod's veth.
    pub const ATTACH_FAILED: &str = "AttachFailed";
    /// No revision runs on the node.
    pub const NOT_RUNNING: &str = "NotRunning";

    /// Whether it stays uncovered until someone changes the pipeline or the pod.
    pub fn is_lasting(&self) -> bool {
        [Self::INTERFACE_MISSING, Self::NOT_A_VETH].contains(&self.reason.as_str())
    }
}

/// An object that is not fully in effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ObjectProblem {
    /// The object's kind.
    pub kind: Kind,
    /// The object's name.
    pub name: String,
    /// The generation that has the problem.
    pub generation: i64,
    /// The cause, as one word.
    pub reason: String,
    /// The field, and what is wrong with it.
    pub message: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Failure {
    /// The revision that failed.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub revision: String,
    /// The cause, as one word.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reason: String,
    /// The cause, for people to read.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub message: String,
}

impl Failure {
    /// The reason when the kernel does not hold the pipeline's objects.
    pub const STATE_REFUSED: &str = "StateRefused";
}

impl PipelineReport {
    /// The fingerprint of the objects of `kind`; an unreadable one is `None`.
    pub fn fingerprint(&self, kind: Kind) -> Option<Fingerprint> {
        match self.objects.get(kind.name()) {
            Some(digits) => Fingerprint::from_hex(digits),
            None => Some(Fingerprint::default()),
        }
    }
}
