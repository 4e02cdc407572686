//! Judges the times when the CNI plugin was found missing from the runtime's configuration.
//!
//! One lapse is mended at once, and its pods are attached. When they recur, the next pod cannot be promised cover.

use std::time::{Duration, Instant};

/// Lapses that are this close together recur, and this long without one ends that.
const MEMORY: Duration = Duration::from_mins(5);

#[derive(Debug, Default)]
pub struct Lapses {
    last: Option<Instant>,
    recur: bool,
}

impl Lapses {
    pub fn note(&mut self, now: Instant) {
        self.recur = self.is_recent(now);
        self.last = Some(now);
    }

    pub fn problem(&self, now: Instant) -> Option<String> {
        let message = "something keeps taking it out of the CNI configuration, and pods that start meanwhile \
                       are uncovered; tell the primary CNI to allow other plugins, and leave the chart's \
                       cni.keepCopy on";

        (self.recur && self.is_recent(now)).then(|| message.into())
    }

    fn is_recent(&self, now: Instant) -> bool {
        self.last.is_some_and(|last| now < last + MEMORY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lapses_are_a_problem_only_while_they_recur() {
        let start = Instant::now();
        let minute = |number| start + Duration::from_mins(number);
        let mut lapses = Lapses::default();

        lapses.note(minute(0));
        lapses.note(minute(10));
        assert_eq!(lapses.problem(minute(10)), None);

        lapses.note(minute(11));
        assert!(lapses.problem(minute(15)).is_some());
        assert_eq!(lapses.problem(minute(16)), None);
    }
}
