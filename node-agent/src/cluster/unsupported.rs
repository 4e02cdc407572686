//! The agent on a node that can run no pipeline. It says why, and stays ready, so that neither pipelines nor the
//! DaemonSet's own rollout wait for the node.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use k8s_openapi::api::core::v1::Node;
use kube::{Api, Client};
use tokio::sync::watch;
use tokio::time::sleep;

use super::reporter::{self, NodeIdentity};
use super::{Options, REQUEST_TIMEOUT, RETRY_DELAY};
use crate::engine::EngineStatus;

pub async fn run(client: Client, options: Options, why: String) -> anyhow::Result<()> {
    tracing::error!("this node can run no pipeline: {why}");

    // A plugin from an earlier kernel or release would keep pods waiting for an engine that is not there.
    if let Some(installation) = options.installation()? {
        installation.remove()?;
    }

    let address = options.http_address;
    let http =
        p4k_service::http::listen(address).await.with_context(|| format!("cannot listen on {address}"))?;

    let (identity_sender, identity) = watch::channel(None);
    let (_status_sender, status) =
        watch::channel(Some(EngineStatus { unsupported: Some(why), ..EngineStatus::default() }));

    tokio::select! {
        signal = p4k_service::terminated() => return Ok(signal?),
        _ = p4k_service::http::serve(http, Arc::default(), Arc::new(AtomicBool::new(true))) => {}
        () = follow_node(Api::all(client.clone()), &options.node_name, identity_sender) => {}
        () = reporter::run(client, options.node_name.clone(), identity, status) => {}
    }
    anyhow::bail!("a part of the agent has stopped")
}

/// Keeps reading the Node, whose boot id the kubelet may update only after the agent has started.
async fn follow_node(nodes: Api<Node>, name: &str, identity: watch::Sender<Option<NodeIdentity>>) {
    loop {
        match nodes.get(name).await {
            Ok(node) => {
                let current = NodeIdentity::of(&node);
                identity.send_if_modified(|known| std::mem::replace(known, current) != *known);
                sleep(4 * REQUEST_TIMEOUT).await;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot read the Node; retrying");
                sleep(RETRY_DELAY).await;
            }
        }
    }
}
