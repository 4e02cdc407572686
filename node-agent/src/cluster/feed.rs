//! Watches the cluster, and tells the engine what changes.

use std::collections::{BTreeMap, BTreeSet};

use futures::StreamExt;
use futures::stream::{BoxStream, select_all};
use k8s_openapi::api::core::v1::{self as api, ConfigMap};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use p4k_crds::release::{RELEASE_SELECTOR, Release};
use p4k_crds::{Kind, Object};
use p4k_plan::{Node, PipelineName};
use p4k_service::Lean;
use p4k_service::watch::{self, Change};
use tokio::sync::watch::Sender;
use tokio::task::AbortHandle;

use super::Options;
use super::namespaces::{self, NamespaceNews};
use super::pods::{self, PodNews};
use super::releases::{self, Releases};
use super::reporter::Subject;
use crate::engine::{Engine, Handle, Wanted};

/// A page is held whole while it is read.
const PODS_PER_PAGE: u32 = 100;

enum News {
    Node(Change<(Node, Option<Subject>)>),
    Pipelines(Change<(PipelineName, Wanted)>),
    Releases(Change<(String, Option<Release>)>),
    Objects(Kind, Change<Object>),
    Pods(Change<PodNews>),
    Namespaces(Change<NamespaceNews>),
}

struct Feed {
    engine: Handle,
    config_maps: Api<ConfigMap>,
    node: Option<Node>,
    releases: Releases,
    /// By digest, for as long as the engine needs the artifact.
    fetches: BTreeMap<String, AbortHandle>,
}

/// `subject` is told which Node the report is about.
pub async fn run(client: Client, options: Options, engine: Handle, subject: Sender<Option<Subject>>) {
    let config_maps = Api::namespaced(client.clone(), &options.namespace);
    let watches = watches(&client, &config_maps, options);
    // The first thing that a watch yields is the whole list.
    let mut unlisted: BTreeSet<_> = (0..watches.len()).collect();
    let mut news = select_all(
        watches.into_iter().enumerate().map(|(index, watch)| watch.map(move |news| (index, news))),
    );
    let mut feed =
        Feed { engine, config_maps, node: None, releases: Releases::default(), fetches: BTreeMap::new() };
    let mut is_complete = false;
    while let Some((watch, news)) = news.next().await {
        feed.take(news, &subject);
        unlisted.remove(&watch);
        if !is_complete && unlisted.is_empty() && feed.node.is_some() {
            tracing::info!("read the cluster's resources");
            is_complete = true;
            feed.update(|engine| !std::mem::replace(&mut engine.world.is_complete, true));
        }
    }
}

fn watches(client: &Client, config_maps: &Api<ConfigMap>, options: Options) -> Vec<BoxStream<'static, News>> {
    let host_access = options.host_access();
    let Options { node_name: node, namespace: own_namespace, .. } = options;

    let this_node = Config::default().fields(&format!("metadata.name={node}"));
    let slim_node = |node: api::Node| (Node::from_api(&node), Subject::of(&node));
    let slim_pod = move |Lean(pod): Lean<api::Pod>| PodNews::new(&pod, &node, &own_namespace);
    let slim_namespace = |Lean(namespace): Lean<api::Namespace>| namespaces::news(&namespace);
    let all_pods = Config::default().page_size(PODS_PER_PAGE);
    let released = Config::default().labels(RELEASE_SELECTOR);
    let of_kind = |&kind: &Kind| {
        let host_access = host_access.clone();
        let news = move |change: Change<watch::Watched>| match kind {
            Kind::P4Pipeline => {
                News::Pipelines(change.map(|watched| releases::declared(&watched.object, &host_access)))
            }
            _ => News::Objects(kind, change.map(|watched| watched.object)),
        };
        watch::objects(client, kind).map(news).boxed()
    };
    let others = [
        watch::watch(Api::all(client.clone()), this_node, slim_node).map(News::Node).boxed(),
        watch::watch(Api::all(client.clone()), all_pods, slim_pod).map(News::Pods).boxed(),
        watch::watch(Api::all(client.clone()), Config::default(), slim_namespace)
            .map(News::Namespaces)
            .boxed(),
        watch::watch(config_maps.clone(), released, releases::released).map(News::Releases).boxed(),
    ];
    Kind::ALL.iter().map(of_kind).chain(others).collect()
}

impl Feed {
    fn take(&mut self, news: News, subject: &Sender<Option<Subject>>) {
        match news {
            News::Pods(change) => return self.update(|engine| pods::apply(engine, change)),
            News::Namespaces(change) => {
                return self.update(|engine| namespaces::apply(&mut engine.world, change));
            }
            News::Objects(kind, change) => {
                return self.update(move |engine| apply_objects(engine, kind, change));
            }
            News::Pipelines(change) => releases::apply(&mut self.releases.pipelines, change),
            News::Releases(change) => releases::apply(&mut self.releases.releases, change),
            News::Node(change) => {
                let found = match change {
                    Change::Listed(mut nodes) => nodes.pop(),
                    Change::Applied(node) => Some(node),
                    Change::Deleted(_) => None,
                };
                // Without its Node, the machine keeps forwarding as it did.
                let (node, current) = found.map_or((None, None), |(node, current)| (Some(node), current));
                subject.send_if_modified(|known| std::mem::replace(known, current) != *known);
                self.node = node.or(self.node.take());
            }
        }
        self.send_pipelines();
    }

    fn send_pipelines(&mut self) {
        let Some(node) = self.node.clone() else { return };
        let pipelines = self.releases.wanted(&node);
        let revisions = pipelines.values().filter_map(|wanted| wanted.revision.as_ref());
        let here = revisions.filter(|revision| node.is_selected_by(revision.spec.node_selector.as_ref()));
        let needed: BTreeMap<_, _> =
            here.map(|revision| (revision.artifact.digest.clone(), revision.artifact.clone())).collect();
        self.fetches
            .extract_if(.., |digest, _| !needed.contains_key(digest))
            .for_each(|(_, fetch)| fetch.abort());
        let digests: BTreeSet<_> = needed.keys().cloned().collect();
        self.update(move |engine| {
            let world = &mut engine.world;
            world.artifacts.retain(|digest, _| digests.contains(digest));
            let changed = (&world.node, &world.pipelines) != (&node, &pipelines);
            (world.node, world.pipelines) = (node, pipelines);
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
                engine.touch();
            }
        });
    }
}

fn apply_objects(engine: &mut Engine, kind: Kind, change: Change<Object>) -> bool {
    let catalog = &mut engine.world.catalog;
    match change {
        Change::Listed(all) => !catalog.replace(kind, all).is_empty(),
        Change::Applied(object) => !catalog.apply(object).is_empty(),
        Change::Deleted(object) => catalog.remove(kind, &object.namespace, &object.name).is_some(),
    }
}
