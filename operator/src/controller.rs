//! The leader's loop: watches feed the index, and its effects go to the writer and the builder.

use std::time::{Duration, Instant};

use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use k8s_openapi::api::core::v1::{ConfigMap, Node};
use k8s_openapi::jiff::Timestamp;
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use p4k_crds::release::{RELEASE_SELECTOR, Release};
use p4k_crds::{Kind, NodeReport, P4NodeState};
use p4k_service::Lean;
use p4k_service::watch::{self, watch};

use crate::build::Builder;
use crate::index::{ConfigMapVersion, Effect, Index, Input, NodeFacts};
use crate::metrics::Metrics;
use crate::settings::Settings;
use crate::writer::Writer;

/// How many waiting inputs one pass takes in, so that a flood of them cannot keep effects from going out.
const MAX_INPUTS_PER_PASS: usize = 4096;
/// How long to sleep when the index has no deadline.
const IDLE_PAUSE: Duration = Duration::from_secs(3600);

/// Runs until it is dropped, which also stops its writes and compilations.
pub async fn run(client: Client, settings: Settings, metrics: Metrics) {
    let mut inputs = watches(&client, &settings.namespace);
    let mut index = Index::new(settings.policy());
    let mut writer = Writer::new(client.clone(), &settings.namespace, metrics.clone());
    let mut builder = Builder::new(client, &settings, metrics.clone());

    loop {
        let pause = match index.deadline() {
            Some(at) => Timestamp::now().duration_until(at).try_into().unwrap_or_default(),
            None => IDLE_PAUSE,
        };
        tokio::select! {
            Some(input) = inputs.next() => index.apply(input),
            input = builder.next() => index.apply(input),
            () = writer.drive() => {}
            () = tokio::time::sleep(pause) => {}
        }

        let waiting = std::iter::from_fn(|| inputs.next().now_or_never()?);
        for input in waiting.take(MAX_INPUTS_PER_PASS) {
            index.apply(input);
        }

        let started = Instant::now();
        let effects = tokio::task::block_in_place(|| index.reconcile(Timestamp::now()));
        metrics.reconcile_seconds.observe(started.elapsed().as_secs_f64());

        for effect in effects {
            match effect {
                Effect::Write(write) => writer.push(write),
                Effect::Build(request) => builder.build(*request),
                Effect::Load(pipeline, artifact) => builder.load(pipeline, artifact),
                Effect::CancelBuild(pipeline) => builder.cancel(&pipeline),
            }
        }

        for (kind, state, count) in index.resource_counts() {
            metrics.resources.get_or_create(&[("kind", kind.name()), ("condition", state.name())]).set(count);
        }
    }
}

fn watches(client: &Client, namespace: &str) -> stream::SelectAll<BoxStream<'static, Input>> {
    let nodes = watch(Api::all(client.clone()), Config::default(), |node: Node| NodeFacts::from_api(&node));
    let reports = watch(Api::all(client.clone()), Config::default(), read_report);
    let config_maps = watch(Api::all(client.clone()), Config::default(), read_version);

    let own_config_maps = Api::namespaced(client.clone(), namespace);
    let releases = watch(own_config_maps, Config::default().labels(RELEASE_SELECTOR), read_release);

    let objects = Kind::ALL
        .iter()
        .map(|&kind| watch::objects(client, kind).map(move |change| Input::Objects(kind, change)).boxed());

    stream::select_all(objects.chain([
        nodes.map(Input::Nodes).boxed(),
        reports.map(Input::Reports).boxed(),
        config_maps.map(Input::ConfigMaps).boxed(),
        releases.map(Input::Releases).boxed(),
    ]))
}

fn read_report(state: P4NodeState) -> (String, NodeReport) {
    (state.name_any(), state.status.unwrap_or_default())
}

/// Any ConfigMap of the cluster may hold a program, so only their metadata is watched.
fn read_version(Lean(map): Lean<PartialObjectMeta<ConfigMap>>) -> ConfigMapVersion {
    ConfigMapVersion {
        namespace: map.namespace().unwrap_or_default(),
        name: map.name_any(),
        version: map.resource_version().unwrap_or_default(),
    }
}

fn read_release(map: ConfigMap) -> (String, Option<Box<Release>>) {
    let release = Release::from_config_map(&map).inspect_err(|error| tracing::warn!(%error, "replacing it"));
    (map.name_any(), release.ok().map(Box::new))
}
