//! What the operator concludes about an object, and how kstatus spells it.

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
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

impl Verdict {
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

    /// The verdict that `status` spells, if it spells one.
    pub fn read(status: &Status) -> Option<Self> {
        State::ALL.into_iter().find_map(|state| {
            let condition = status
                .conditions
                .iter()
                .find(|condition| condition.r#type == state.name() && condition.status == "True")?;
            Some(Self { state, reason: condition.reason.clone(), message: condition.message.clone() })
        })
    }

    /// A condition that is as true as it was `before` keeps its time.
    pub fn spell(&self, generation: i64, before: &Status, now: Timestamp) -> Status {
        let condition = |state: State| {
            let status = if state == self.state { "True" } else { "False" };
            let same = before
                .conditions
                .iter()
                .find(|condition| condition.r#type == state.name() && condition.status == status);
            Condition {
                r#type: state.name().into(),
                status: status.into(),
                reason: self.reason.clone(),
                // Kubernetes 1.20 takes an empty string for null, and refuses it.
                message: if state == self.state || state == State::Ready {
                    &self.message
                } else {
                    &self.reason
                }
                .clone(),
                observed_generation: generation,
                last_transition_time: same
                    .map_or_else(|| format!("{now:.0}"), |same| same.last_transition_time.clone()),
            }
        };
        Status { observed_generation: generation, conditions: State::ALL.map(condition).into() }
    }
}

impl From<&Problem> for Verdict {
    fn from(problem: &Problem) -> Self {
        Self::stalled(&problem.reason.to_string(), problem.to_string())
    }
}
