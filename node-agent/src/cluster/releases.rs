//! Joins P4Pipelines to what the operator has released for them, and fetches the artifacts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use kube::Api;
use p4k_artifact::Artifact;
use p4k_crds::release::{ArtifactRef, Release};
use p4k_crds::{Object, P4PipelineSpec, Source};
use p4k_plan::{HostAccess, Node, PipelineName};
use p4k_service::watch::Change;

use super::RETRY_DELAY;
use crate::engine::{ArtifactProblem, DesiredPipeline, Handle};

#[derive(Debug, Default)]
pub struct Releases {
    pub pipelines: BTreeMap<PipelineName, DesiredPipeline>,
    /// By ConfigMap name; absent if it cannot be read.
    pub releases: BTreeMap<String, Option<Release>>,
    /// When this node's Node was created, as a Unix time.
    pub node_created: i64,
}

/// A P4Pipeline as its owner wrote it, with no revision yet.
pub fn declared(object: &Object, host_access: &BTreeSet<String>) -> (PipelineName, DesiredPipeline) {
    let declared = p4k_plan::check_pipeline(object, HostAccess::Granted).ok().map(|mut spec| {
        // The pods that this spec selects are kept from starting, so a tenant's must not reach other namespaces.
        if !host_access.contains(&object.namespace) {
            spec.ports.retain(|port| port.namespace_selector.is_none());
        }
        P4PipelineSpec { source: Source::default(), ..spec }
    });

    let name = PipelineName::new(&object.namespace, &object.name);
    (name, DesiredPipeline { uid: object.uid.clone(), revision: None, declared })
}

pub fn released(map: ConfigMap) -> (String, Option<Release>) {
    let release =
        Release::from_config_map(&map).inspect_err(|error| tracing::warn!(%error, "ignoring a release"));
    (map.metadata.name.unwrap_or_default(), release.ok())
}

pub fn apply<K: Ord, V>(known: &mut BTreeMap<K, V>, change: Change<(K, V)>) {
    match change {
        Change::Listed(all) => *known = all.into_iter().collect(),
        Change::Applied((key, value)) => _ = known.insert(key, value),
        Change::Deleted((key, _)) => _ = known.remove(&key),
    }
}

impl Releases {
    /// A release counts only while its pipeline exists, so that deleting one needs no operator.
    pub fn desired(&self, node: &Node) -> BTreeMap<PipelineName, DesiredPipeline> {
        let mut pipelines = self.pipelines.clone();

        for pipeline in pipelines.values_mut() {
            let release =
                self.releases.get(&Release::config_map_name(&pipeline.uid)).and_then(Option::as_ref);
            pipeline.revision =
                release.map(|release| release.revision_for_node(&node.name, self.node_created).clone());
        }
        pipelines
    }
}

/// Gives the engine the artifact, or the reason why it has none. A failed download is tried again.
pub async fn fetch(maps: Api<ConfigMap>, reference: ArtifactRef, engine: Handle) {
    loop {
        let outcome = match download(&maps, &reference).await {
            Ok(bytes) => Artifact::from_bytes(&bytes)
                .map(Arc::new)
                .map_err(|error| ArtifactProblem::Unreadable(error.to_string())),
            Err(error) => {
                Err(ArtifactProblem::Unavailable(format!("cannot fetch the compiled program: {error}")))
            }
        };
        let is_final = !matches!(outcome, Err(ArtifactProblem::Unavailable(_)));

        let digest = reference.digest.clone();
        engine.send(|engine| {
            engine.world.artifacts.insert(digest, outcome);
            engine.request_pass();
        });

        if is_final {
            return;
        }
        tokio::time::sleep(RETRY_DELAY).await;
    }
}

async fn download(maps: &Api<ConfigMap>, reference: &ArtifactRef) -> anyhow::Result<Vec<u8>> {
    let mut parts = Vec::new();
    for name in reference.config_map_names() {
        parts.push(tokio::time::timeout(super::REQUEST_TIMEOUT, maps.get(&name)).await??);
    }
    Ok(reference.assemble(&parts)?)
}
