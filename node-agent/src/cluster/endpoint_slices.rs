//! Watches EndpointSlices, in `v1` or, on Kubernetes 1.20, in `v1beta1`.

use std::borrow::Cow;

use futures::stream::BoxStream;
use kube::core::{DynamicResourceScope, ObjectMeta};
use kube::runtime::watcher::Config;
use kube::{Api, Client, Resource};
use p4k_plan::EndpointSlice;
use p4k_service::Lean;
use p4k_service::watch::Change;
use serde::Deserialize;
use tokio::time::{sleep, timeout};

use super::{REQUEST_TIMEOUT, RETRY_DELAY};

const GROUP: &str = "discovery.k8s.io";
/// The slices of headless Services are only for DNS.
const NOT_HEADLESS: &str = "!service.kubernetes.io/headless";

pub async fn watch(client: &Client) -> BoxStream<'static, Change<EndpointSlice>> {
    let api = Api::<Lean<AnyVersion>>::all_with(client.clone(), &served_version(client).await);

    p4k_service::watch::watch(api, Config::default().labels(NOT_HEADLESS), |Lean(AnyVersion(slice))| slice)
}

async fn served_version(client: &Client) -> &'static str {
    let v1 = format!("{GROUP}/v1");

    loop {
        match timeout(REQUEST_TIMEOUT, client.list_api_group_resources(&v1)).await {
            Ok(Ok(_)) => return "v1",
            Ok(Err(kube::Error::Api(status))) if status.code == 404 => return "v1beta1",
            Ok(Err(error)) => {
                tracing::warn!(%error, "cannot ask for the version of EndpointSlices; retrying")
            }
            Err(_) => tracing::warn!("no answer about the version of EndpointSlices; retrying"),
        }
        sleep(RETRY_DELAY).await;
    }
}

/// A slice whose API version is chosen at run time.
#[derive(Clone, Debug, Deserialize)]
struct AnyVersion(EndpointSlice);

impl Resource for AnyVersion {
    type DynamicType = &'static str;
    type Scope = DynamicResourceScope;

    fn kind<'a>(_: &'a &'static str) -> Cow<'a, str> {
        "EndpointSlice".into()
    }

    fn group<'a>(_: &'a &'static str) -> Cow<'a, str> {
        GROUP.into()
    }

    fn version<'a>(version: &'a &'static str) -> Cow<'a, str> {
        (*version).into()
    }

    fn plural<'a>(_: &'a &'static str) -> Cow<'a, str> {
        "endpointslices".into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.0.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.0.metadata
    }
}
