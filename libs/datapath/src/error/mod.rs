//! What can go wrong, naming the call that failed.

mod state;

use std::io;
use std::path::PathBuf;

use p4k_artifact::PipelineName;

pub use self::state::StateError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot {action}: {cause}")]
    System { action: String, cause: io::Error },
    #[error("the kernel's verifier rejects {program}: {summary}")]
    Rejected { program: String, summary: String, log: String },
    #[error("the BPF object has no {0}")]
    Lacks(String),
    #[error("{0}")]
    Unsupported(String),
    #[error("a node has room for {limit} {what}, and they are all in use")]
    Full { what: &'static str, limit: u32 },
    #[error("{0} is not in a BPF file system; mount one with `mount -t bpf bpf /sys/fs/bpf`")]
    NotBpffs(PathBuf),
    #[error("another process manages the datapath in {0}")]
    InUse(PathBuf),
    #[error(
        "the state pinned in {folder} has format version {found}, and this release reads up to {known}; \
         it keeps running as it is until p4k is upgraded"
    )]
    TooNew { folder: PathBuf, found: u32, known: u32 },
    #[error("no pipeline {0} runs here")]
    NotRunning(PipelineName),
    #[error(transparent)]
    State(#[from] StateError),
}

impl Error {
    /// Whether the process lacks a privilege, rather than the input being at fault.
    pub fn is_permission(&self) -> bool {
        matches!(self, Self::System { cause, .. } if cause.kind() == io::ErrorKind::PermissionDenied)
    }
}

/// An error of the system, or of a library in front of it.
pub(crate) trait Cause {
    fn into_io(self) -> io::Error;
}

impl Cause for io::Error {
    fn into_io(self) -> io::Error {
        self
    }
}

impl Cause for nix::Error {
    fn into_io(self) -> io::Error {
        self.into()
    }
}

impl Cause for serde_json::Error {
    fn into_io(self) -> io::Error {
        self.into()
    }
}

impl Cause for p4k_artifact::ArtifactError {
    fn into_io(self) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, self)
    }
}

impl Cause for libbpf_rs::Error {
    fn into_io(self) -> io::Error {
        let kind = match self.kind() {
            libbpf_rs::ErrorKind::PermissionDenied => io::ErrorKind::PermissionDenied,
            libbpf_rs::ErrorKind::NotFound => io::ErrorKind::NotFound,
            _ => io::ErrorKind::Other,
        };
        io::Error::new(kind, format!("{self:#}"))
    }
}

/// Adds the failed action to an error of the system.
pub(crate) trait Doing<T> {
    /// `action` completes "cannot …".
    fn doing(self, action: impl std::fmt::Display) -> Result<T>;
}

impl From<p4k_netlink::Error> for Error {
    fn from(error: p4k_netlink::Error) -> Self {
        Self::System { action: error.action, cause: error.cause }
    }
}

impl<T, E: Cause> Doing<T> for Result<T, E> {
    fn doing(self, action: impl std::fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::System { action: action.to_string(), cause: cause.into_io() })
    }
}
