//! Keeps the labels of the engine's namespaces, and their copies on its pods, equal to the cluster's.

use std::sync::Arc;

use k8s_openapi::api::core::v1 as api;
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use p4k_crds::Labels;
use p4k_service::Lean;
use p4k_service::watch::{Change, watch};

use super::forward::Forwarder;
use crate::engine::{Handle, World};

struct NamespaceUpdate {
    name: String,
    labels: Labels,
}

impl NamespaceUpdate {
    fn new(namespace: &api::Namespace) -> Self {
        Self {
            name: namespace.metadata.name.clone().unwrap_or_default(),
            labels: p4k_plan::namespace_labels(namespace),
        }
    }
}

/// Returns once the engine has been sent every namespace.
pub async fn follow(client: Client, engine: Handle) -> Forwarder {
    let slim = |Lean(namespace): Lean<api::Namespace>| NamespaceUpdate::new(&namespace);
    let send = move |change| {
        engine.send(|engine| {
            if apply(&mut engine.world, change) {
                engine.request_pass();
            }
        });
    };

    Forwarder::start(watch(Api::all(client), Config::default(), slim), send).await
}

/// Returns whether a namespace's labels have changed. A deleted namespace's pods keep theirs until they go.
fn apply(world: &mut World, change: Change<NamespaceUpdate>) -> bool {
    match change {
        Change::Listed(all) => {
            world.cluster.namespaces.clear();
            for update in all {
                set(world, update);
            }
            true
        }
        Change::Applied(update) => set(world, update),
        Change::Deleted(update) => {
            world.cluster.namespaces.remove(&update.name);
            false
        }
    }
}

fn set(world: &mut World, update: NamespaceUpdate) -> bool {
    let labels = Arc::new(update.labels);
    let before = world.cluster.namespaces.insert(update.name.clone(), labels.clone());
    if before.as_ref() == Some(&labels) {
        return false;
    }

    for known in world.pods.get_mut(&update.name).into_iter().flat_map(|pods| pods.values_mut()) {
        known.pod.namespace_labels = Some(labels.clone());
    }
    true
}
