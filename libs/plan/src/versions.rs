//! Which version of an object goes into a plan.

use std::fmt::Display;
use std::sync::Arc;

use p4k_crds::Object;

use crate::resolve::{Content, Resolution};
use crate::{Problem, Reason};

/// The versions of one object. The latest is chosen unless it is refused, and then the earlier one stays.
#[derive(Debug)]
pub struct ObjectVersions {
    pub latest: Arc<Resolution>,
    /// The version that was in effect, if that is not the latest.
    pub earlier: Option<Arc<Resolution>>,
    /// Whether the latest version has yet to take effect. Only then can a lack of room refuse it.
    is_change: bool,
    is_refused: bool,
    is_partial: bool,
    /// Why the latest version is not wholly in the plan.
    pub problem: Option<Box<Problem>>,
}

/// How much of an object, in whichever version, is in a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Applied {
    Nothing,
    Part,
    Whole,
}

impl ObjectVersions {
    pub fn new(latest: Arc<Resolution>, earlier: Option<Arc<Resolution>>, is_change: bool) -> Self {
        let problem = latest.outcome.as_ref().err().cloned().map(Box::new);
        Self { latest, earlier, is_change, is_refused: problem.is_some(), is_partial: false, problem }
    }

    /// The latest version first.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Resolution>> {
        [&self.latest].into_iter().chain(&self.earlier)
    }

    /// Returns `None` if no version is valid.
    pub fn chosen(&self) -> Option<&Arc<Resolution>> {
        let version = if self.is_refused { self.earlier.as_ref()? } else { &self.latest };
        version.outcome.is_ok().then_some(version)
    }

    pub fn chosen_object(&self) -> Option<&Arc<Object>> {
        self.chosen().map(|version| &version.object)
    }

    /// What the object contributes on this node.
    pub fn content(&self) -> Option<&Content> {
        self.chosen()?.content()
    }

    /// Whether the chosen version is a change, which `refuse` can still keep out.
    pub fn can_refuse(&self) -> bool {
        self.is_change && !self.is_refused
    }

    /// What the object would contribute after `refuse`.
    pub fn earlier_content(&self) -> Option<&Content> {
        self.earlier.as_ref()?.content()
    }

    /// Falls back to the earlier version.
    pub fn refuse(&mut self, problem: Problem) {
        self.is_refused = true;
        self.problem = Some(Box::new(problem));
    }

    /// Records that a part of the chosen version is left out.
    pub fn mark_partial(&mut self, problem: Problem) {
        self.is_partial = true;
        self.problem.get_or_insert(Box::new(problem));
    }

    pub fn applied(&self) -> Applied {
        match self.chosen() {
            None => Applied::Nothing,
            Some(_) if self.is_partial => Applied::Part,
            Some(_) => Applied::Whole,
        }
    }

    /// The problem of a younger object whose `field` asks for `what`, which this object has.
    pub fn conflict(&self, field: impl Into<String>, what: impl Display) -> Problem {
        let message = format!("{what} is taken by {}, which is older", self.latest.object);
        Problem::new(Reason::Conflict, field, message)
    }
}
