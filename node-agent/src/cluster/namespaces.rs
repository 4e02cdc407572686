//! Keeps the labels of the engine's namespaces, and their copies on its pods, equal to the cluster's.

use std::sync::Arc;

use k8s_openapi::api::core::v1 as api;
use p4k_crds::Labels;
use p4k_service::watch::Change;

use crate::engine::World;

/// A namespace's name and labels.
pub type NamespaceNews = (String, Labels);

pub fn news(namespace: &api::Namespace) -> NamespaceNews {
    (namespace.metadata.name.clone().unwrap_or_default(), p4k_plan::namespace_labels(namespace))
}

/// Returns whether a pod's labels have changed. A deleted namespace's pods keep theirs until they go.
pub fn apply(world: &mut World, change: Change<NamespaceNews>) -> bool {
    match change {
        Change::Listed(all) => {
            world.namespaces.clear();
            all.into_iter().for_each(|news| _ = set(world, news));
            true
        }
        Change::Applied(news) => set(world, news),
        Change::Deleted((name, _)) => {
            world.namespaces.remove(&name);
            false
        }
    }
}

fn set(world: &mut World, (name, labels): NamespaceNews) -> bool {
    let labels = Arc::new(labels);
    if world.namespaces.insert(name.clone(), labels.clone()).as_ref() == Some(&labels) {
        return false;
    }

    let Some(pods) = world.pods.get_mut(&name) else { return false };
    for known in pods.values_mut() {
        known.pod.namespace_labels = Some(labels.clone());
    }
    true
}
