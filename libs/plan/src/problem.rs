//! What is wrong with an object, and where.

use std::fmt;

/// What is wrong with one field of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: Reason,
    /// A path such as `spec.entries[2].action`.
    pub field: String,
    pub message: String,
}

/// The reasons of `Stalled` conditions that planning finds; the manual lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    InvalidSpec,
    Conflict,
    TableFull,
    MissingMember,
    BadReference,
    SourceNotFound,
    Forbidden,
    LinkRefused,
    AmbiguousPort,
}

impl Problem {
    pub(crate) fn new(reason: Reason, field: impl Into<String>, message: impl fmt::Display) -> Self {
        Self { reason, field: field.into(), message: message.to_string() }
    }

    pub(crate) fn invalid(field: impl Into<String>, message: impl fmt::Display) -> Self {
        Self::new(Reason::InvalidSpec, field, message)
    }

    /// Puts `parent` in front of the field's path: `id` under `spec.ports[0]` is `spec.ports[0].id`.
    pub(crate) fn under(self, parent: impl fmt::Display) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self { field: format!("{parent}{dot}{}", self.field), ..self }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.message)
    }
}

impl std::error::Error for Problem {}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
