//! A failed request, named by what it was for.

use std::fmt::Display;
use std::io;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {cause}")]
pub struct Error {
    pub action: String,
    pub cause: io::Error,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) trait Doing<T> {
    /// `action` completes "cannot …".
    fn doing(self, action: impl Display) -> Result<T>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, action: impl Display) -> Result<T> {
        self.map_err(|cause| Error { action: action.to_string(), cause })
    }
}

/// Takes the error number by which the kernel says "there is no such thing" for an empty reply.
pub(crate) fn empty_on<T>(errno: i32, replies: io::Result<Vec<T>>) -> io::Result<Vec<T>> {
    match replies {
        Err(error) if error.raw_os_error() == Some(errno) => Ok(Vec::new()),
        replies => replies,
    }
}
