//! The names of the objects that have changed lately, so that a reader can catch up without looking at the others.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::ObjectName;

/// After more changes than this, reading everything again is no slower.
const LENGTH: usize = 64;

#[derive(Debug, Default)]
pub struct ChangeLog {
    end: Position,
    /// The newest comes first.
    latest: VecDeque<ObjectName>,
}

/// How far a reader has come.
#[derive(Clone, Debug, Default)]
pub struct Position {
    /// Its address tells one log from another.
    log: Arc<()>,
    changes: usize,
}

impl ChangeLog {
    pub fn record(&mut self, name: &ObjectName) {
        self.end.changes += 1;
        self.latest.truncate(LENGTH - 1);
        self.latest.push_front(name.clone());
    }

    pub fn end(&self) -> Position {
        self.end.clone()
    }

    /// `None` if the log does not reach back that far, or the position is of another log.
    pub fn since(&self, position: &Position) -> Option<BTreeSet<&ObjectName>> {
        let count = self.end.changes.checked_sub(position.changes)?;
        let is_covered = Arc::ptr_eq(&position.log, &self.end.log) && count <= self.latest.len();

        is_covered.then(|| self.latest.iter().take(count).collect())
    }
}
