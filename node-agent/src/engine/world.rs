//! What the engine is told: the resources, the pods and the node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p4k_artifact::Artifact;
use p4k_crds::release::Revision;
use p4k_crds::{Labels, P4PipelineSpec};
use p4k_plan::{Catalog, HostAccess, Node, PipelineName, Pod};

#[derive(Debug, Default)]
pub struct World {
    /// Until this is set the rest may be incomplete, and the datapath stays as it is.
    pub is_complete: bool,
    pub node: Node,
    pub pipelines: BTreeMap<PipelineName, Wanted>,
    /// By digest. One that is absent is on its way.
    pub artifacts: BTreeMap<String, Result<Arc<Artifact>, ArtifactProblem>>,
    pub catalog: Catalog,
    /// By namespace, then UID.
    pub pods: BTreeMap<String, BTreeMap<String, KnownPod>>,
    /// Each namespace's labels. Its pods have them too.
    pub namespaces: BTreeMap<String, Arc<Labels>>,
    /// The namespaces whose objects may select other namespaces' pods.
    pub host_access: BTreeSet<String>,
}

/// A pipeline that exists.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wanted {
    pub uid: String,
    /// Without one, whatever runs keeps running.
    pub revision: Option<Revision>,
    /// The spec as its owner wrote it. It only says which pods must wait for a first revision.
    pub declared: Option<P4PipelineSpec>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ArtifactProblem {
    /// It may yet arrive.
    Unavailable(String),
    Unreadable(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KnownPod {
    pub pod: Pod,
    pub is_local: bool,
    /// The UID that the container runtime has. For a static pod it is not the Pod object's.
    pub runtime_uid: String,
}

impl World {
    /// The pipelines that are for this node. Those that have no revision count if they might be.
    pub(super) fn pipelines_here(&self) -> impl Iterator<Item = (&PipelineName, &Wanted)> {
        self.pipelines.iter().filter(|(_, wanted)| {
            wanted.spec().is_none_or(|spec| self.node.is_selected_by(spec.node_selector.as_ref()))
        })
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

impl Wanted {
    pub(super) fn spec(&self) -> Option<&P4PipelineSpec> {
        self.revision.as_ref().map(|revision| &revision.spec).or(self.declared.as_ref())
    }
}
