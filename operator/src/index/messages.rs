//! What goes into the index, and what comes out.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1 as api;
use p4k_artifact::Interface;
use p4k_crds::release::{ArtifactRef, Release};
use p4k_crds::{Kind, NodeReport, Object, P4PipelineSpec, PipelineStatus};
use p4k_plan::{Node, PipelineName};
use p4k_service::watch::{Change, Watched};

use super::readiness::Readiness;

pub enum Input {
    Objects(Kind, Change<Watched>),
    Nodes(Change<NodeFacts>),
    /// The agents' reports, by node.
    Reports(Change<(String, NodeReport)>),
    ConfigMaps(Change<ConfigMapVersion>),
    /// By ConfigMap name; `None` for one that is unreadable.
    Releases(Change<(String, Option<Box<Release>>)>),
    /// The answer to the `Effect::Build` with this id. After an error that is `Reconciling`, the build is retried
    /// and answers again.
    Built(PipelineName, u64, Result<Program, Readiness>),
    /// The answer to an `Effect::Load` of this digest.
    Loaded(PipelineName, String, Option<Interface>),
}

#[derive(Debug)]
pub enum Effect {
    Write(Write),
    Build(Box<BuildRequest>),
    /// Reads back the interface of an artifact that an earlier leader published.
    Load(PipelineName, ArtifactRef),
    CancelBuild(PipelineName),
}

/// A request to the API server.
#[derive(Clone, Debug, PartialEq)]
pub enum Write {
    /// For kinds other than P4Pipeline, only `common` is set.
    Status(ObjectRef, PipelineStatus),
    Event {
        object: ObjectRef,
        warning: bool,
        reason: String,
        message: String,
    },
    Release(Box<Release>),
    DeleteConfigMap(String),
    RemoveTaint {
        node: String,
        key: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectRef {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

#[derive(Debug)]
pub struct BuildRequest {
    pub pipeline: PipelineName,
    /// Tells this build's result from that of an earlier one.
    pub id: u64,
    pub spec: P4PipelineSpec,
    /// Artifacts that may have been compiled from the same sources.
    pub published: Vec<ArtifactRef>,
}

/// A program that is compiled and published.
#[derive(Clone, Debug)]
pub struct Program {
    pub artifact: ArtifactRef,
    pub interface: Interface,
    pub warnings: String,
}

/// The parts of a Node that the operator's decisions depend on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeFacts {
    pub node: Node,
    pub ready: bool,
    pub boot_id: String,
    /// As a Unix time.
    pub created: i64,
    /// The keys of its taints.
    pub taints: BTreeSet<String>,
    /// Why it may be unable to run pipelines, by its operating system, kind and kernel.
    pub obstacle: Option<String>,
}

#[derive(Clone, Debug)]
pub struct ConfigMapVersion {
    pub namespace: String,
    pub name: String,
    pub version: String,
}

impl ObjectRef {
    pub fn of(object: &Object) -> Self {
        Self {
            kind: object.kind,
            namespace: object.namespace.clone(),
            name: object.name.clone(),
            uid: object.uid.clone(),
        }
    }
}

impl NodeFacts {
    pub fn from_api(node: &api::Node) -> Self {
        let mut conditions = node.status.iter().flat_map(|status| status.conditions.iter().flatten());
        let ready = conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True");
        let taints = node.spec.iter().flat_map(|spec| spec.taints.iter().flatten());

        Self {
            node: Node::from_api(node),
            ready,
            boot_id: p4k_service::boot_id(node),
            created: p4k_service::created(node),
            taints: taints.map(|taint| taint.key.clone()).collect(),
            obstacle: p4k_service::support::obstacle(node),
        }
    }
}
