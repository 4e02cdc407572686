//! Which version of an object goes into a plan.

use std::sync::Arc;

use p4k_crds::Object;

use crate::resolve::{Content, Resolution};
use crate::{Problem, Reason};

/// The newest version, unless something refuses it; then the one that was in effect before.
#[derive(Debug)]
pub struct Choice {
    pub latest: Arc<Resolution>,
    /// The version that was in effect, if it is another.
    pub earlier: Option<Arc<Resolution>>,
    /// The latest version has not been in effect yet.
    is_change: bool,
    refused: bool,
    partial: bool,
    pub problem: Option<Box<Problem>>,
}

/// How much of an object, in whichever version, is in a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    None,
    Part,
    Whole,
}

impl Choice {
    pub fn new(latest: Arc<Resolution>, earlier: Option<Arc<Resolution>>, is_change: bool) -> Self {
        let problem = latest.outcome.as_ref().err().cloned().map(Box::new);
        Self { refused: problem.is_some(), latest, earlier, is_change, partial: false, problem }
    }

    pub fn chosen(&self) -> Option<&Arc<Resolution>> {
        if self.refused { self.earlier.as_ref() } else { Some(&self.latest) }
            .filter(|version| version.outcome.is_ok())
    }

    pub fn accepted(&self) -> Option<&Arc<Object>> {
        self.chosen().map(|version| &version.object)
    }

    /// What the object contributes at this site.
    pub fn content(&self) -> Option<&Content> {
        content(self.chosen()?)
    }

    /// What it would contribute after `refuse`. The outer `None` means that there is no change to refuse.
    pub fn content_if_refused(&self) -> Option<Option<&Content>> {
        (self.is_change && !self.refused).then(|| content(self.earlier.as_ref()?))
    }

    pub fn refuse(&mut self, problem: Problem) {
        self.refused = true;
        self.problem = Some(Box::new(problem));
    }

    /// Records that a part of the chosen version is left out.
    pub fn cut(&mut self, problem: Problem) {
        self.partial = true;
        self.problem.get_or_insert(Box::new(problem));
    }

    pub fn effect(&self) -> Effect {
        match self.chosen() {
            None => Effect::None,
            Some(_) if self.partial => Effect::Part,
            Some(_) => Effect::Whole,
        }
    }

    pub fn conflict(&self, field: impl Into<String>, what: impl std::fmt::Display) -> Problem {
        Problem::new(
            Reason::Conflict,
            field,
            format!("{what} is taken by {}, which is older", self.latest.object),
        )
    }
}

fn content(version: &Resolution) -> Option<&Content> {
    version.outcome.as_ref().ok().filter(|resolved| resolved.applies).map(|resolved| &resolved.content)
}
