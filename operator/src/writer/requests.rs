//! The request to the API server that carries out each kind of write.

use std::time::Duration;

use k8s_openapi::api::core::v1::{ConfigMap, Event, EventSource, ObjectReference};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::core::{DynamicObject, ObjectMeta, Request};
use kube::{Api, Client, Resource};
use p4k_crds::release::Release;
use p4k_crds::{API_VERSION, Kind, PipelineStatus};
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::time::timeout;

use super::taint;
use crate::index::{ObjectRef, Write};
use crate::metrics::Metrics;

const FIELD_MANAGER: &str = "p4k-operator";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Sender {
    client: Client,
    config_maps: Api<ConfigMap>,
    metrics: Metrics,
}

pub enum Outcome {
    Done,
    /// `retry` is the write, if it is to be sent again.
    Failed {
        retry: Option<Box<Write>>,
    },
}

impl Sender {
    pub fn new(client: Client, namespace: &str, metrics: Metrics) -> Self {
        Self { config_maps: Api::namespaced(client.clone(), namespace), client, metrics }
    }

    /// Sends `write` once, and counts and logs the result.
    pub async fn attempt(&self, write: Write) -> Outcome {
        let answer = timeout(REQUEST_TIMEOUT, self.send(&write)).await;
        let is_refused =
            matches!(&answer, Ok(Err(kube::Error::Api(status))) if status.code < 500 && status.code != 429);
        let error = match answer {
            Ok(Ok(())) => None,
            Ok(Err(kube::Error::Api(status))) if is_target_gone(&write, &status) => None,
            Ok(Err(kube::Error::Api(status))) => Some(status.message),
            Ok(Err(error)) => Some(error.to_string()),
            Err(elapsed) => Some(elapsed.to_string()),
        };

        let target = match write {
            Write::Status(..) => "status",
            Write::Event { .. } => "event",
            Write::Release(_) | Write::DeleteConfigMap(_) => "configmap",
            Write::RemoveTaint { .. } => "node",
        };
        let result = if error.is_some() { "error" } else { "ok" };
        self.metrics.writes.get_or_create(&[("target", target), ("result", result)]).inc();

        let Some(error) = error else { return Outcome::Done };
        tracing::warn!(error, "cannot write the {target}");

        // Events are best effort, as everywhere in Kubernetes. But a warning may say what no status does.
        let is_dropped = matches!(write, Write::Event { warning, .. } if is_refused || !warning);
        Outcome::Failed { retry: (!is_dropped).then(|| Box::new(write)) }
    }

    async fn send(&self, write: &Write) -> kube::Result<()> {
        match write {
            Write::Status(object, status) => self.patch_status(object, status).await,
            Write::Event { object, warning, reason, message } => {
                tracing::info!(kind = %object.kind, namespace = object.namespace, name = object.name, reason, "{message}");

                let events = Api::namespaced(self.client.clone(), &object.namespace);
                let event = event(object, *warning, reason, message);
                events.create(&PostParams::default(), &event).await.map(drop)
            }
            Write::Release(release) => {
                let name = Release::config_map_name(&release.uid);
                let params = PatchParams::apply(FIELD_MANAGER).force();
                let patch = Patch::Apply(release.to_config_map());
                self.config_maps.patch(&name, &params, &patch).await.map(drop)
            }
            Write::DeleteConfigMap(name) => {
                self.config_maps.delete(name, &DeleteParams::default()).await.map(drop)
            }
            Write::RemoveTaint { node, key } => {
                taint::remove(self.client.clone(), node, key, &patch_params()).await
            }
        }
    }

    async fn patch_status(&self, object: &ObjectRef, status: &PipelineStatus) -> kube::Result<()> {
        let mut status = json!(status);
        if object.kind == Kind::P4Pipeline {
            // In a merge patch only a null removes a field, and indexing adds one for each field that is absent.
            for field in ["nodes", "revision", "pods", "podsSelected", "podsCovered"] {
                status[field] = status[field].take();
            }
        }

        // The UID keeps this from landing on a new object of the same name.
        let patch = Patch::Merge(json!({ "metadata": { "uid": object.uid }, "status": status }));
        let url = DynamicObject::url_path(&object.kind.api_resource(), Some(&object.namespace));
        let request = Request::new(url)
            .patch_subresource("status", &object.name, &patch_params(), &patch)
            .map_err(kube::Error::BuildRequest)?;

        self.client.request::<IgnoredAny>(request).await.map(drop)
    }
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() }
}

/// Whether the refusal means that the target has been deleted or replaced, so that the write is not needed.
fn is_target_gone(write: &Write, refusal: &kube::core::Status) -> bool {
    let is_not_found = refusal.code == 404;
    let has_other_uid = matches!(refusal.code, 409 | 422) && refusal.message.to_lowercase().contains("uid");

    match write {
        Write::Status(..) => is_not_found || has_other_uid,
        Write::DeleteConfigMap(_) | Write::RemoveTaint { .. } => is_not_found,
        Write::Event { .. } | Write::Release(_) => false,
    }
}

fn event(object: &ObjectRef, warning: bool, reason: &str, message: &str) -> Event {
    let now = Some(Time(Timestamp::now()));
    let short_name = format!("{:.50}", object.name);
    let name_prefix = format!("{}-", short_name.trim_end_matches(['.', '-']));

    Event {
        metadata: ObjectMeta { generate_name: Some(name_prefix), ..ObjectMeta::default() },
        involved_object: ObjectReference {
            api_version: Some(API_VERSION.into()),
            kind: Some(object.kind.to_string()),
            namespace: Some(object.namespace.clone()),
            name: Some(object.name.clone()),
            uid: Some(object.uid.clone()),
            ..ObjectReference::default()
        },
        type_: Some(if warning { "Warning" } else { "Normal" }.into()),
        reason: Some(reason.into()),
        message: Some(format!("{message:.1000}")),
        source: Some(EventSource { component: Some(FIELD_MANAGER.into()), host: None }),
        count: Some(1),
        first_timestamp: now.clone(),
        last_timestamp: now,
        ..Event::default()
    }
}
