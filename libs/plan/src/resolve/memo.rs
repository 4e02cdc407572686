//! Remembers what each subject resolved to, so that one changed endpoint among thousands costs one resolution.

use std::collections::HashMap;
use std::sync::Arc;

use super::content::{ResolvedGroup, TitledEntry};
use crate::FastMap;
use crate::context::Answer;
use crate::subjects::Subject;

/// What one version of an object resolved to, by each item's position in the spec.
#[derive(Debug, Default)]
pub struct Memo {
    pub entries: HashMap<usize, BySubject<TitledEntry>>,
    pub groups: HashMap<usize, BySubject<ResolvedGroup>>,
}

/// One item's outcome for each subject of an answer.
#[derive(Debug)]
pub struct BySubject<T> {
    pub answer: Option<Arc<Answer>>,
    pub outcomes: Vec<Outcome<T>>,
}

#[derive(Debug, Default)]
pub enum Outcome<T> {
    /// The subject is new, or has a problem, which must be found again each time.
    #[default]
    Unknown,
    /// `None` if the item leaves the subject out.
    Known(Option<T>),
}

impl<T> Default for BySubject<T> {
    fn default() -> Self {
        Self { answer: None, outcomes: Vec::new() }
    }
}

impl<T> BySubject<T> {
    /// Moves the outcomes to where their subjects are in `answer`.
    ///
    /// Most changes leave the start and the end of the list alone, and only what lies between those is hashed.
    pub fn realign(&mut self, answer: Option<Arc<Answer>>) {
        let previous = std::mem::replace(&mut self.answer, answer);
        let old = previous.as_deref().map_or(&[][..], Answer::subjects);
        let new = self.answer.as_deref().map_or(&[][..], Answer::subjects);
        if std::ptr::eq(old, new) {
            return;
        }

        let is_same = |(old, new): &(&Subject, &Subject)| old == new;
        let start = old.iter().zip(new).take_while(is_same).count();
        let end = old[start..].iter().rev().zip(new[start..].iter().rev()).take_while(is_same).count();

        let later = self.outcomes.split_off(old.len() - end);
        let mut between: FastMap<_, _> = old[start..].iter().zip(self.outcomes.drain(start..)).collect();
        let outcome = |subject| between.remove(subject).unwrap_or_default();

        self.outcomes.extend(new[start..new.len() - end].iter().map(outcome));
        self.outcomes.extend(later);
    }
}
