//! Collects the effects of one reconcile pass, and tells the time during it.

use k8s_openapi::jiff::{SignedDuration, Timestamp};

use super::messages::{Effect, Write};

pub struct Outbox {
    pub now: Timestamp,
    pub effects: Vec<Effect>,
    /// When the pipeline that is being reconciled needs another pass.
    pub requeue_at: Option<Timestamp>,
    pub last_build_id: u64,
}

impl Outbox {
    pub fn new(now: Timestamp, last_build_id: u64) -> Self {
        Self { now, effects: Vec::new(), requeue_at: None, last_build_id }
    }

    pub fn push(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn write(&mut self, write: Write) {
        self.push(Effect::Write(write));
    }

    pub fn next_build_id(&mut self) -> u64 {
        self.last_build_id += 1;
        self.last_build_id
    }

    /// Whether `wait` has passed since `since`. If not, the pipeline is requeued for when it has.
    pub fn has_passed(&mut self, since: Timestamp, wait: SignedDuration) -> bool {
        let due = since + wait;
        if due <= self.now {
            return true;
        }

        self.requeue_at = Some(self.requeue_at.map_or(due, |earlier| earlier.min(due)));
        false
    }
}
