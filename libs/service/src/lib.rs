//! What the operator and the agent share as Kubernetes services: watches, logs, health and metrics.

pub mod http;
mod lean;
mod logging;
pub mod watch;

use std::io;

use k8s_openapi::api::core::v1::Node;
pub use lean::Lean;
pub use logging::LogOptions;
use tokio::signal::unix::{SignalKind, signal};

/// Resolves on SIGTERM or SIGINT. A container's first process has no default action for either.
pub async fn terminated() -> io::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

/// The boot that a Node's status names, or nothing. Agents report it, and the operator compares it.
pub fn boot_id(node: &Node) -> String {
    let info = node.status.as_ref().and_then(|status| status.node_info.as_ref());
    info.map(|info| info.boot_id.clone()).unwrap_or_default()
}
