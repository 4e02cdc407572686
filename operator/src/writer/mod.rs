//! Sends writes to the API server: a few at a time, in order for each target, and only the newest of those waiting.

mod requests;
mod taint;

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use futures::FutureExt;
use kube::Client;
use p4k_crds::release::Release;
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::requests::{Outcome, Sender};
use crate::index::Write;
use crate::metrics::Metrics;

const CONCURRENCY: usize = 8;
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(8);

/// What a write changes. A newer write to the same target replaces one that is still waiting.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum WriteTarget {
    Status {
        uid: String,
    },
    /// By reason too, so that a compiler's warnings are not replaced by the event that follows them.
    Event {
        uid: String,
        reason: String,
    },
    ConfigMap(String),
    Node(String),
}

pub struct Writer {
    sender: Sender,
    waiting: HashMap<WriteTarget, Write>,
    /// The targets of `waiting` that are not `busy`.
    queue: VecDeque<WriteTarget>,
    /// The targets that are in `sending` or in `backing_off`.
    busy: HashSet<WriteTarget>,
    sending: JoinSet<(WriteTarget, Outcome)>,
    /// Failed writes wait here, where they do not count against `CONCURRENCY`.
    backing_off: JoinSet<(WriteTarget, Option<Write>)>,
    /// It doubles with each failure, and any success resets it.
    backoff: Duration,
}

impl WriteTarget {
    fn of(write: &Write) -> Self {
        match write {
            Write::Status(object, _) => Self::Status { uid: object.uid.clone() },
            Write::Event { object, reason, .. } => {
                Self::Event { uid: object.uid.clone(), reason: reason.clone() }
            }
            Write::Release(release) => Self::ConfigMap(Release::config_map_name(&release.uid)),
            Write::DeleteConfigMap(name) => Self::ConfigMap(name.clone()),
            Write::RemoveTaint { node, .. } => Self::Node(node.clone()),
        }
    }
}

impl Writer {
    /// `namespace` is the operator's own.
    pub fn new(client: Client, namespace: &str, metrics: Metrics) -> Self {
        Self {
            sender: Sender::new(client, namespace, metrics),
            waiting: HashMap::new(),
            queue: VecDeque::new(),
            busy: HashSet::new(),
            sending: JoinSet::new(),
            backing_off: JoinSet::new(),
            backoff: FIRST_BACKOFF,
        }
    }

    pub fn push(&mut self, write: Write) {
        let target = WriteTarget::of(&write);
        let was_waiting = self.waiting.insert(target.clone(), write).is_some();
        if was_waiting || self.busy.contains(&target) {
            return;
        }

        // Releases and taints go first, since they hold up traffic and pods. The rest is only information.
        match target {
            WriteTarget::ConfigMap(_) | WriteTarget::Node(_) => self.queue.push_front(target),
            WriteTarget::Status { .. } | WriteTarget::Event { .. } => self.queue.push_back(target),
        }
    }

    /// Makes progress for as long as it is polled, and never returns. It is cancel-safe.
    pub async fn drive(&mut self) {
        loop {
            self.start_sending();

            tokio::select! {
                Some(Ok((target, outcome))) = self.sending.join_next() => self.finish_attempt(target, outcome),
                Some(Ok((target, retry))) = self.backing_off.join_next() => self.free(target, retry),
                else => return std::future::pending().await,
            }
        }
    }

    fn start_sending(&mut self) {
        while self.sending.len() < CONCURRENCY
            && let Some(target) = self.queue.pop_front()
            && let Some(write) = self.waiting.remove(&target)
        {
            self.busy.insert(target.clone());
            let sender = self.sender.clone();
            self.sending.spawn(async move { (target, sender.attempt(write).await) });
        }
    }

    fn finish_attempt(&mut self, target: WriteTarget, outcome: Outcome) {
        match outcome {
            Outcome::Done => {
                self.backoff = FIRST_BACKOFF;
                self.free(target, None);
            }
            Outcome::Failed { retry } => {
                self.backing_off.spawn(sleep(self.backoff).map(|()| (target, retry.map(|write| *write))));
                self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
            }
        }
    }

    /// Queues the target's next write. One that has come meanwhile replaces the `retry`.
    fn free(&mut self, target: WriteTarget, retry: Option<Write>) {
        self.busy.remove(&target);

        if let Some(write) = self.waiting.remove(&target).or(retry) {
            self.waiting.insert(target.clone(), write);
            self.queue.push_back(target);
        }
    }
}
