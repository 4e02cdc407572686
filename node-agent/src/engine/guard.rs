//! Decides when a change has cut the node off from the API server. It does no I/O and reads no clock.
//!
//! ```text
//! Idle        --- a change ----------------------> Trial
//! Trial       --- answered 120 s after it -------> Idle
//! Trial       --- 12 s without an answer --------> RolledBack   action: RollBack
//! RolledBack  --- an answer ---------------------> Idle         the change was the cause
//! RolledBack  --- 12 s more without an answer ---> Idle         action: Reapply
//! ```
//!
//! A rollback undoes every change since the last answer. If the state goes from 0 to 1, a probe is answered, and
//! the state goes to 2 and then 3, silence leads back to 1.

use std::time::{Duration, Instant};

/// With the probes' own timeouts, a rollback comes well within 30 seconds.
const SILENCE_LIMIT: Duration = Duration::from_secs(12);
/// A trial is long because a program that drops ARP does no harm until the neighbours' caches expire.
const TRIAL_LENGTH: Duration = Duration::from_secs(120);

/// What came of one attempt to reach the API server over a new connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeOutcome {
    /// Any answer, a refused connection included, shows that the network works.
    Answered,
    /// The server took the connection, but sent no reply.
    Connected,
    /// No connection was made.
    Silent,
}

/// `S` is the state of the pipelines that could cut the node off.
#[derive(Debug)]
pub struct CutOffGuard<S> {
    current: S,
    phase: Phase<S>,
}

#[derive(Debug)]
enum Phase<S> {
    Idle,
    Trial(Trial<S>),
    RolledBack { at: Instant },
}

#[derive(Debug)]
struct Trial<S> {
    /// The state to roll back to.
    before: S,
    changed_at: Instant,
    /// When the last successful probe started, or else when the trial did.
    reachable_at: Instant,
    /// Whether a probe that started after the change has been answered.
    has_answered: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum GuardAction<S> {
    RollBack {
        from: S,
        to: S,
    },
    /// The rollback did not help, so the change was not the cause.
    Reapply,
}

impl<S: Clone + PartialEq> CutOffGuard<S> {
    pub fn new(current: S) -> Self {
        Self { current, phase: Phase::Idle }
    }

    pub fn wants_probe(&self) -> bool {
        !matches!(self.phase, Phase::Idle)
    }

    pub fn is_on_trial(&self) -> bool {
        matches!(self.phase, Phase::Trial(_))
    }

    /// The current state, and the one that a rollback would go back to.
    pub fn states(&self) -> impl Iterator<Item = &S> {
        let before = if let Phase::Trial(trial) = &self.phase { Some(&trial.before) } else { None };

        before.into_iter().chain([&self.current])
    }

    /// Makes `state` the current one, and puts it on trial if it differs.
    pub fn observe(&mut self, state: S, now: Instant) {
        if state == self.current {
            return;
        }

        let before = std::mem::replace(&mut self.current, state);
        match &mut self.phase {
            // The earlier change is still unproven, so the two share one trial.
            Phase::Trial(trial) if !trial.has_answered => trial.changed_at = now,
            phase => {
                *phase =
                    Phase::Trial(Trial { before, changed_at: now, reachable_at: now, has_answered: false });
            }
        }
    }

    /// Makes `state` the current one without putting it on trial.
    pub fn accept(&mut self, state: S) {
        self.current = state;
    }

    pub fn record_probe(
        &mut self,
        outcome: ProbeOutcome,
        started: Instant,
        ended: Instant,
    ) -> Option<GuardAction<S>> {
        match &mut self.phase {
            Phase::Idle => {}
            Phase::Trial(trial) => {
                let is_reachable = match outcome {
                    ProbeOutcome::Answered => true,
                    // Once it has answered, a server that is merely slow is no reason to roll anything back.
                    ProbeOutcome::Connected => trial.has_answered,
                    ProbeOutcome::Silent => false,
                };

                if is_reachable {
                    trial.has_answered |= started >= trial.changed_at;
                    trial.reachable_at = started.max(trial.reachable_at);
                    if started >= trial.changed_at + TRIAL_LENGTH {
                        self.phase = Phase::Idle;
                    }
                } else if ended >= trial.reachable_at + SILENCE_LIMIT {
                    let to = trial.before.clone();
                    let from = std::mem::replace(&mut self.current, to.clone());
                    self.phase = Phase::RolledBack { at: ended };
                    return Some(GuardAction::RollBack { from, to });
                }
            }
            Phase::RolledBack { .. } if outcome == ProbeOutcome::Answered => self.phase = Phase::Idle,
            Phase::RolledBack { at } if ended >= *at + SILENCE_LIMIT => {
                self.phase = Phase::Idle;
                return Some(GuardAction::Reapply);
            }
            Phase::RolledBack { .. } => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::ProbeOutcome::*;
    use super::*;

    enum Step {
        Change(u8),
        Probe(ProbeOutcome),
    }
    use Step::*;

    /// The guard's actions, with the second at which each came. The state is 0 at first.
    fn actions(steps: &[(u64, Step)]) -> Vec<(u64, GuardAction<u8>)> {
        let mut guard = CutOffGuard::new(0);
        let start = Instant::now();

        let mut actions = Vec::new();
        for (second, step) in steps {
            let now = start + Duration::from_secs(*second);
            match step {
                Change(state) => guard.observe(*state, now),
                Probe(outcome) => {
                    actions.extend(guard.record_probe(*outcome, now, now).map(|action| (*second, action)));
                }
            }
        }
        actions
    }

    #[test]
    fn silence_undoes_every_change_since_the_last_answer() {
        let steps = [
            (0, Change(1)),
            (1, Probe(Answered)),
            (2, Change(2)),
            (3, Change(3)),
            (9, Probe(Silent)),
            (14, Probe(Connected)),
        ];

        assert_eq!(actions(&steps), [(14, GuardAction::RollBack { from: 3, to: 1 })]);
    }

    #[test]
    fn late_silence_counts_until_the_trial_ends() {
        let until = |last| {
            actions(&[
                (0, Change(1)),
                (1, Probe(Answered)),
                (last, Probe(Connected)),
                (last + 12, Probe(Silent)),
            ])
        };

        assert_eq!(until(50), [(62, GuardAction::RollBack { from: 1, to: 0 })]);
        assert_eq!(until(120), []);
    }

    #[test]
    fn an_undo_that_does_not_help_is_taken_back() {
        let after = |outcome| {
            actions(&[(0, Change(1)), (12, Probe(Silent)), (13, Probe(outcome)), (24, Probe(Silent))]).pop()
        };

        assert_eq!(after(Silent), Some((24, GuardAction::Reapply)));
        assert_eq!(after(Answered), Some((12, GuardAction::RollBack { from: 1, to: 0 })));
    }
}
