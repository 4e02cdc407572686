//! Keeps the engine's pods equal to this node's, and to those of other nodes that some object asks for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};

use futures::future::join_all;
use k8s_openapi::api::core::v1 as api;
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use p4k_plan::{Pod, PodScope};
use p4k_service::Lean;
use p4k_service::watch::{Change, watch};

use super::Options;
use super::forward::Forwarder;
use super::pod_sources::{PodSources, PodUpdate, WatchId};
use crate::engine::{Engine, Handle, KnownPod};

/// A page of a list is held whole in memory, so the pages of pods are small.
const PODS_PER_PAGE: u32 = 100;
/// On a static pod's mirror, the UID that the kubelet gave to the real one.
const MIRROR_ANNOTATION: &str = "kubernetes.io/config.mirror";
const LOCAL_WATCH: WatchId = WatchId(0);

pub struct PodWatches {
    source: Source,
    local: Option<Forwarder>,
    asked: BTreeSet<PodScope>,
    /// The watches of other nodes' pods, which together cover what is `asked`.
    remote: BTreeMap<PodScope, (WatchId, Forwarder)>,
    last_id: WatchId,
}

/// What every watch needs.
#[derive(Clone)]
struct Source {
    client: Client,
    node: String,
    own_namespace: String,
    engine: Handle,
    sources: Arc<Mutex<PodSources>>,
}

impl PodWatches {
    pub fn new(client: Client, options: &Options, engine: Handle) -> Self {
        let source = Source {
            client,
            node: options.node_name.clone(),
            own_namespace: options.namespace.clone(),
            engine,
            sources: Arc::default(),
        };

        Self { source, local: None, asked: BTreeSet::new(), remote: BTreeMap::new(), last_id: LOCAL_WATCH }
    }

    /// Returns once the engine has been sent this node's pods.
    pub async fn follow_local(&mut self) {
        let here = Config::default().fields(&format!("spec.nodeName={}", self.source.node));

        self.local = Some(self.source.follow(LOCAL_WATCH, None, here).await);
    }

    /// Returns once the engine has been sent the pods of `scopes`.
    pub async fn follow_also(&mut self, scopes: BTreeSet<PodScope>) {
        if !scopes.is_subset(&self.asked) {
            self.follow_only(&scopes | &self.asked).await;
        }
    }

    /// Like [`Self::follow_also`], and then lets go of other nodes' pods outside `scopes`.
    pub async fn follow_only(&mut self, scopes: BTreeSet<PodScope>) {
        let wanted = PodScope::fewest(&scopes);
        self.asked = scopes;

        let source = &self.source;
        let elsewhere = Config::default().fields(&format!("spec.nodeName!={}", source.node));
        let mut starts = Vec::new();
        for scope in wanted.iter().filter(|scope| !self.remote.contains_key(scope)) {
            tracing::info!(%scope, "watching other nodes' pods");
            self.last_id.0 += 1;

            let id = self.last_id;
            let config = elsewhere.clone().labels(&scope.labels);
            starts.push(async move {
                (scope.clone(), (id, source.follow(id, scope.namespace.as_deref(), config).await))
            });
        }
        self.remote.extend(join_all(starts).await);

        // A pod that passes from an old watch to a new one is never absent, since the new ones have listed.
        let unwanted: Vec<_> = self.remote.extract_if(.., |scope, _| !wanted.contains(scope)).collect();
        for (scope, (id, forwarder)) in unwanted {
            tracing::info!(%scope, "no longer watching other nodes' pods");
            forwarder.stop().await;
            source.send(id, Change::Listed(Vec::new()));
        }
    }
}

impl Source {
    async fn follow(&self, id: WatchId, namespace: Option<&str>, config: Config) -> Forwarder {
        let api = match namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        };

        let reader = self.clone();
        let changes = watch(api, config.page_size(PODS_PER_PAGE), move |Lean(pod)| reader.read(&pod));
        let sender = self.clone();
        Forwarder::start(changes, move |change| sender.send(id, change)).await
    }

    fn read(&self, pod: &api::Pod) -> PodUpdate {
        let metadata = &pod.metadata;
        let uid = metadata.uid.clone().unwrap_or_default();
        let mirrored = metadata.annotations.as_ref().and_then(|all| all.get(MIRROR_ANNOTATION));
        let is_local = pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref()) == Some(&self.node);

        let known = Pod::from_api(pod).map(|pod| KnownPod {
            pod: Pod { is_p4k: p4k_cni::is_own_pod(&self.own_namespace, &pod.namespace, &pod.name), ..pod },
            is_local,
            runtime_uid: mirrored.unwrap_or(&uid).clone(),
        });
        let version = metadata.resource_version.as_ref().and_then(|version| version.parse().ok());

        PodUpdate {
            namespace: metadata.namespace.clone().unwrap_or_default(),
            uid,
            version: version.unwrap_or_default(),
            known,
        }
    }

    fn send(&self, id: WatchId, change: Change<PodUpdate>) {
        // The lock is held while sending, so that the engine gets the updates in the order of their merging.
        let mut sources = self.sources.lock().unwrap_or_else(PoisonError::into_inner);
        let updates = sources.merge(id, change);

        self.engine.send(|engine| {
            for update in updates {
                if set(engine, update) {
                    engine.request_pass();
                }
            }
        });
    }
}

/// Returns whether a pipeline may be affected.
fn set(engine: &mut Engine, update: PodUpdate) -> bool {
    let PodUpdate { namespace, uid, mut known, .. } = update;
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
