//! Takes the start-up taint off a node.
//!
//! The operator does this on the agent's report. RBAC cannot confine an agent to its own Node, so with the right
//! to do it itself, one compromised node could relabel, taint or untaint every other.

use k8s_openapi::api::core::v1::Node;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use serde_json::json;

/// Removes each taint with this key, whatever its effect.
pub async fn remove(client: Client, name: &str, key: &str, params: &PatchParams) -> kube::Result<()> {
    let nodes = Api::<Node>::all(client);
    let node = nodes.get(name).await?;

    let mut taints = node.spec.and_then(|spec| spec.taints).unwrap_or_default();
    let before = taints.len();
    taints.retain(|taint| taint.key != key);
    if taints.len() == before {
        return Ok(());
    }

    // A patch replaces the whole list, so the version makes it fail if another taint has come or gone meanwhile.
    let metadata = json!({ "resourceVersion": node.metadata.resource_version });
    let patch = Patch::Merge(json!({ "metadata": metadata, "spec": { "taints": taints } }));
    nodes.patch(name, params, &patch).await?;

    tracing::info!(node = name, key, "removed the start-up taint");
    Ok(())
}
