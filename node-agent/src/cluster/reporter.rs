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

use super::truncate::truncate_reports;
use super::{REQUEST_TIMEOUT, RETRY_DELAY};
use crate::engine::EngineStatus;

/// How often the stored report is read back, in case someone has deleted or edited it.
const READ_BACK_INTERVAL: Duration = Duration::from_secs(30);
/// Changes that come faster than this share a write.
const MIN_WRITE_INTERVAL: Duration = Duration::from_millis(50);
const FIELD_MANAGER: &str = "p4k-agent";

/// The Node that a report belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeIdentity {
    uid: String,
    boot_id: String,
    /// As a Unix time.
    pub created: i64,
    /// Such as `containerd://2.1.4`.
    pub runtime: String,
}

impl NodeIdentity {
    pub fn of(node: &Node) -> Option<Self> {
        let info = node.status.as_ref().and_then(|status| status.node_info.as_ref());
        let runtime = info.map(|info| info.container_runtime_version.clone()).unwrap_or_default();

        Some(Self {
            uid: node.metadata.uid.clone()?,
            boot_id: p4k_service::boot_id(node),
            created: p4k_service::created(node),
            runtime,
        })
    }
}

pub async fn run(
    client: Client,
    node: String,
    mut identity: Receiver<Option<NodeIdentity>>,
    mut statuses: Receiver<Option<EngineStatus>>,
) {
    let api = Api::<P4NodeState>::all(client);
    let mut stored = None;

    loop {
        let current_identity = identity.borrow_and_update().clone();
        let current_status = statuses.borrow_and_update().clone();

        if let Some((identity, status)) = current_identity.zip(current_status) {
            let report = node_report(status, identity.boot_id);
            let written = async {
                let write = write(&api, &node, identity.uid, &report, stored.take());
                anyhow::Ok(timeout(REQUEST_TIMEOUT, write).await??)
            };
            if let Err(error) = written.await {
                tracing::warn!("cannot write the node's report; retrying: {error:#}");
                sleep(RETRY_DELAY).await;
                continue;
            }

            stored = Some(report);
            sleep(MIN_WRITE_INTERVAL).await;
        }

        tokio::select! {
            Ok(()) = statuses.changed() => {}
            Ok(()) = identity.changed() => stored = None,
            () = sleep(READ_BACK_INTERVAL) => stored = None,
        }
    }
}

fn node_report(mut status: EngineStatus, boot_id: String) -> NodeReport {
    truncate_reports(&mut status.pipelines);

    NodeReport {
        agent_version: env!("CARGO_PKG_VERSION").into(),
        boot_id,
        holds_new_pods: status.holds_new_pods,
        reads_node_ranges: true,
        plugin_problem: status.plugin_problem,
        unsupported: status.unsupported,
        pipelines: status.pipelines,
    }
}

/// `stored` is what the API server has, if that is known.
async fn write(
    api: &Api<P4NodeState>,
    node: &str,
    uid: String,
    report: &NodeReport,
    stored: Option<NodeReport>,
) -> kube::Result<()> {
    let stored = match stored {
        Some(stored) => Some(stored),
        None => read_or_create(api, node, uid).await?.status,
    };
    if stored.as_ref() == Some(report) {
        return Ok(());
    }

    log_new_failures(&stored.unwrap_or_default(), report);

    // Every field is spelt out. The report's own JSON omits an empty list, and a merge patch would keep the old one.
    let NodeReport {
        agent_version,
        boot_id,
        holds_new_pods,
        reads_node_ranges,
        plugin_problem,
        unsupported,
        pipelines,
    } = report;
    let boot_id = Some(boot_id).filter(|id| !id.is_empty());
    let patch = json!({"status": {
        "agentVersion": agent_version,
        "bootId": boot_id,
        "holdsNewPods": holds_new_pods,
        "readsNodeRanges": reads_node_ranges,
        "pluginProblem": plugin_problem,
        "unsupported": unsupported,
        "pipelines": pipelines,
    }});

    api.patch_status(node, &patch_params(), &Patch::Merge(patch)).await?;
    Ok(())
}

fn log_new_failures(before: &NodeReport, after: &NodeReport) {
    for pipeline in &after.pipelines {
        if let Some(failure) = &pipeline.failure
            && !before.pipelines.iter().any(|old| old.failure == pipeline.failure)
        {
            tracing::warn!(pipeline.namespace, pipeline.name, failure.reason, "{}", failure.message);
        }
    }
}

/// The Node is made the state's owner, so that the two are deleted together.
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
            let patch = json!({"metadata": {"ownerReferences": owners}});
            api.patch(node, &patch_params(), &Patch::Merge(patch)).await
        }
        None => {
            let mut state = P4NodeState::new(node, P4NodeStateSpec {});
            state.metadata.owner_references = owners;

            let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
            api.create(&params, &state).await
        }
    }
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() }
}
