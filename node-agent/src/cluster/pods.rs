//! Keeps the engine's pods equal to the cluster's.

use k8s_openapi::api::core::v1 as api;
use p4k_plan::Pod;
use p4k_service::watch::Change;

use crate::engine::{KnownPod, World};

/// On a static pod's mirror, the UID that the kubelet gave to the real one.
const MIRROR_ANNOTATION: &str = "kubernetes.io/config.mirror";

#[derive(Debug)]
pub struct PodNews {
    namespace: String,
    uid: String,
    /// Absent for a pod that has no network of its own, or no longer.
    known: Option<KnownPod>,
}

impl PodNews {
    pub fn new(pod: &api::Pod, node: &str) -> Self {
        let uid = pod.metadata.uid.clone().unwrap_or_default();
        let mirrored = pod.metadata.annotations.as_ref().and_then(|all| all.get(MIRROR_ANNOTATION));
        let is_local = pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref()) == Some(node);
        let known = Pod::from_api(pod).map(|pod| KnownPod {
            pod,
            is_local,
            runtime_uid: mirrored.unwrap_or(&uid).clone(),
        });
        Self { namespace: pod.metadata.namespace.clone().unwrap_or_default(), uid, known }
    }
}

/// Returns whether a pipeline may be concerned.
pub fn apply(world: &mut World, change: Change<PodNews>) -> bool {
    match change {
        Change::Listed(all) => {
            world.pods.clear();
            all.into_iter().for_each(|news| _ = set(world, news));
            true
        }
        Change::Applied(news) => set(world, news),
        Change::Deleted(news) => set(world, PodNews { known: None, ..news }),
    }
}

fn set(world: &mut World, PodNews { namespace, uid, known }: PodNews) -> bool {
    let pods = world.pods.entry(namespace.clone()).or_default();
    let before = pods.remove(&uid);
    let (changed, is_local) = (before != known, before.iter().chain(&known).any(|known| known.is_local));
    pods.extend(known.map(|known| (uid, known)));
    if pods.is_empty() {
        world.pods.remove(&namespace);
    }
    changed && (world.has_pipeline_in(&namespace) || is_local && !world.pipelines.is_empty())
}
