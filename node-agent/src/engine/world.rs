//! What the engine is told: the resources, the pods and the node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p4k_artifact::Artifact;
use p4k_crds::P4PipelineSpec;
use p4k_crds::release::Revision;
use p4k_plan::{Catalog, Cluster, HostAccess, Node, PipelineName, Pod};

/// The engine's whole input.
#[derive(Debug, Default)]
pub struct World {
    /// Until this is set the rest may be incomplete, and the datapath stays as it is.
    pub is_complete: bool,
    pub node: Node,
    pub pipelines: BTreeMap<PipelineName, DesiredPipeline>,
    /// By digest. One that is absent is still being fetched.
    pub artifacts: BTreeMap<String, Result<Arc<Artifact>, ArtifactProblem>>,
    /// The table entries, clone sessions and other objects of every pipeline.
    pub catalog: Catalog,
    /// By namespace, then UID.
    pub pods: BTreeMap<String, BTreeMap<String, KnownPod>>,
    /// The engine fills in its `host`. Each pod has a copy of its namespace's labels.
    pub cluster: Cluster,
    /// The namespaces whose objects may select other namespaces' pods.
    pub host_access: BTreeSet<String>,
}

/// A P4Pipeline, and the revision that this node should run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DesiredPipeline {
    pub uid: String,
    /// Without one, whatever runs keeps running.
    pub revision: Option<Revision>,
    /// The spec as its owner wrote it. It only says which pods must wait for a first revision.
    pub declared: Option<P4PipelineSpec>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ArtifactProblem {
    /// It cannot be fetched now, but may be later.
    Unavailable(String),
    /// It was fetched, but cannot be decoded.
    Unreadable(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KnownPod {
    pub pod: Pod,
    /// Whether the pod is scheduled on this node.
    pub is_local: bool,
    /// The UID that the container runtime has. For a static pod it is not the Pod object's.
    pub runtime_uid: String,
}

impl World {
    /// The pipelines whose node selector matches this node, and those whose spec is not known.
    pub(super) fn pipelines_here(&self) -> impl Iterator<Item = (&PipelineName, &DesiredPipeline)> {
        self.pipelines.iter().filter(|(_, desired)| desired.is_for(&self.node))
    }

    pub(super) fn host_access(&self, namespace: &str) -> HostAccess {
        if self.host_access.contains(namespace) { HostAccess::Granted } else { HostAccess::Denied }
    }

    pub(super) fn namespaces_here(&self) -> BTreeSet<String> {
        self.pipelines_here().map(|(name, _)| name.namespace.clone()).collect()
    }

    pub fn has_pipeline_in(&self, namespace: &str) -> bool {
        let first = self.pipelines.range(PipelineName::new(namespace, "")..).next();
        first.is_some_and(|(name, _)| name.namespace == namespace)
    }

    pub fn pods_in(&self, namespace: &str) -> impl Iterator<Item = &KnownPod> + use<'_> {
        self.pods.get(namespace).into_iter().flat_map(BTreeMap::values)
    }

    pub(super) fn all_pods(&self) -> impl Iterator<Item = &KnownPod> {
        self.pods.values().flat_map(BTreeMap::values)
    }
}

impl DesiredPipeline {
    pub(crate) fn is_for(&self, node: &Node) -> bool {
        self.spec().is_none_or(|spec| node.is_selected_by(spec.node_selector.as_ref()))
    }

    pub(super) fn spec(&self) -> Option<&P4PipelineSpec> {
        self.revision.as_ref().map(|revision| &revision.spec).or(self.declared.as_ref())
    }
}
