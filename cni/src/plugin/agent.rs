//! The plugin's calls to the agent.

use std::thread;
use std::time::{Duration, Instant};

use super::error::{CniError, Code};
use crate::protocol::{self, AttachmentId, HOLD_TIMEOUT, Reply, Request};
use crate::settings::Settings;

const NOTIFY_TIMEOUT: Duration = Duration::from_secs(2);
/// A failed STATUS makes the node not ready, which a restart of the agent should not.
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Returns once the agent has agreed. An error is the text for the pod's events.
pub(super) fn hold(settings: &Settings, request: &Request) -> Result<(), CniError> {
    match call_patiently(settings, request, HOLD_TIMEOUT) {
        Ok(Reply::Done) => Ok(()),
        Ok(Reply::Failed { reason }) | Err(reason) => {
            Err(CniError::new(Code::TryAgainLater, "the pod's P4 pipelines are not attached", reason))
        }
    }
}

/// An agent that misses this finds the interface gone, so nothing need fail.
pub(super) fn notify(settings: &Settings, request: &Request) {
    let _ = protocol::call(&settings.socket, request, NOTIFY_TIMEOUT);
}

/// Succeeds if the agent answers.
pub(super) fn probe(settings: &Settings) -> Result<(), CniError> {
    // Agents of every release answer the deletion of an attachment that does not exist, and change nothing.
    let nothing = AttachmentId { container_id: String::new(), interface: String::new() };

    let reply = call_patiently(settings, &Request::Del(nothing), STATUS_TIMEOUT);
    reply.map(drop).map_err(|reason| CniError::new(Code::NotAvailable, "pods cannot start", reason))
}

/// Retries until the agent answers or time runs out, so that a call outlasts the agent's restart.
fn call_patiently(settings: &Settings, request: &Request, timeout: Duration) -> Result<Reply, String> {
    let deadline = Instant::now() + timeout;

    loop {
        let time_left = deadline.saturating_duration_since(Instant::now()).max(RETRY_INTERVAL);
        match protocol::call(&settings.socket, request, time_left) {
            Ok(reply) => return Ok(reply),
            Err(_) if Instant::now() < deadline => thread::sleep(RETRY_INTERVAL),
            Err(error) => {
                return Err(format!("p4k-agent does not answer on {}: {error}", settings.socket.display()));
            }
        }
    }
}
