//! Keeps the engine's pods equal to the cluster's.

use k8s_openapi::api::core::v1 as api;
use p4k_plan::Pod;
use p4k_service::watch::Change;

use crate::engine::{Engine, KnownPod};

/// On a static pod's mirror, the UID that the kubelet gave to the real one.
const MIRROR_ANNOTATION: &str = "kubernetes.io/config.mirror";

#[derive(Debug)]
pub struct PodUpdate {
    namespace: String,
    uid: String,
    /// Absent for a pod that has no network of its own, or has been deleted.
    known: Option<KnownPod>,
}

impl PodUpdate {
    pub fn new(pod: &api::Pod, node: &str, own_namespace: &str) -> Self {
        let uid = pod.metadata.uid.clone().unwrap_or_default();
        let mirrored = pod.metadata.annotations.as_ref().and_then(|all| all.get(MIRROR_ANNOTATION));
        let is_local = pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref()) == Some(node);

        let known = Pod::from_api(pod).map(|pod| KnownPod {
            pod: Pod { is_p4k: p4k_cni::is_own_pod(own_namespace, &pod.namespace, &pod.name), ..pod },
            is_local,
            runtime_uid: mirrored.unwrap_or(&uid).clone(),
        });
        Self { namespace: pod.metadata.namespace.clone().unwrap_or_default(), uid, known }
    }
}

/// Returns whether a pipeline may be affected.
pub fn apply(engine: &mut Engine, change: Change<PodUpdate>) -> bool {
    match change {
        Change::Listed(all) => {
            engine.world.pods.clear();
            for update in all {
                set(engine, update);
            }
            true
        }
        Change::Applied(update) => set(engine, update),
        Change::Deleted(update) => set(engine, PodUpdate { known: None, ..update }),
    }
}

fn set(engine: &mut Engine, update: PodUpdate) -> bool {
    let PodUpdate { namespace, uid, mut known } = update;
    let follows_every_pod = engine.follows_every_pod();
    let world = &mut engine.world;
    if let Some(known) = &mut known {
        known.pod.namespace_labels = world.cluster.namespaces.get(&namespace).cloned();
    }

    let pods = world.pods.entry(namespace.clone()).or_default();
    let before = pods.remove(&uid);
    let changed = before != known;
    let is_local = before.iter().chain(&known).any(|known| known.is_local);

    pods.extend(known.map(|known| (uid, known)));
    if pods.is_empty() {
        world.pods.remove(&namespace);
    }

    // Any local pod may be a platform pipeline's, or hold an address by which another pod was located.
    let may_matter =
        follows_every_pod || world.has_pipeline_in(&namespace) || (is_local && !world.pipelines.is_empty());
    changed && may_matter
}
