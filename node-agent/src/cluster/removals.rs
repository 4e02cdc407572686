//! Notices when something keeps removing the CNI plugin from the container runtime's configuration.
//!
//! A single removal is repaired at once, and the pods that started meanwhile are found by their addresses. If it
//! keeps happening, the agent can no longer promise that a new pod's first packets meet its pipelines.

use std::time::{Duration, Instant};

/// Two removals within this time are a problem, which lasts until this long has passed without one.
const WINDOW: Duration = Duration::from_mins(5);

#[derive(Debug, Default)]
pub struct Removals {
    last: Option<Instant>,
    is_recurring: bool,
}

impl Removals {
    pub fn record(&mut self, now: Instant) {
        self.is_recurring = self.is_recent(now);
        self.last = Some(now);
    }

    pub fn problem(&self, now: Instant) -> Option<String> {
        let message = "something keeps taking it out of the CNI configuration, and pods that start meanwhile \
                       are uncovered; tell the primary CNI to allow other plugins, and leave the chart's \
                       cni.keepCopy on";

        (self.is_recurring && self.is_recent(now)).then(|| message.into())
    }

    fn is_recent(&self, now: Instant) -> bool {
        self.last.is_some_and(|last| now < last + WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removals_are_a_problem_only_while_they_recur() {
        let start = Instant::now();
        let minute = |number| start + Duration::from_mins(number);
        let mut removals = Removals::default();

        removals.record(minute(0));
        removals.record(minute(10));
        assert_eq!(removals.problem(minute(10)), None);

        removals.record(minute(11));
        assert!(removals.problem(minute(15)).is_some());
        assert_eq!(removals.problem(minute(16)), None);
    }
}
