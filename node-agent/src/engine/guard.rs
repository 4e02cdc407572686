//! Decides when a change on a host interface has cut the node off from the API server.

use std::time::{Duration, Instant};

/// With the probes' own timeouts, an undo comes well within 30 seconds.
const PATIENCE: Duration = Duration::from_secs(12);
/// A program that drops ARP does no harm until the neighbours' caches expire.
const TRIAL: Duration = Duration::from_secs(120);

/// What came of one attempt to reach the API server over a new connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contact {
    /// Any answer, a refused connection included, shows that the network works.
    Answered,
    /// It took the connection, but sent no reply.
    Connected,
    Silent,
}

/// `S` is the state of the pipelines that see host interfaces' frames.
#[derive(Debug, Default)]
pub struct Guard<S> {
    current: S,
    phase: Phase<S>,
}

#[derive(Debug, Default)]
enum Phase<S> {
    #[default]
    Settled,
    Trial {
        before: S,
        changed: Instant,
        last_heard: Instant,
        has_answered: bool,
    },
    Undone {
        at: Instant,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict<S> {
    Undo {
        from: S,
        to: S,
    },
    /// The undo did not help, so the change was not the cause.
    Redo,
}

impl<S: Clone + PartialEq> Guard<S> {
    pub fn settled_at(current: S) -> Self {
        Self { current, phase: Phase::Settled }
    }

    pub fn is_probing(&self) -> bool {
        !matches!(self.phase, Phase::Settled)
    }

    pub fn awaits_an_answer(&self) -> bool {
        matches!(self.phase, Phase::Trial { .. })
    }

    pub fn observe(&mut self, state: S, now: Instant) {
        if state == self.current {
            return;
        }
        let previous = std::mem::replace(&mut self.current, state);
        match &mut self.phase {
            Phase::Trial { has_answered: false, changed, .. } => *changed = now,
            phase => {
                *phase = Phase::Trial { before: previous, changed: now, last_heard: now, has_answered: false }
            }
        }
    }

    pub fn hear(&mut self, contact: Contact, started: Instant, now: Instant) -> Option<Verdict<S>> {
        match &mut self.phase {
            Phase::Settled => {}
            Phase::Trial { before, changed, last_heard, has_answered } => {
                // Once it has answered, a server that is merely slow is no reason to undo anything.
                if contact == Contact::Answered || contact == Contact::Connected && *has_answered {
                    *has_answered |= started >= *changed;
                    *last_heard = started.max(*last_heard);
                    if started >= *changed + TRIAL {
                        self.phase = Phase::Settled;
                    }
                } else if now >= *last_heard + PATIENCE {
                    let to = before.clone();
                    self.phase = Phase::Undone { at: now };
                    return Some(Verdict::Undo {
                        from: std::mem::replace(&mut self.current, to.clone()),
                        to,
                    });
                }
            }
            Phase::Undone { .. } if contact == Contact::Answered => self.phase = Phase::Settled,
            Phase::Undone { at } if now >= *at + PATIENCE => {
                self.phase = Phase::Settled;
                return Some(Verdict::Redo);
            }
            Phase::Undone { .. } => {}
        }
        None
    }

    /// Takes `state` for the present one without putting it on trial.
    pub fn accept(&mut self, state: S) {
        self.current = state;
    }
}

#[cfg(test)]
mod tests {
    use super::Contact::*;
    use super::*;

    enum Step {
        Change(u8),
        Probe(Contact),
    }
    use Step::*;

    /// The verdicts, with the second at which each came. The state is 0 at first.
    fn verdicts(steps: &[(u64, Step)]) -> Vec<(u64, Verdict<u8>)> {
        let (mut guard, start) = (Guard::settled_at(0), Instant::now());
        let run = |(second, step): &(u64, Step)| {
            let now = start + Duration::from_secs(*second);
            match step {
                Change(state) => guard.observe(*state, now),
                Probe(contact) => return Some((*second, guard.hear(*contact, now, now)?)),
            }
            None
        };
        steps.iter().filter_map(run).collect()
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
        assert_eq!(verdicts(&steps), [(14, Verdict::Undo { from: 3, to: 1 })]);
    }

    #[test]
    fn late_silence_counts_until_the_trial_ends() {
        let until = |last| {
            verdicts(&[
                (0, Change(1)),
                (1, Probe(Answered)),
                (last, Probe(Connected)),
                (last + 12, Probe(Silent)),
            ])
        };
        assert_eq!(until(50), [(62, Verdict::Undo { from: 1, to: 0 })]);
        assert_eq!(until(120), []);
    }

    #[test]
    fn an_undo_that_does_not_help_is_taken_back() {
        let after = |contact| {
            verdicts(&[(0, Change(1)), (12, Probe(Silent)), (13, Probe(contact)), (24, Probe(Silent))]).pop()
        };
        assert_eq!(after(Silent), Some((24, Verdict::Redo)));
        assert_eq!(after(Answered), Some((12, Verdict::Undo { from: 1, to: 0 })));
    }
}
