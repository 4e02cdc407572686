//! Why the back end refuses a program.

use p4k_artifact::layout::TooLarge;
use p4k_ir::InvalidIr;

#[derive(Debug, thiserror::Error)]
pub enum BackendError {
    #[error("internal error, please report it: {0}")]
    InvalidIr(#[from] InvalidIr),
    #[error(transparent)]
    StateTooLarge(#[from] TooLarge),
    #[error("the program needs {bytes} bytes of variables for each frame, and the limit is {limit}")]
    TooManyVariables { bytes: u32, limit: u32 },
}

impl BackendError {
    /// Whether the compiler is at fault, not the program.
    pub fn is_internal(&self) -> bool {
        matches!(self, Self::InvalidIr(_))
    }
}
