//! Applies the pod network's pipelines and entries, which the chart lists in a ConfigMap.
//!
//! The chart cannot hold them as resources of its own, since their CRDs do not exist when it is first installed.

mod objects;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context;
use futures::StreamExt;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{DeleteParams, DynamicObject, ListParams, Patch, PatchParams, Preconditions};
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use p4k_crds::Kind;
use p4k_service::watch::{Change, watch};
use tokio::time::{sleep, timeout};

use self::objects::{Key, LABEL, is_same};

const CONFIG_MAP: &str = "p4k-network";
/// Not the manager that writes statuses, so that neither's patches remove the other's fields.
const FIELD_MANAGER: &str = "p4k-network";

const RESYNC_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// A connection whose packets are being dropped would otherwise hold a pass for minutes.
const PASS_TIMEOUT: Duration = Duration::from_secs(60);

/// Runs until it is dropped. If the ConfigMap is deleted, Kubernetes deletes the objects, since it owns them.
pub async fn run(client: Client, namespace: String) {
    let selector = Config::default().fields(&format!("metadata.name={CONFIG_MAP}"));
    let mut changes = watch(Api::namespaced(client.clone(), &namespace), selector, |map: ConfigMap| map);
    let applier = Applier { client, namespace };

    let mut source = None;
    let mut pause = RESYNC_INTERVAL;
    loop {
        tokio::select! {
            Some(change) = changes.next() => {
                source = match change {
                    Change::Listed(mut maps) => maps.pop(),
                    Change::Applied(map) => Some(map),
                    Change::Deleted(_) => None,
                };
            }
            () = sleep(pause) => {}
        }

        pause = match source.as_ref().filter(|map| map.metadata.deletion_timestamp.is_none()) {
            Some(map) => applier.pass(map).await,
            None => RESYNC_INTERVAL,
        };
    }
}

struct Applier {
    client: Client,
    namespace: String,
}

impl Applier {
    /// Returns the time until the next pass.
    async fn pass(&self, map: &ConfigMap) -> Duration {
        let wanted = match objects::read(map) {
            Ok(wanted) => wanted,
            Err(error) => {
                tracing::error!(
                    "the ConfigMap {CONFIG_MAP} is unreadable, so the pod network stays as it is: {error:#}"
                );
                return RESYNC_INTERVAL;
            }
        };

        match timeout(PASS_TIMEOUT, self.converge(&wanted)).await.context("timed out").flatten() {
            Ok(()) => RESYNC_INTERVAL,
            Err(error) => {
                tracing::warn!("cannot apply the pod network; retrying: {error:#}");
                RETRY_DELAY
            }
        }
    }

    /// Stops at the first failure, so that no pipeline starts without its entries, and nothing is deleted before
    /// its successor exists.
    async fn converge(&self, wanted: &[(Key, DynamicObject)]) -> anyhow::Result<()> {
        let mut present = self.list().await?;
        for (key, object) in wanted {
            let outcome = self.apply(key, object, present.remove(key).as_ref()).await;
            outcome.with_context(|| format!("cannot apply {key}"))?;
        }

        // Pipelines sort first, so none runs on without its entries.
        for (key, object) in &present {
            self.delete(key, object).await.with_context(|| format!("cannot delete {key}"))?;
        }
        Ok(())
    }

    async fn list(&self) -> anyhow::Result<BTreeMap<Key, DynamicObject>> {
        let labelled = ListParams::default().labels(&format!("{LABEL}=true"));

        let mut present = BTreeMap::new();
        for &kind in Kind::ALL {
            let list =
                self.api(kind).list(&labelled).await.with_context(|| format!("cannot list each {kind}"))?;
            present.extend(list.into_iter().map(|object| (Key { kind, name: object.name_any() }, object)));
        }
        Ok(present)
    }

    async fn apply(
        &self,
        key: &Key,
        wanted: &DynamicObject,
        present: Option<&DynamicObject>,
    ) -> kube::Result<()> {
        let api = self.api(key.kind);
        let params = PatchParams::apply(FIELD_MANAGER).force();
        let patch = Patch::Apply(wanted);

        if let Some(present) = present {
            // Defaults and others' fields are differences that applying would leave, as a dry run shows.
            if is_same(present, wanted)
                || is_same(present, &api.patch(&key.name, &params.clone().dry_run(), &patch).await?)
            {
                return Ok(());
            }
        }

        api.patch(&key.name, &params, &patch).await?;
        tracing::info!("applied the pod network's {key}");
        Ok(())
    }

    async fn delete(&self, key: &Key, object: &DynamicObject) -> kube::Result<()> {
        if object.metadata.deletion_timestamp.is_some() {
            return Ok(());
        }

        let as_listed = Preconditions { uid: object.uid(), resource_version: None };
        match self.api(key.kind).delete(&key.name, &DeleteParams::default().preconditions(as_listed)).await {
            Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
            deleted => deleted.map(|_| tracing::info!("deleted the pod network's {key}")),
        }
    }

    fn api(&self, kind: Kind) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.namespace, &kind.api_resource())
    }
}
