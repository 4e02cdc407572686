//! `P4NodeState`: what one agent reports. Its size does not grow with the number of entries.
//!
//! Empty strings are left out, because Kubernetes 1.20 takes them for null and refuses them.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Kind, Object};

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
    /// The node's boot that the report is about, as the Node's status names it. A reboot detaches every pipeline.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub boot_id: String,
    /// Whether the CNI plugin is in place, and knows whose pods to hold. The start-up taint stays until it is.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub holds_new_pods: bool,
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
    /// The revision that packets meet; empty if none runs yet.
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
    /// The first few of the others. `p4k status` lists them all.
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
    /// It has no veth of the name in `podInterface`.
    pub const INTERFACE_MISSING: &str = "InterfaceMissing";
    pub const NOT_A_VETH: &str = "NotAVeth";
    /// None of the node's veths is known to be its.
    pub const NO_VETH: &str = "NoVeth";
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

/// Identifies a set of object versions, whatever order they came in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64);

impl Fingerprint {
    /// Adds a version that is not in the set, or removes one that is.
    pub fn toggle(&mut self, object: &Object) {
        // Operators and agents of different releases must agree, so this is FNV-1a and SplitMix64's finaliser
        // rather than the standard library's hash.
        let bytes = object.uid.bytes().chain(object.generation.to_le_bytes());
        let mut hash = bytes.fold(0xcbf2_9ce4_8422_2325, |hash: u64, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
        });
        hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        self.0 ^= hash ^ hash >> 31;
    }
}

impl std::fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl PipelineReport {
    /// The fingerprint of the objects of `kind`; an unreadable one is `None`.
    pub fn fingerprint(&self, kind: Kind) -> Option<Fingerprint> {
        match self.objects.get(kind.name()) {
            Some(digits) => u64::from_str_radix(digits, 16).ok().map(Fingerprint),
            None => Some(Fingerprint::default()),
        }
    }
}
