//! Whether a resource is `Ready`, `Reconciling` or `Stalled`, and the conditions that say so to kstatus.

use k8s_openapi::jiff::Timestamp;
use p4k_crds::{Condition, Status};
use p4k_plan::Problem;

const MAX_MESSAGE_CHARS: usize = 4000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Ready,
    Reconciling,
    Stalled,
}

/// A resource's state, and why it is in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Readiness {
    pub state: State,
    pub reason: String,
    pub message: String,
}

impl State {
    pub const ALL: [Self; 3] = [Self::Ready, Self::Reconciling, Self::Stalled];

    /// The type of the condition that is true in this state.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ready => "Ready",
            Self::Reconciling => "Reconciling",
            Self::Stalled => "Stalled",
        }
    }
}

impl Readiness {
    pub fn ready(message: impl Into<String>) -> Self {
        Self::new(State::Ready, "Applied", message.into())
    }

    pub fn reconciling(reason: &str, message: impl Into<String>) -> Self {
        Self::new(State::Reconciling, reason, message.into())
    }

    pub fn stalled(reason: &str, message: impl Into<String>) -> Self {
        Self::new(State::Stalled, reason, message.into())
    }

    fn new(state: State, reason: &str, mut message: String) -> Self {
        if let Some((end, _)) = message.char_indices().nth(MAX_MESSAGE_CHARS) {
            message.replace_range(end.., "…");
        }
        Self { state, reason: reason.into(), message }
    }

    /// Returns `None` if none of the three conditions is true.
    pub fn from_status(status: &Status) -> Option<Self> {
        State::ALL.into_iter().find_map(|state| {
            let condition = find_condition(status, state, "True")?;
            Some(Self { state, reason: condition.reason.clone(), message: condition.message.clone() })
        })
    }

    /// A condition whose status is the same as `before` keeps its transition time.
    pub fn to_status(&self, generation: i64, before: &Status, now: Timestamp) -> Status {
        let condition = |state: State| {
            let status = if state == self.state { "True" } else { "False" };
            let last_transition_time = match find_condition(before, state, status) {
                Some(unchanged) => unchanged.last_transition_time.clone(),
                None => format!("{now:.0}"),
            };

            // The other conditions repeat the reason, since Kubernetes 1.20 refuses an empty string as null.
            let has_message = state == self.state || state == State::Ready;
            let message = if has_message { &self.message } else { &self.reason };

            Condition {
                r#type: state.name().into(),
                status: status.into(),
                reason: self.reason.clone(),
                message: message.clone(),
                observed_generation: generation,
                last_transition_time,
            }
        };

        Status { observed_generation: generation, conditions: State::ALL.map(condition).into() }
    }
}

fn find_condition<'a>(status: &'a Status, state: State, value: &str) -> Option<&'a Condition> {
    status.conditions.iter().find(|condition| condition.r#type == state.name() && condition.status == value)
}

impl From<&Problem> for Readiness {
    fn from(problem: &Problem) -> Self {
        Self::stalled(&problem.reason.to_string(), problem.to_string())
    }
}
