//! What the operator and the agent share as Kubernetes services: watches, logs, health and metrics.

pub mod http;
mod lean;
mod logging;
pub mod watch;

use std::io;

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
