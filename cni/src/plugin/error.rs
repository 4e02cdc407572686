//! Failures in the form that the container runtime reads.

use std::io;

use serde_json::{Value, json};

use super::LATEST_VERSION;

/// The specification's well-known error codes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Code {
    IncompatibleVersion = 1,
    InvalidEnvironment = 4,
    Io = 5,
    Undecodable = 6,
    InvalidConfig = 7,
    TryAgainLater = 11,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}: {details}")]
pub struct CniError {
    version: String,
    code: Code,
    message: &'static str,
    details: String,
}

impl CniError {
    pub(super) fn new(code: Code, message: &'static str, details: impl ToString) -> Self {
        Self { version: LATEST_VERSION.into(), code, message, details: details.to_string() }
    }

    pub fn io(message: &'static str, error: &io::Error) -> Self {
        Self::new(Code::Io, message, error)
    }

    /// An error must be written in the CNI version of the request.
    pub(super) fn in_version(self, version: &str) -> Self {
        Self { version: version.into(), ..self }
    }

    pub fn to_json(&self) -> Value {
        json!({
            "cniVersion": self.version,
            "code": self.code as u32,
            "msg": self.message,
            "details": self.details,
        })
    }
}
