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

use super::RETRY;
use crate::engine::{ArtifactProblem, Handle, Wanted};

#[derive(Debug, Default)]
pub struct Releases {
    pub pipelines: BTreeMap<PipelineName, Wanted>,
    /// By ConfigMap name; absent if it cannot be read.
    pub releases: BTreeMap<String, Option<Release>>,
}

/// A declared spec holds the pods that it selects, so a tenant's must not select other namespaces.
pub fn declared(object: &Object, host_access: &BTreeSet<String>) -> (PipelineName, Wanted) {
    let spec = p4k_plan::check_pipeline(object, HostAccess::Granted).ok().map(|mut spec| {
        spec.ports
            .retain(|port| port.namespace_selector.is_none() || host_access.contains(&object.namespace));
        spec
    });

    let declared = spec.map(|spec| P4PipelineSpec { source: Source::default(), ..spec });
    (
        PipelineName::new(&object.namespace, &object.name),
        Wanted { uid: object.uid.clone(), revision: None, declared },
    )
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
    pub fn wanted(&self, node: &Node) -> BTreeMap<PipelineName, Wanted> {
        let join = |(name, wanted): (&PipelineName, &Wanted)| {
            let release = self.releases.get(&Release::config_map_name(&wanted.uid)).and_then(Option::as_ref);
            let revision = release.map(|release| release.revision_for(&node.name).clone());
            (name.clone(), Wanted { revision, ..wanted.clone() })
        };
        self.pipelines.iter().map(join).collect()
    }
}

/// Gives the engine the artifact, or why it is not to be had, and tries again if that may pass.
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
        let (digest, is_final) =
            (reference.digest.clone(), !matches!(outcome, Err(ArtifactProblem::Unavailable(_))));
        engine.send(|engine| {
            engine.world.artifacts.insert(digest, outcome);
            engine.touch();
        });
        if is_final {
            return;
        }
        tokio::time::sleep(RETRY).await;
    }
}

async fn download(maps: &Api<ConfigMap>, reference: &ArtifactRef) -> anyhow::Result<Vec<u8>> {
    let mut parts = Vec::new();
    for name in reference.config_map_names() {
        parts.push(tokio::time::timeout(super::REQUEST_TIMEOUT, maps.get(&name)).await??);
    }
    Ok(reference.assemble(&parts)?)
}
