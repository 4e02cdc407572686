//! What the operator and the agent share as Kubernetes services: watches, logs, health and metrics.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`watch`] | Watches that retry for ever |
//! | [`http`] | The health, readiness and metrics endpoints |
//! | [`session`] | How `p4k` proves its user to an agent, without sending a token |
//! | `lean` | [`Lean`], which parses objects whatever their managed fields hold |
//! | `logging` | [`LogOptions`], the flags that set up logging |
//!
//! ```
//! use p4k_service::http::parse_socket_address;
//!
//! // As `$(POD_IP):9464` expands in an IPv6 cluster.
//! let address = parse_socket_address("fd00::1:9464")?;
//! assert_eq!(address.to_string(), "[fd00::1]:9464");
//! # Ok::<(), p4k_service::http::InvalidAddress>(())
//! ```

pub mod http;
mod lean;
mod logging;
pub mod session;
pub mod support;
pub mod watch;

use std::io;

use k8s_openapi::api::core::v1::Node;
pub use lean::Lean;
pub use logging::LogOptions;
use tokio::signal::unix::{SignalKind, signal};

/// Resolves on SIGTERM or SIGINT. A container's first process has no default action for either.
pub async fn terminated() -> io::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;

    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

/// When a Node was created, as a Unix time. Agents and the operator compare it with a rollout's ranges.
pub fn created(node: &Node) -> i64 {
    node.metadata.creation_timestamp.as_ref().map_or(0, |time| time.0.as_second())
}

/// The boot id in a Node's status, or an empty string. Agents report it, and the operator compares it.
pub fn boot_id(node: &Node) -> String {
    let info = node.status.as_ref().and_then(|status| status.node_info.as_ref());
    info.map(|info| info.boot_id.clone()).unwrap_or_default()
}
