//! Failures in the form that the container runtime reads.

use std::io;
use std::process::ExitStatus;

use serde_json::{Value, json};

use super::LATEST_VERSION;

/// The specification's well-known error codes. Those from 100 are each plugin's own.
#[derive(Clone, Copy, Debug)]
pub(super) enum Code {
    IncompatibleVersion = 1,
    InvalidEnvironment = 4,
    Io = 5,
    Undecodable = 6,
    InvalidConfig = 7,
    TryAgainLater = 11,
    NotAvailable = 50,
    /// CHECK has found that something which ADD made is gone.
    Changed = 100,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}: {details}")]
pub struct CniError {
    version: String,
    code: u64,
    message: &'static str,
    details: String,
}

impl CniError {
    pub(super) fn new(code: Code, message: &'static str, details: impl ToString) -> Self {
        Self { version: LATEST_VERSION.into(), code: code as u64, message, details: details.to_string() }
    }

    pub fn io(message: &'static str, error: &io::Error) -> Self {
        Self::new(Code::Io, message, error)
    }

    /// The failure of a plugin that we have run, with the code that it has printed.
    pub(super) fn delegated(plugin: &str, printed: &Value, status: ExitStatus) -> Self {
        let said: Vec<_> = ["msg", "details"].into_iter().filter_map(|key| printed[key].as_str()).collect();
        let reason = if said.is_empty() { status.to_string() } else { said.join("; ") };

        let error = Self::new(Code::Io, "the IPAM plugin failed", format!("{plugin}: {reason}"));
        Self { code: printed["code"].as_u64().unwrap_or(error.code), ..error }
    }

    pub(super) fn with_code(self, code: Code) -> Self {
        Self { code: code as u64, ..self }
    }

    /// An error must be written in the CNI version of the request.
    pub(super) fn in_version(self, version: &str) -> Self {
        Self { version: version.into(), ..self }
    }

    pub fn to_json(&self) -> Value {
        json!({
            "cniVersion": self.version,
            "code": self.code,
            "msg": self.message,
            "details": self.details,
        })
    }
}

impl From<p4k_netlink::Error> for CniError {
    fn from(error: p4k_netlink::Error) -> Self {
        Self::new(Code::Io, "a request to the kernel failed", error)
    }
}
