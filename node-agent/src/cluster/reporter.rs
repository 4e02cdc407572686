//! Keeps the node's `P4NodeState` equal to the engine's status, writing only what differs.

use std::time::Duration;

use k8s_openapi::api::core::v1::Node;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{Patch, PatchParams, PostParams};
use kube::{Api, Client};
use p4k_crds::{NodeReport, P4NodeState, P4NodeStateSpec};
use serde_json::json;
use tokio::sync::watch::Receiver;
use tokio::time::{sleep, timeout};

use super::abridge::abridge;
use super::{REQUEST_TIMEOUT, RETRY};
use crate::engine::Status;

/// How often the stored report is read back, in case someone has deleted or edited it.
const AUDIT_EVERY: Duration = Duration::from_secs(30);
/// Changes that come faster than this share a write.
const PAUSE: Duration = Duration::from_millis(50);
const MANAGER: &str = "p4k-agent";

/// The Node that a report belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subject {
    uid: String,
    boot_id: String,
    /// Such as `containerd://2.1.4`.
    pub runtime: String,
}

impl Subject {
    pub fn of(node: &Node) -> Option<Self> {
        let info = node.status.as_ref().and_then(|status| status.node_info.as_ref());
        let runtime = info.map(|info| info.container_runtime_version.clone()).unwrap_or_default();

        Some(Self { uid: node.metadata.uid.clone()?, boot_id: p4k_service::boot_id(node), runtime })
    }
}

pub async fn run(
    client: Client,
    node: String,
    mut subject: Receiver<Option<Subject>>,
    mut statuses: Receiver<Option<Status>>,
) {
    let api = Api::<P4NodeState>::all(client);
    let mut stored = None;
    loop {
        let current = subject.borrow_and_update().clone().zip(statuses.borrow_and_update().clone());
        if let Some((Subject { uid, boot_id, .. }, Status { mut pipelines, holds_new_pods, .. })) = current {
            abridge(&mut pipelines);
            let report = NodeReport {
                agent_version: env!("CARGO_PKG_VERSION").into(),
                boot_id,
                holds_new_pods,
                pipelines,
            };
            let written = async {
                anyhow::Ok(
                    timeout(REQUEST_TIMEOUT, write(&api, (&node, uid), &report, stored.take())).await??,
                )
            };
            if let Err(error) = written.await {
                tracing::warn!("cannot write the node's report; retrying: {error:#}");
                sleep(RETRY).await;
                continue;
            }
            stored = Some(report);
            sleep(PAUSE).await;
        }
        tokio::select! {
            Ok(()) = statuses.changed() => {}
            Ok(()) = subject.changed() => stored = None,
            () = sleep(AUDIT_EVERY) => stored = None,
        }
    }
}

/// `stored` is what the API server has, if that is known.
async fn write(
    api: &Api<P4NodeState>,
    (node, uid): (&str, String),
    report: &NodeReport,
    stored: Option<NodeReport>,
) -> kube::Result<()> {
    let stored = match stored {
        Some(stored) => Some(stored),
        None => read_or_create(api, node, uid).await?.status,
    };
    if stored.as_ref() != Some(report) {
        let before = stored.unwrap_or_default().pipelines;
        for pipeline in report
            .pipelines
            .iter()
            .filter(|pipeline| !before.iter().any(|old| old.failure == pipeline.failure))
        {
            if let Some(failure) = &pipeline.failure {
                tracing::warn!(pipeline.namespace, pipeline.name, failure.reason, "{}", failure.message);
            }
        }
        // A merge patch leaves alone what it omits, as the report's own form would an empty list.
        let NodeReport { agent_version, boot_id, holds_new_pods, pipelines } = report;
        let boot_id = Some(boot_id).filter(|id| !id.is_empty());
        let patch = json!({"status": {
            "agentVersion": agent_version,
            "bootId": boot_id,
            "holdsNewPods": holds_new_pods,
            "pipelines": pipelines,
        }});
        api.patch_status(node, &patch_params(), &Patch::Merge(patch)).await?;
    }
    Ok(())
}

async fn read_or_create(api: &Api<P4NodeState>, node: &str, uid: String) -> kube::Result<P4NodeState> {
    let owner = OwnerReference {
        api_version: "v1".into(),
        kind: "Node".into(),
        name: node.into(),
        uid,
        ..OwnerReference::default()
    };
    let owners = Some(vec![owner]);
    match api.get_opt(node).await? {
        Some(state) if state.metadata.owner_references == owners => Ok(state),
        Some(_) => {
            api.patch(node, &patch_params(), &Patch::Merge(json!({"metadata": {"ownerReferences": owners}})))
                .await
        }
        None => {
            let mut state = P4NodeState::new(node, P4NodeStateSpec {});
            state.metadata.owner_references = owners;
            api.create(&PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() }, &state)
                .await
        }
    }
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}
