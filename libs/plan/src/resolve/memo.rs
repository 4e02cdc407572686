//! Remembers what each subject resolved to, so that one changed endpoint among thousands costs one resolution.

use std::collections::HashMap;

use super::content::{ResolvedGroup, TitledEntry};
use crate::subjects::Subject;

/// What one version of an object resolved to, by each item's position in the spec.
#[derive(Debug, Default)]
pub struct Memo {
    pub entries: HashMap<usize, BySubject<TitledEntry>>,
    pub groups: HashMap<usize, BySubject<ResolvedGroup>>,
}

/// `None` for a subject that the item leaves out.
pub type BySubject<T> = HashMap<Subject, Option<T>>;
