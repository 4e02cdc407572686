//! Sends writes to the API server: a few at a time, in order for each target, and only the newest of those waiting.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use futures::FutureExt;
use k8s_openapi::api::core::v1::{ConfigMap, Event, EventSource, ObjectReference};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::core::{ObjectMeta, Request};
use kube::{Api, Client, Resource};
use p4k_crds::API_VERSION;
use p4k_crds::release::Release;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::index::{Subject, Write};
use crate::metrics::Metrics;
use crate::settings::Settings;
use crate::taint;

const MANAGER: &str = "p4k-operator";
const CONCURRENCY: usize = 8;
const REQUEST_TIME: Duration = Duration::from_secs(30);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const SLOWEST_RETRY: Duration = Duration::from_secs(8);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Target {
    Status(String),
    Event(String),
    ConfigMap(String),
    Node(String),
}

pub struct Writer {
    sender: Sender,
    waiting: HashMap<Target, Write>,
    /// The targets of `waiting` that are not `busy`.
    queue: VecDeque<Target>,
    busy: HashSet<Target>,
    /// How long a write waits if it fails. It grows while all writes do.
    pause: Duration,
    /// A task that fails gives back its write if that is to be tried again.
    running: JoinSet<(Target, Result<(), Option<Write>>)>,
    /// Writes that have failed wait here, still `busy`, and leave their places to others.
    resting: JoinSet<(Target, Option<Write>)>,
}

#[derive(Clone)]
struct Sender {
    client: Client,
    config_maps: Api<ConfigMap>,
    metrics: Metrics,
}

impl Writer {
    pub fn new(client: Client, settings: &Settings, metrics: Metrics) -> Self {
        let config_maps = Api::namespaced(client.clone(), &settings.namespace);
        Self {
            sender: Sender { client, config_maps, metrics },
            waiting: HashMap::new(),
            queue: VecDeque::new(),
            busy: HashSet::new(),
            pause: FIRST_RETRY,
            running: JoinSet::new(),
            resting: JoinSet::new(),
        }
    }

    pub fn push(&mut self, write: Write) {
        let target = match &write {
            Write::Status(subject, _) => Target::Status(subject.uid.clone()),
            Write::Event { subject, .. } => Target::Event(subject.uid.clone()),
            Write::Release(release) => Target::ConfigMap(Release::config_map_name(&release.uid)),
            Write::DeleteConfigMap(name) => Target::ConfigMap(name.clone()),
            Write::RemoveTaint { node, .. } => Target::Node(node.clone()),
        };
        if self.waiting.insert(target.clone(), write).is_none() && !self.busy.contains(&target) {
            // Packets wait for a release and pods for a node, and only people for the rest.
            match target {
                Target::ConfigMap(_) | Target::Node(_) => self.queue.push_front(target),
                _ => self.queue.push_back(target),
            }
        }
    }

    /// Makes progress for as long as it is polled, and never returns. Cancelling it loses nothing.
    pub async fn drive(&mut self) {
        loop {
            while self.running.len() < CONCURRENCY
                && let Some(target) = self.queue.pop_front()
                && let Some(write) = self.waiting.remove(&target)
            {
                self.busy.insert(target.clone());
                let sender = self.sender.clone();
                self.running.spawn(async move { (target, sender.attempt(write).await) });
            }
            let (target, again) = tokio::select! {
                Some(Ok((target, outcome))) = self.running.join_next() => {
                    if let Err(again) = outcome {
                        self.resting.spawn(sleep(self.pause).map(|()| (target, again)));
                        self.pause = (self.pause * 2).min(SLOWEST_RETRY);
                        continue;
                    }
                    self.pause = FIRST_RETRY;
                    (target, None)
                }
                Some(Ok(rested)) = self.resting.join_next() => rested,
                else => return std::future::pending().await,
            };
            self.busy.remove(&target);
            if let Some(write) = self.waiting.remove(&target).or(again) {
                self.waiting.insert(target.clone(), write);
                self.queue.push_back(target);
            }
        }
    }
}

impl Sender {
    async fn attempt(&self, write: Write) -> Result<(), Option<Write>> {
        let target = match write {
            Write::Status(..) => "status",
            Write::Event { .. } => "event",
            Write::Release(_) | Write::DeleteConfigMap(_) => "configmap",
            Write::RemoveTaint { .. } => "node",
        };
        let error = match timeout(REQUEST_TIME, self.send(&write)).await {
            Ok(Ok(())) => None,
            Ok(Err(kube::Error::Api(status))) if is_moot(&write, &status) => None,
            Ok(Err(kube::Error::Api(status))) => Some(status.message),
            Ok(Err(error)) => Some(error.to_string()),
            Err(elapsed) => Some(elapsed.to_string()),
        };
        self.metrics
            .writes
            .get_or_create(&[("target", target), ("result", if error.is_some() { "error" } else { "ok" })])
            .inc();
        let Some(error) = error else { return Ok(()) };
        tracing::warn!(error, "cannot write the {target}");
        Err(Some(write).filter(|write| !matches!(write, Write::Event { .. })))
    }

    async fn send(&self, write: &Write) -> kube::Result<()> {
        match write {
            Write::Status(subject, status) => {
                let mut status = json!(status);
                if subject.kind == p4k_crds::Kind::P4Pipeline {
                    // In a merge patch only a null removes a field.
                    for field in ["nodes", "revision", "pods", "podsSelected", "podsCovered"] {
                        status[field] = status[field].take();
                    }
                }
                // The UID keeps this from landing on a new object of the same name.
                let patch = Patch::Merge(json!({ "metadata": { "uid": subject.uid }, "status": status }));
                let url = kube::core::DynamicObject::url_path(
                    &subject.kind.api_resource(),
                    Some(&subject.namespace),
                );
                let request =
                    Request::new(url).patch_subresource("status", &subject.name, &patch_params(), &patch);
                self.client.request::<IgnoredAny>(request.map_err(kube::Error::BuildRequest)?).await.map(drop)
            }
            Write::Event { subject, warning, reason, message } => {
                tracing::info!(kind = %subject.kind, namespace = subject.namespace, name = subject.name, reason, "{message}");
                let events = Api::namespaced(self.client.clone(), &subject.namespace);
                events
                    .create(&PostParams::default(), &event(subject, *warning, reason, message))
                    .await
                    .map(drop)
            }
            Write::Release(release) => {
                let (name, patch) =
                    (Release::config_map_name(&release.uid), Patch::Apply(release.to_config_map()));
                self.config_maps.patch(&name, &PatchParams::apply(MANAGER).force(), &patch).await.map(drop)
            }
            Write::DeleteConfigMap(name) => {
                self.config_maps.delete(name, &DeleteParams::default()).await.map(drop)
            }
            Write::RemoveTaint { node, key } => {
                taint::remove(self.client.clone(), node, key, &patch_params()).await
            }
        }
    }
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

/// Whether the refusal means that the target is gone, or has been replaced.
fn is_moot(write: &Write, refusal: &kube::core::Status) -> bool {
    match write {
        Write::Status(..) => {
            refusal.code == 404
                || matches!(refusal.code, 409 | 422) && refusal.message.to_lowercase().contains("uid")
        }
        Write::DeleteConfigMap(_) | Write::RemoveTaint { .. } => refusal.code == 404,
        Write::Event { .. } | Write::Release(_) => false,
    }
}

fn event(subject: &Subject, warning: bool, reason: &str, message: &str) -> Event {
    let now = Some(Time(Timestamp::now()));
    Event {
        metadata: ObjectMeta {
            generate_name: Some(
                format!("{:.50}", subject.name).trim_end_matches(['.', '-']).to_owned() + "-",
            ),
            ..ObjectMeta::default()
        },
        involved_object: ObjectReference {
            api_version: Some(API_VERSION.into()),
            kind: Some(subject.kind.to_string()),
            namespace: Some(subject.namespace.clone()),
            name: Some(subject.name.clone()),
            uid: Some(subject.uid.clone()),
            ..ObjectReference::default()
        },
        type_: Some(if warning { "Warning" } else { "Normal" }.into()),
        reason: Some(reason.into()),
        message: Some(format!("{message:.1000}")),
        source: Some(EventSource { component: Some(MANAGER.into()), host: None }),
        count: Some(1),
        first_timestamp: now.clone(),
        last_timestamp: now,
        ..Event::default()
    }
}
