//! Places in files, and messages about them.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use p4k_frontend::Diagnostic;

/// A file, or a position in one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub path: Arc<Path>,
    /// The line and the column, both from 1; `None` for the file as a whole.
    pub position: Option<(usize, usize)>,
}

/// An error or a warning, and where it applies.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub place: Place,
    pub message: String,
}

/// Where an embedded text begins. It has no position if its lines are not the file's, as in a quoted string.
#[derive(Clone, Debug)]
pub struct TextStart(pub Place);

impl Place {
    pub fn file(path: &Path) -> Self {
        Self { path: path.into(), position: None }
    }

    /// A finding with this message, at this place.
    pub fn says(self, message: impl fmt::Display) -> Finding {
        Finding { place: self, message: message.to_string() }
    }

    /// A compiler's message, at this place rather than its own.
    pub fn reports(self, diagnostic: &Diagnostic) -> Finding {
        self.says(Diagnostic { location: None, ..diagnostic.clone() })
    }
}

impl TextStart {
    /// The place in the file of a line and a column of the text.
    pub fn within(&self, line: usize, column: usize) -> Option<Place> {
        let (first_line, first_column) = self.0.position?;
        Some(Place {
            path: self.0.path.clone(),
            position: Some((first_line + line - 1, first_column + column - 1)),
        })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.position.map_or(Ok(()), |(line, column)| write!(f, ":{line}:{column}"))
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.place, self.message)
    }
}

impl std::error::Error for Finding {}
