//! Watches the cluster, and tells the engine what changes.

use std::collections::{BTreeMap, BTreeSet};

use futures::StreamExt;
use futures::stream::{BoxStream, select_all};
use k8s_openapi::api::core::v1::{self as api, ConfigMap};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use p4k_crds::release::{RELEASE_SELECTOR, Release};
use p4k_crds::{Kind, Object};
use p4k_plan::{Collection, Node, PipelineName};
use p4k_service::Lean;
use p4k_service::watch::{self, Change};
use tokio::sync::watch::Sender;
use tokio::task::AbortHandle;

use super::Options;
use super::collections::{Collections, NetworkFeeds};
use super::namespaces::{self, NamespaceUpdate};
use super::pods::{self, PodUpdate};
use super::releases::{self, Releases};
use super::reporter::NodeIdentity;
use crate::engine::{DesiredPipeline, Engine, Handle};

/// A page of a list is held whole in memory, so the pages of pods are small.
const PODS_PER_PAGE: u32 = 100;

enum WatchEvent {
    Node(Change<(Node, Option<NodeIdentity>)>),
    Pipelines(Change<(PipelineName, DesiredPipeline)>),
    Releases(Change<(String, Option<Release>)>),
    Objects(Kind, Change<Object>),
    Pods(Change<PodUpdate>),
    Namespaces(Change<NamespaceUpdate>),
}

impl WatchEvent {
    /// The p4k objects that it adds or changes.
    fn objects(&self) -> &[Object] {
        match self {
            Self::Objects(_, Change::Listed(all)) => all,
            Self::Objects(_, Change::Applied(object)) => std::slice::from_ref(object),
            _ => &[],
        }
    }
}

struct Feed {
    engine: Handle,
    config_maps: Api<ConfigMap>,
    node: Option<Node>,
    releases: Releases,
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
    let mut collections = Collections::new(client.clone(), engine.clone(), network);
    let mut asked = engine.call(|engine| engine.restored_collections().clone()).await.unwrap_or_default();
    asked.extend(is_pod_network.then_some(Collection::Nodes));

    let config_maps = Api::namespaced(client.clone(), &options.namespace);
    let watches = watches(&client, &config_maps, options);

    // The first thing that a watch yields is the whole list. The world is complete once every watch has.
    let mut unlisted: BTreeSet<_> = (0..watches.len()).collect();
    let numbered =
        watches.into_iter().enumerate().map(|(index, watch)| watch.map(move |event| (index, event)));
    let mut events = select_all(numbered);

    let mut feed =
        Feed { engine, config_maps, node: None, releases: Releases::default(), fetches: BTreeMap::new() };
    let mut is_complete = false;
    while let Some((watch, event)) = events.next().await {
        asked.extend(event.objects().iter().flat_map(Collection::asked_by));
        while let Some(collection) = asked.pop_first() {
            collections.follow(collection).await;
        }

        feed.handle(event, &identity);
        unlisted.remove(&watch);

        if !is_complete && unlisted.is_empty() && feed.node.is_some() {
            tracing::info!("read the cluster's resources");
            is_complete = true;
            collections.publish_health_checks();
            feed.update(|engine| !std::mem::replace(&mut engine.world.is_complete, true));
        }
    }
}

fn watches(
    client: &Client,
    config_maps: &Api<ConfigMap>,
    options: Options,
) -> Vec<BoxStream<'static, WatchEvent>> {
    let host_access = options.host_access();
    let Options { node_name: node, namespace: own_namespace, .. } = options;

    let this_node = Config::default().fields(&format!("metadata.name={node}"));
    let all_pods = Config::default().page_size(PODS_PER_PAGE);
    let released = Config::default().labels(RELEASE_SELECTOR);

    // Each object is reduced to what the engine needs as soon as it is read.
    let slim_node = |node: api::Node| (Node::from_api(&node), NodeIdentity::of(&node));
    let slim_pod = move |Lean(pod): Lean<api::Pod>| PodUpdate::new(&pod, &node, &own_namespace);
    let slim_namespace = |Lean(namespace): Lean<api::Namespace>| NamespaceUpdate::new(&namespace);

    let of_kind = |&kind: &Kind| {
        let host_access = host_access.clone();
        let to_event = move |change: Change<watch::Watched>| match kind {
            Kind::P4Pipeline => {
                WatchEvent::Pipelines(change.map(|watched| releases::declared(&watched.object, &host_access)))
            }
            _ => WatchEvent::Objects(kind, change.map(|watched| watched.object)),
        };
        watch::objects(client, kind).map(to_event).boxed()
    };

    let others = [
        watch::watch(Api::all(client.clone()), this_node, slim_node).map(WatchEvent::Node).boxed(),
        watch::watch(Api::all(client.clone()), all_pods, slim_pod).map(WatchEvent::Pods).boxed(),
        watch::watch(Api::all(client.clone()), Config::default(), slim_namespace)
            .map(WatchEvent::Namespaces)
            .boxed(),
        watch::watch(config_maps.clone(), released, releases::released).map(WatchEvent::Releases).boxed(),
    ];

    Kind::ALL.iter().map(of_kind).chain(others).collect()
}

impl Feed {
    fn handle(&mut self, event: WatchEvent, identity: &Sender<Option<NodeIdentity>>) {
        match event {
            WatchEvent::Pods(change) => self.update(|engine| pods::apply(engine, change)),
            WatchEvent::Namespaces(change) => {
                self.update(|engine| namespaces::apply(&mut engine.world, change))
            }
            WatchEvent::Objects(kind, change) => {
                self.update(move |engine| apply_objects(engine, kind, change))
            }
            WatchEvent::Pipelines(change) => {
                releases::apply(&mut self.releases.pipelines, change);
                self.send_pipelines();
            }
            WatchEvent::Releases(change) => {
                releases::apply(&mut self.releases.releases, change);
                self.send_pipelines();
            }
            WatchEvent::Node(change) => {
                let found = match change {
                    Change::Listed(mut nodes) => nodes.pop(),
                    Change::Applied(node) => Some(node),
                    Change::Deleted(_) => None,
                };
                let (node, current) = found.unzip();
                identity.send_if_modified(|known| std::mem::replace(known, current.flatten()) != *known);

                // If its Node is deleted, the machine keeps forwarding as it did.
                self.node = node.or(self.node.take());
                self.send_pipelines();
            }
        }
    }

    /// Gives the engine the node and its pipelines, and fetches the artifacts that those need.
    fn send_pipelines(&mut self) {
        let Some(node) = self.node.clone() else { return };
        let pipelines = self.releases.desired(&node);

        let revisions = pipelines.values().filter_map(|desired| desired.revision.as_ref());
        let here = revisions.filter(|revision| node.is_selected_by(revision.spec.node_selector.as_ref()));
        let needed: BTreeMap<_, _> =
            here.map(|revision| (revision.artifact.digest.clone(), revision.artifact.clone())).collect();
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

/// Returns whether a pipeline is affected.
fn apply_objects(engine: &mut Engine, kind: Kind, change: Change<Object>) -> bool {
    let catalog = &mut engine.world.catalog;
    match change {
        Change::Listed(all) => !catalog.replace(kind, all).is_empty(),
        Change::Applied(object) => !catalog.apply(object).is_empty(),
        Change::Deleted(object) => catalog.remove(kind, &object.namespace, &object.name).is_some(),
    }
}
