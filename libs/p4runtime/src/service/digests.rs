//! Batches one digest's messages into lists, and suppresses duplicates of those that are not yet acknowledged.
//!
//! ```text
//! max_list_size 2, max_timeout 10, ack_timeout 100
//!
//! time  0   add a    starts a list, which is due at 10
//!       1   add a    dropped: a duplicate
//!       2   add b    the list is full, and is sent as list 1: [a, b]
//!      50   add a    dropped: list 1 is not acknowledged
//!     102   add a    list 1 has timed out, so this starts a new list
//! ```

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use p4k_artifact::Value;
use tokio::time::Instant;

use crate::store::DigestConfig;

/// New messages are dropped while this many are unacknowledged.
const MAX_UNACKNOWLEDGED: usize = 1 << 16;
/// Keeps a list well below gRPC's usual limit on a message.
const MAX_LIST: usize = 4096;
/// A controller may ask for centuries, which an `Instant` cannot hold everywhere.
const LONGEST_WAIT: Duration = Duration::from_secs(86_400 * 365);

type Message = Vec<Value>;

#[derive(Debug, Default)]
pub struct DigestBatcher {
    /// The list that is being filled.
    pending: Vec<Message>,
    /// When that list must be sent.
    deadline: Option<Instant>,
    /// By list id.
    sent: BTreeMap<u64, SentList>,
    /// Every message in `pending` or `sent`.
    unacknowledged: HashSet<Message>,
    last_id: u64,
}

#[derive(Debug)]
struct SentList {
    /// When the list counts as acknowledged although the controller has not answered.
    expires: Instant,
    messages: Vec<Message>,
}

impl DigestBatcher {
    pub fn add(&mut self, message: &Message, config: DigestConfig, now: Instant) {
        while let Some((&id, list)) = self.sent.first_key_value()
            && list.expires <= now
        {
            self.acknowledge(id);
        }

        if self.unacknowledged.len() < MAX_UNACKNOWLEDGED && self.unacknowledged.insert(message.clone()) {
            self.pending.push(message.clone());
            let is_full = [config.max_list_size as usize, MAX_LIST].contains(&self.pending.len());
            self.deadline =
                if is_full { Some(now) } else { self.deadline.or(Some(after(now, config.max_timeout_ns))) };
        }
    }

    /// When [`Self::take`] next has a list.
    pub fn due(&self) -> Option<Instant> {
        self.deadline
    }

    /// Returns the next list and its id, if one is due.
    pub fn take(&mut self, config: DigestConfig, now: Instant) -> Option<(u64, Vec<Message>)> {
        self.deadline.take_if(|time| *time <= now)?;

        self.last_id += 1;
        let list = std::mem::take(&mut self.pending);
        let expires = after(now, config.ack_timeout_ns);
        self.sent.insert(self.last_id, SentList { expires, messages: list.clone() });
        Some((self.last_id, list))
    }

    pub fn acknowledge(&mut self, id: u64) {
        for message in self.sent.remove(&id).into_iter().flat_map(|list| list.messages) {
            self.unacknowledged.remove(&message);
        }
    }
}

fn after(now: Instant, nanoseconds: u64) -> Instant {
    now + Duration::from_nanos(nanoseconds).min(LONGEST_WAIT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_repeats_only_once_it_is_acknowledged_or_given_up() {
        let config = DigestConfig { max_timeout_ns: 10, max_list_size: 2, ack_timeout_ns: 100 };
        let mut batcher = DigestBatcher::default();
        let start = Instant::now();
        let at = |time| start + Duration::from_nanos(time);
        let a = vec![1.into()];
        let b = vec![2.into()];

        batcher.add(&a, config, at(0));
        batcher.add(&a, config, at(1));
        assert_eq!((batcher.take(config, at(9)), batcher.due()), (None, Some(at(10))));
        batcher.add(&b, config, at(2));
        assert_eq!(batcher.take(config, at(2)), Some((1, vec![a.clone(), b])));

        batcher.add(&a, config, at(50));
        assert_eq!(batcher.due(), None);
        batcher.acknowledge(1);
        batcher.add(&a, config, at(60));
        assert_eq!(batcher.take(config, at(70)), Some((2, vec![a.clone()])));
        batcher.add(&a, config, at(170));
        assert_eq!(batcher.take(config, at(180)), Some((3, vec![a])));
    }
}
