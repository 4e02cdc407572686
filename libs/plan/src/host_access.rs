//! Whether a namespace's pipelines may reach beyond its own pods.

use crate::{Problem, Reason};

/// Whether a pipeline's namespace may use `hostInterface` and `namespaceSelector`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostAccess {
    Granted,
    Denied,
}

impl HostAccess {
    /// Fails unless access is granted. The problem names `namespace`, and the `field` that needs it.
    pub(crate) fn require(self, namespace: &str, field: &str) -> Result<(), Problem> {
        if self == Self::Granted {
            return Ok(());
        }

        let message = format!("namespace {namespace} is not in the chart's hostAccess.namespaces");
        Err(Problem::new(Reason::Forbidden, field, message))
    }
}
