//! Errors and warnings as data, and the one place that renders them.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

/// Messages in the order of the text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Diagnostics(pub(crate) Vec<Diagnostic>);

/// Displays as one line: `file:line:column: message (help)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    pub severity: Severity,
    pub message: String,
    pub location: Option<Location>,
    /// Other places that bear on it, such as an earlier declaration.
    pub notes: Vec<(String, Location)>,
    pub help: Option<String>,
}

/// How serious a [`Diagnostic`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    /// An error too: the program may be valid P4, but p4k cannot run it.
    Unsupported,
    Warning,
}

/// A position in a source file, with the text to show for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub file: String,
    /// Counted from 1.
    pub line: usize,
    /// Counted from 1, in characters.
    pub column: usize,
    pub(crate) source_line: String,
    /// The bytes of `source_line` to underline.
    pub(crate) marked: Range<usize>,
}

/// Whether rendered messages use ANSI colours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Colour {
    Plain,
    Ansi,
}

impl Diagnostics {
    pub(crate) fn unlocated(message: String) -> Self {
        Self(vec![Diagnostic {
            severity: Severity::Error,
            message,
            location: None,
            notes: Vec::new(),
            help: None,
        }])
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Diagnostic> {
        self.0.iter()
    }

    pub fn errors(&self) -> impl Iterator<Item = &Diagnostic> {
        self.iter().filter(|diagnostic| diagnostic.severity != Severity::Warning)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Renders each message with its source line.
    pub fn render(&self, colour: Colour) -> String {
        let renderer = match colour {
            Colour::Plain => Renderer::plain(),
            Colour::Ansi => Renderer::styled(),
        };

        let rendered: Vec<_> = self.iter().map(|each| renderer.render(&[each.group()]) + "\n").collect();
        rendered.join("\n")
    }
}

impl Diagnostic {
    fn group(&self) -> Group<'_> {
        let level = if self.severity == Severity::Warning { Level::WARNING } else { Level::ERROR };
        let primary = self
            .location
            .iter()
            .map(|at| at.snippet().annotation(AnnotationKind::Primary.span(at.marked.clone())));
        let notes = self.notes.iter().map(|(note, at)| {
            at.snippet().annotation(AnnotationKind::Context.span(at.marked.clone()).label(note))
        });

        Group::with_title(level.primary_title(&self.message))
            .elements(primary.chain(notes))
            .elements(self.help.iter().map(|help| Level::HELP.message(help)))
    }
}

impl Location {
    fn snippet<T: Clone>(&self) -> Snippet<'_, T> {
        Snippet::source(&self.source_line).path(&self.file).line_start(self.line)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.file, self.line, self.column)
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(location) = &self.location {
            write!(f, "{location}: ")?;
        }

        f.write_str(&self.message)?;
        self.help.iter().try_for_each(|help| write!(f, " ({help})"))
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.render(Colour::Plain).trim_end())
    }
}

impl std::error::Error for Diagnostics {}
