//! How a command ends: its message on standard error and its exit code.

use std::process::ExitCode;

use crate::terminal;

pub const HELP: &str = "\
Exit codes:
  0   success
  1   the input is wrong, or a test failed
  2   wrong usage, or the environment lacks something
  77  `p4k test` cannot run this case on this engine";

pub type Outcome = Result<(), Failure>;

#[derive(Debug)]
pub enum Failure {
    /// The input is wrong or a test failed.
    Input(anyhow::Error),
    /// As `Input`, when the command has already printed why.
    Reported,
    /// Wrong usage, or something is missing: a file, a tool, a privilege.
    Environment(anyhow::Error),
    /// The test cannot run on the chosen engine.
    Skipped(String),
    /// Another program has ended with this code, which may be zero, and has said what there is to say.
    Exit(u8),
}

impl Failure {
    pub fn input(error: impl Into<anyhow::Error>) -> Self {
        Self::Input(error.into())
    }

    pub fn environment(error: impl Into<anyhow::Error>) -> Self {
        Self::Environment(error.into())
    }
}

/// Prints what went wrong, and gives the exit code for it.
pub fn report(outcome: Outcome) -> ExitCode {
    let (code, message) = match outcome {
        Ok(()) => (0, None),
        Err(Failure::Reported) => (1, None),
        Err(Failure::Exit(code)) => (code, None),
        Err(Failure::Input(error)) => (1, Some(("error", format!("{error:#}")))),
        Err(Failure::Environment(error)) => (2, Some(("error", format!("{error:#}")))),
        Err(Failure::Skipped(reason)) => (77, Some(("skipped", reason))),
    };

    if let Some((label, message)) = message {
        terminal::report(label, &message);
    }
    ExitCode::from(code)
}
