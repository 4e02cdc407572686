//! One run of the plugin, as the CNI specification defines it.

mod error;
mod invocation;

use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

pub use self::error::CniError;
use self::error::Code;
use self::invocation::Command;
pub use self::invocation::{Environment, Invocation};
use crate::protocol::{self, HOLD_TIMEOUT, Reply, Request};
use crate::settings::Settings;

/// Oldest first. Chaining began with 0.3.0.
pub const SUPPORTED_VERSIONS: [&str; 5] = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", LATEST_VERSION];
const LATEST_VERSION: &str = "1.1.0";

const NOTIFY_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

impl Invocation {
    /// Returns what the plugin prints, if anything.
    pub fn run(self, settings: &Settings) -> Result<Option<Value>, CniError> {
        let version = self.version;
        let refused = |details| {
            CniError::new(Code::TryAgainLater, "the pod's P4 pipelines are not attached", details)
                .in_version(&version)
        };

        match self.command {
            Command::Version => {
                Ok(Some(json!({"cniVersion": version, "supportedVersions": SUPPORTED_VERSIONS})))
            }
            // Failing would stop every pod on the node, and most do not need the agent.
            Command::Status => Ok(None),
            Command::Add { attachment, mut result } => {
                if let Some(attachment) = attachment.filter(|attachment| settings.holds(&attachment.pod)) {
                    ask_agent(settings, &Request::Add(attachment)).map_err(refused)?;
                }

                result.insert("cniVersion".into(), version.into());
                Ok(Some(result.into()))
            }
            Command::Check { attachment } => {
                if let Some(attachment) = attachment.filter(|attachment| settings.holds(&attachment.pod)) {
                    ask_agent(settings, &Request::Check(attachment)).map_err(refused)?;
                }
                Ok(None)
            }
            Command::Notify(request) => {
                // An agent that misses this finds the interface gone, so nothing need fail.
                let _ = protocol::call(&settings.socket, &request, NOTIFY_TIMEOUT);
                Ok(None)
            }
        }
    }
}

/// Retries until the agent answers or time runs out, so that a pod outlasts the agent's restart. An error is the
/// text for the pod's events.
fn ask_agent(settings: &Settings, request: &Request) -> Result<(), String> {
    let deadline = Instant::now() + HOLD_TIMEOUT;

    loop {
        let time_left = deadline.saturating_duration_since(Instant::now()).max(RETRY_INTERVAL);
        match protocol::call(&settings.socket, request, time_left) {
            Ok(Reply::Done) => return Ok(()),
            Ok(Reply::Failed { reason }) => return Err(reason),
            Err(_) if Instant::now() < deadline => thread::sleep(RETRY_INTERVAL),
            Err(error) => {
                return Err(format!("p4k-agent does not answer on {}: {error}", settings.socket.display()));
            }
        }
    }
}
