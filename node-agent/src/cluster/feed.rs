//! Watches the cluster, and tells the engine what changes.
//!
//! An agent reads and holds only what its node needs, so that its cost does not grow with the cluster:
//!
//! | What | Which | Module |
//! | --- | --- | --- |
//! | Pipelines, releases and namespaces | All | `releases`, `namespaces` |
//! | Entries and other objects | Those of the pipelines that select this node | `objects` |
//! | Pods | This node's, and the others that those objects repeat an item for | `pods` |
//! | Nodes, Services and NetworkPolicies | All, once one of those objects asks | `collections` |
//!
//! The engine hears of a thing only after all that it depends on: first pods, then the object that selects them,
//! then that object's pipeline. So nothing is ever planned against a part of its input.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::{BoxStream, SelectAll, select_all};
use k8s_openapi::api::core::v1::{self as api, ConfigMap};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use p4k_crds::release::{RELEASE_SELECTOR, Release};
use p4k_crds::{Kind, Object};
use p4k_plan::{Collection, HostAccess, Node, PipelineName, PodScope};
use p4k_service::watch::{self, Change};
use tokio::sync::watch::Sender;
use tokio::task::AbortHandle;
use tokio::time::{Instant, interval_at};

use super::collections::{Collections, NetworkFeeds};
use super::objects::{self, ObjectWatches, Sighting};
use super::pods::PodWatches;
use super::releases::{self, Releases};
use super::reporter::NodeIdentity;
use super::{Options, namespaces};
use crate::engine::{DesiredPipeline, Engine, Handle};

/// How often the agent lets go of the pods that nothing asks for any more, and of objects that have no pipeline.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// A change to what decides which pipelines this node runs.
#[allow(clippy::large_enum_variant, reason = "each is handled as it comes, and none is stored")]
enum PipelineEvent {
    Node(Change<(Node, Option<NodeIdentity>)>),
    Pipelines(Change<(PipelineName, DesiredPipeline)>),
    Releases(Change<(String, Option<Release>)>),
}

struct Feed {
    engine: Handle,
    config_maps: Api<ConfigMap>,
    host_access: BTreeSet<String>,
    /// Is told which Node the report is about.
    identity: Sender<Option<NodeIdentity>>,
    node: Option<Node>,
    releases: Releases,
    /// The pipelines that select this node.
    here: BTreeSet<PipelineName>,
    objects: ObjectWatches,
    pods: PodWatches,
    collections: Collections,
    /// By digest, for as long as the engine needs the artifact.
    fetches: BTreeMap<String, AbortHandle>,
}

/// `identity` is told which Node the report is about.
pub async fn run(
    client: Client,
    options: Options,
    engine: Handle,
    identity: Sender<Option<NodeIdentity>>,
    network: Option<NetworkFeeds>,
) {
    let is_pod_network = network.is_some();
    let mut feed = Feed {
        config_maps: Api::namespaced(client.clone(), &options.namespace),
        host_access: options.host_access(),
        identity,
        node: None,
        releases: Releases::default(),
        here: BTreeSet::new(),
        objects: ObjectWatches::new(client.clone()),
        pods: PodWatches::new(client.clone(), &options, engine.clone()),
        collections: Collections::new(client.clone(), engine.clone(), network),
        fetches: BTreeMap::new(),
        engine: engine.clone(),
    };

    // These have tasks of their own, so that no long list holds up a new pod.
    let (_namespaces, ()) =
        tokio::join!(namespaces::follow(client.clone(), engine), feed.pods.follow_local());
    if is_pod_network {
        feed.collections.follow(Collection::Nodes).await;
    }

    let mut events = feed.list_pipelines(&client, &options.node_name).await;
    feed.send_pipelines().await;
    // What was in effect before a restart may ask for more than the latest versions do.
    let in_use = feed.objects_in_use().await;
    feed.follow_asked(&in_use).await;

    tracing::info!("read the cluster's resources");
    feed.collections.publish_health_checks();
    feed.update(|engine| !std::mem::replace(&mut engine.world.is_complete, true));

    let mut sweeps = interval_at(Instant::now() + SWEEP_INTERVAL, SWEEP_INTERVAL);
    sweeps.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            Some(event) = events.next() => {
                feed.record(event);
                feed.send_pipelines().await;
            }
            (kind, change) = feed.objects.next() => feed.send_objects(kind, change).await,
            _ = sweeps.tick() => feed.sweep().await,
        }
    }
}

impl Feed {
    /// Reads this node, the pipelines and their releases, and returns the changes that follow.
    async fn list_pipelines(
        &mut self,
        client: &Client,
        node: &str,
    ) -> SelectAll<BoxStream<'static, PipelineEvent>> {
        let this_node = Config::default().fields(&format!("metadata.name={node}"));
        let released = Config::default().labels(RELEASE_SELECTOR);

        // Each object is reduced to what the engine needs as soon as it is read.
        let slim_node = |node: api::Node| (Node::from_api(&node), NodeIdentity::of(&node));
        let host_access = self.host_access.clone();
        let slim_pipeline = move |watched: watch::Watched| releases::declared(&watched.object, &host_access);

        let mut watches = [
            watch::watch(Api::all(client.clone()), this_node, slim_node).map(PipelineEvent::Node).boxed(),
            watch::objects_as(client, Kind::P4Pipeline, slim_pipeline).map(PipelineEvent::Pipelines).boxed(),
            watch::watch(self.config_maps.clone(), released, releases::released)
                .map(PipelineEvent::Releases)
                .boxed(),
        ];

        // The first thing that a watch yields is the whole list.
        for list in join_all(watches.iter_mut().map(StreamExt::next)).await.into_iter().flatten() {
            self.record(list);
        }

        let mut events = select_all(watches);
        while self.node.is_none()
            && let Some(event) = events.next().await
        {
            self.record(event);
        }
        events
    }

    fn record(&mut self, event: PipelineEvent) {
        match event {
            PipelineEvent::Pipelines(change) => releases::apply(&mut self.releases.pipelines, change),
            PipelineEvent::Releases(change) => releases::apply(&mut self.releases.releases, change),
            PipelineEvent::Node(change) => {
                let found = match change {
                    Change::Listed(mut nodes) => nodes.pop(),
                    Change::Applied(node) => Some(node),
                    Change::Deleted(_) => None,
                };
                let (node, current) = found.unzip();
                let current = current.flatten();
                if let Some(identity) = &current {
                    self.releases.node_created = identity.created;
                }
                self.identity.send_if_modified(|known| std::mem::replace(known, current) != *known);

                // If its Node is deleted, the machine keeps forwarding as it did.
                self.node = node.or(self.node.take());
            }
        }
    }

    async fn send_objects(&mut self, kind: Kind, change: Change<Sighting>) {
        let sightings = match &change {
            Change::Listed(all) => all.as_slice(),
            Change::Applied(one) => std::slice::from_ref(one),
            Change::Deleted(_) => &[],
        };
        let is_here = |sighting: &&Sighting| self.here.contains(&sighting.pipeline);
        let here: Vec<_> = sightings.iter().filter(is_here).filter_map(|it| it.object.as_ref()).collect();

        self.follow_asked(&here).await;
        self.update(move |engine| objects::apply(&mut engine.world.catalog, kind, change));
    }

    /// Returns once the engine has been sent all that `objects` repeat their items for.
    async fn follow_asked(&mut self, objects: &[impl Borrow<Object>]) {
        let collections: BTreeSet<_> =
            objects.iter().flat_map(|it| Collection::asked_by(it.borrow())).collect();
        for collection in collections {
            self.collections.follow(collection).await;
        }

        self.pods.follow_also(self.pod_scopes(objects)).await;
    }

    fn pod_scopes(&self, objects: &[impl Borrow<Object>]) -> BTreeSet<PodScope> {
        let scopes = |object: &Object| {
            let is_granted = self.host_access.contains(&object.namespace);
            PodScope::asked_by(object, if is_granted { HostAccess::Granted } else { HostAccess::Denied })
        };

        objects.iter().flat_map(|object| scopes(object.borrow())).collect()
    }

    /// The objects of this node's pipelines: their latest versions, and those that are or may again be in effect.
    async fn objects_in_use(&mut self) -> Vec<Arc<Object>> {
        let here = self.here.clone();
        let gather = move |engine: &mut Engine| {
            let latest = here.iter().flat_map(|name| engine.world.catalog.objects(name).iter());
            let mut all: Vec<_> = latest.chain(engine.objects_in_use()).cloned().collect();

            all.sort_by_key(Arc::as_ptr);
            all.dedup_by_key(|object| Arc::as_ptr(object));
            all
        };

        self.engine.call(gather).await.unwrap_or_default()
    }

    async fn sweep(&mut self) {
        let in_use = self.objects_in_use().await;
        let scopes = self.pod_scopes(&in_use);
        self.pods.follow_only(scopes).await;

        let holds = self.engine.call(|engine| engine.world.catalog.pipelines().cloned().collect()).await;
        let orphans = self.objects.expire_orphans(&holds.unwrap_or_default());
        self.drop_objects(orphans);
    }

    fn drop_objects(&self, pipelines: BTreeSet<PipelineName>) {
        self.engine.send(move |engine| objects::remove_all(&mut engine.world.catalog, &pipelines));
    }

    /// Sends the engine the objects of the pipelines that have come to select this node, and what those ask for.
    async fn prepare_for(&mut self, arrivals: BTreeSet<PipelineName>) {
        for (kind, list) in self.objects.list_missing().await {
            self.send_objects(kind, list).await;
        }

        // An object that came before its pipeline is with the engine already, but has not been asked what it needs.
        if !arrivals.is_empty() {
            let gather = move |engine: &mut Engine| {
                Vec::from_iter(
                    arrivals.iter().flat_map(|name| engine.world.catalog.objects(name).iter()).cloned(),
                )
            };
            let early = self.engine.call(gather).await.unwrap_or_default();
            self.follow_asked(&early).await;
        }
    }

    /// Gives the engine the node and its pipelines, and fetches the artifacts that those need.
    async fn send_pipelines(&mut self) {
        let Some(node) = self.node.clone() else { return };
        let pipelines = self.releases.desired(&node);

        let (here, elsewhere): (BTreeSet<_>, _) =
            pipelines.keys().cloned().partition(|name| pipelines[name].is_for(&node));
        let arrivals = &here - &self.here;
        let departures = self.objects.set_pipelines(here.clone(), elsewhere);
        self.here = here;
        self.prepare_for(arrivals).await;

        let revisions = pipelines.values().filter_map(|desired| desired.revision.as_ref());
        let selected = revisions.filter(|revision| node.is_selected_by(revision.spec.node_selector.as_ref()));
        let needed: BTreeMap<_, _> =
            selected.map(|revision| (revision.artifact.digest.clone(), revision.artifact.clone())).collect();
        for (_, fetch) in self.fetches.extract_if(.., |digest, _| !needed.contains_key(digest)) {
            fetch.abort();
        }

        let digests: BTreeSet<_> = needed.keys().cloned().collect();
        self.update(move |engine| {
            let world = &mut engine.world;
            world.artifacts.retain(|digest, _| digests.contains(digest));

            let changed = world.node != node || world.pipelines != pipelines;
            world.node = node;
            world.pipelines = pipelines;
            changed
        });
        self.drop_objects(departures);

        for (digest, reference) in needed {
            let fetch = || releases::fetch(self.config_maps.clone(), reference, self.engine.clone());
            self.fetches.entry(digest).or_insert_with(|| tokio::spawn(fetch()).abort_handle());
        }
    }

    /// `change` returns whether it calls for a pass.
    fn update(&self, change: impl FnOnce(&mut Engine) -> bool + Send + 'static) {
        self.engine.send(|engine| {
            if change(engine) {
                engine.request_pass();
            }
        });
    }
}
