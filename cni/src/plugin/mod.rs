//! One run of the plugin, as the CNI specification defines it.

mod agent;
mod error;
mod invocation;
mod primary;

use serde_json::{Value, json};

pub use self::error::CniError;
use self::invocation::Command;
pub use self::invocation::{Environment, Invocation};
use crate::protocol::Request;
use crate::settings::Settings;

/// Oldest first. Chaining began with 0.3.0.
pub const SUPPORTED_VERSIONS: [&str; 5] = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", LATEST_VERSION];
const LATEST_VERSION: &str = "1.1.0";

impl Invocation {
    /// Returns what the plugin prints, if anything.
    pub fn run(self, settings: &Settings) -> Result<Option<Value>, CniError> {
        self.command.run(&self.version, settings).map_err(|error| error.in_version(&self.version))
    }
}

impl Command {
    fn run(self, version: &str, settings: &Settings) -> Result<Option<Value>, CniError> {
        match self {
            Self::Version => {
                Ok(Some(json!({"cniVersion": version, "supportedVersions": SUPPORTED_VERSIONS})))
            }
            Self::Primary(primary) => primary.run(version, settings),
            // Failing would stop every pod on the node, and most do not need the agent.
            Self::Status => Ok(None),
            Self::Add { attachment, mut result } => {
                if let Some(attachment) = attachment.filter(|attachment| settings.holds(&attachment.pod)) {
                    agent::hold(settings, &Request::Add(attachment))?;
                }

                result.insert("cniVersion".into(), version.into());
                Ok(Some(result.into()))
            }
            Self::Check { attachment } => {
                if let Some(attachment) = attachment.filter(|attachment| settings.holds(&attachment.pod)) {
                    agent::hold(settings, &Request::Check(attachment))?;
                }
                Ok(None)
            }
            Self::Notify(request) => {
                agent::notify(settings, &request);
                Ok(None)
            }
        }
    }
}
