//! What the passes report, before positions become lines and columns.

use crate::diagnostics::{Diagnostic, Diagnostics, Severity};
use crate::limits;
use crate::source::{Sources, Span};

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// An error or a warning. It is empty if it is only a consequence of one that was already reported.
#[derive(Debug)]
pub struct Problem(Option<Box<Details>>);

#[derive(Debug, PartialEq)]
struct Details {
    severity: Severity,
    span: Span,
    message: String,
    notes: Vec<(&'static str, Span)>,
    help: Option<String>,
}

/// Returns an error at a span from the enclosing function.
macro_rules! bail {
    ($span:expr, $($message:tt)+) => {
        return Err($crate::problem::Problem::error($span, format!($($message)+)))
    };
}

/// Like `bail`, unless the condition holds.
macro_rules! ensure {
    ($holds:expr, $span:expr, $($message:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            $crate::problem::bail!($span, $($message)+);
        }
    };
}

/// Like `bail`, for a program that may be valid P4 but that p4k cannot run.
macro_rules! unsupported {
    ($span:expr, $($message:tt)+) => {
        return Err($crate::problem::Problem::new($crate::Severity::Unsupported, $span, format!($($message)+)))
    };
}

pub(crate) use {bail, ensure, unsupported};

impl Problem {
    pub fn new(severity: Severity, span: Span, message: impl Into<String>) -> Self {
        Self(Some(Box::new(Details {
            severity,
            span,
            message: message.into(),
            notes: Vec::new(),
            help: None,
        })))
    }

    pub fn error(span: Span, message: impl Into<String>) -> Self {
        Self::new(Severity::Error, span, message)
    }

    pub fn already_reported() -> Self {
        Self(None)
    }

    pub fn note(mut self, note: &'static str, span: Span) -> Self {
        if let Some(details) = &mut self.0 {
            details.notes.push((note, span));
        }
        self
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        if let Some(details) = &mut self.0 {
            details.help = Some(help.into());
        }
        self
    }

    /// Adds "did you mean" if one of the candidates is close to `name`.
    pub fn suggest(self, name: &str, candidates: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let name = name.to_lowercase();
        let tolerance = (name.len() / 3).clamp(1, 3);

        let closest = candidates
            .into_iter()
            .filter(|each| name.len() <= 100 && each.as_ref().len().abs_diff(name.len()) <= tolerance)
            .map(|each| {
                (strsim::osa_distance(&name, &each.as_ref().to_lowercase()), each.as_ref().to_owned())
            })
            .filter(|(distance, _)| *distance <= tolerance && *distance < name.len())
            .min();

        match closest {
            Some((_, closest)) => self.help(format!("did you mean `{closest}`?")),
            None => self,
        }
    }
}

/// The problems reported so far, without duplicates, and up to a limit for errors and one for warnings.
#[derive(Default)]
pub struct Problems {
    reported: Vec<Details>,
    errors: usize,
}

impl Problems {
    pub fn report(&mut self, problem: Problem) {
        let Some(details) = problem.0 else { return };

        let is_error = details.severity != Severity::Warning;
        let of_its_kind = if is_error { self.errors } else { self.reported.len() - self.errors };

        if of_its_kind < limits::REPORTED_PROBLEMS && !self.reported.contains(&details) {
            self.errors += usize::from(is_error);
            self.reported.push(*details);
        }
    }

    pub fn warn(&mut self, span: Span, message: impl Into<String>) {
        self.report(Problem::new(Severity::Warning, span, message));
    }

    /// Reports a failure, so that the caller can go on to its next item.
    pub fn recover<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|problem| self.report(problem)).ok()
    }

    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    pub fn ensure_no_errors(&self) -> Result<()> {
        if self.has_errors() { Err(Problem::already_reported()) } else { Ok(()) }
    }

    /// Whether further errors would go unreported, so that looking for them is wasted.
    pub fn is_full(&self) -> bool {
        self.errors >= limits::REPORTED_PROBLEMS
    }

    /// Turns spans into lines and columns.
    pub fn locate(self, sources: &Sources) -> Diagnostics {
        let locate = |details: Details| Diagnostic {
            severity: details.severity,
            message: shorten(details.message),
            location: sources.locate(details.span),
            notes: details
                .notes
                .into_iter()
                .filter_map(|(note, span)| Some((note.to_owned(), sources.locate(span)?)))
                .collect(),
            help: details.help.map(shorten),
        };

        Diagnostics(self.reported.into_iter().map(locate).collect())
    }
}

/// Messages quote the program, which may hold a name or a type of any length.
fn shorten(mut message: String) -> String {
    const LONGEST: usize = 500;
    if message.len() > LONGEST {
        message.truncate(message.floor_char_boundary(LONGEST));
        message.push('…');
    }
    message
}
