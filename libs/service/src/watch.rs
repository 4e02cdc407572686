//! Watches that never end, and that no malformed object can stall.

use std::borrow::Cow;
use std::fmt::Debug;
use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::core::{ApiResource, DynamicResourceScope, ObjectMeta};
use kube::runtime::watcher::{self, Config, Event};
use kube::{Api, Client, Resource};
use p4k_crds::{JsonText, Kind, Object};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const SLOWEST_RETRY: Duration = Duration::from_secs(4);
/// Lists are read in small pages, since an object may be megabytes and a whole page is held in memory.
const OBJECTS_PER_PAGE: u32 = 50;

#[derive(Clone, Debug)]
pub enum Change<T> {
    /// Everything that exists now. It comes first, and again whenever the watch has to list anew.
    Listed(Vec<T>),
    Applied(T),
    Deleted(T),
}

/// An object and its status, neither of them checked.
#[derive(Clone, Debug)]
pub struct Watched {
    pub object: Object,
    pub status: JsonText,
}

/// Watches one kind of p4k resource in every namespace.
pub fn objects(client: &Client, kind: Kind) -> BoxStream<'static, Change<Watched>> {
    objects_as(client, kind, |watched| watched)
}

/// Like [`objects`], but keeps only what `convert` makes of each, so that a list is never held whole.
pub fn objects_as<T: Send + 'static>(
    client: &Client,
    kind: Kind,
    convert: impl Fn(Watched) -> T + Send + 'static,
) -> BoxStream<'static, Change<T>> {
    let api = Api::<Unchecked>::all_with(client.clone(), &kind.api_resource());
    let config = Config::default().page_size(OBJECTS_PER_PAGE);

    watch(api, config, move |Unchecked { metadata, spec, status }| {
        let object = Object {
            kind,
            namespace: metadata.namespace.unwrap_or_default(),
            name: metadata.name.unwrap_or_default(),
            uid: metadata.uid.unwrap_or_default(),
            generation: metadata.generation.unwrap_or_default(),
            created: metadata.creation_timestamp.map_or(0, |time| time.0.as_second()),
            spec,
        };
        convert(Watched { object, status })
    })
}

/// Watches `api`, and keeps only what `convert` makes of each object. Errors are logged and retried.
pub fn watch<K, T>(
    api: Api<K>,
    config: Config,
    convert: impl Fn(K) -> T + Send + 'static,
) -> BoxStream<'static, Change<T>>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    T: Send + 'static,
{
    let url = api.resource_url().to_owned();
    let start = (watcher::watcher(api, config).boxed(), convert, url);

    let changes = stream::unfold(start, |(mut events, convert, url)| async move {
        let mut listed = Vec::new();
        let mut pause = FIRST_RETRY;

        let change = loop {
            let error = match events.next().await? {
                Ok(Event::Apply(object)) => break Change::Applied(convert(object)),
                Ok(Event::Delete(object)) => break Change::Deleted(convert(object)),
                Ok(Event::InitDone) => break Change::Listed(listed),
                Ok(Event::Init) => {
                    listed.clear();
                    continue;
                }
                Ok(Event::InitApply(object)) => {
                    listed.push(convert(object));
                    continue;
                }
                Err(error) => error,
            };

            tracing::warn!(url, %error, "watch failed; retrying");
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(SLOWEST_RETRY);
        };
        Some((change, (events, convert, url)))
    });
    changes.boxed()
}

impl<T> Change<T> {
    pub fn map<U>(self, convert: impl Fn(T) -> U) -> Change<U> {
        match self {
            Self::Listed(all) => Change::Listed(all.into_iter().map(convert).collect()),
            Self::Applied(one) => Change::Applied(convert(one)),
            Self::Deleted(one) => Change::Deleted(convert(one)),
        }
    }
}

/// A p4k resource whose spec and status stay as JSON text, so that a malformed one cannot fail the watch.
#[derive(Clone, Debug, Deserialize)]
struct Unchecked {
    #[serde(deserialize_with = "essential_metadata")]
    metadata: ObjectMeta,
    #[serde(default)]
    spec: JsonText,
    #[serde(default)]
    status: JsonText,
}

/// Skips annotations and managed fields, each of which can be as large and as deep as the spec.
fn essential_metadata<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Essential {
        namespace: Option<String>,
        name: Option<String>,
        uid: Option<String>,
        generation: Option<i64>,
        resource_version: Option<String>,
        creation_timestamp: Option<Time>,
    }

    let Essential { namespace, name, uid, generation, resource_version, creation_timestamp } =
        Essential::deserialize(deserializer)?;
    Ok(ObjectMeta {
        namespace,
        name,
        uid,
        generation,
        resource_version,
        creation_timestamp,
        ..ObjectMeta::default()
    })
}

impl Resource for Unchecked {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        resource.kind.as_str().into()
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        resource.group.as_str().into()
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        resource.version.as_str().into()
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        resource.plural.as_str().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}
