//! Gathers one digest's messages into lists, and holds back those that the controller has yet to acknowledge.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use p4k_artifact::Value;
use tokio::time::Instant;

use crate::store::DigestConfig;

/// Past so many messages that are not acknowledged, new ones are dropped.
const MAX_HELD: usize = 1 << 16;
/// Keeps a list well below gRPC's usual limit on a message.
const MAX_LIST: usize = 4096;
/// A controller may ask for centuries, which an `Instant` cannot hold everywhere.
const LONGEST_WAIT: Duration = Duration::from_secs(86_400 * 365);

type Message = Vec<Value>;

#[derive(Debug, Default)]
pub struct Lists {
    open: Vec<Message>,
    closes: Option<Instant>,
    /// By list id, with the time at which each is given up.
    sent: BTreeMap<u64, (Instant, Vec<Message>)>,
    held: HashSet<Message>,
    last_id: u64,
}

impl Lists {
    pub fn add(&mut self, message: &Message, config: DigestConfig, now: Instant) {
        while let Some((&id, _)) = self.sent.first_key_value().filter(|(_, (until, _))| *until <= now) {
            self.acknowledge(id);
        }
        if self.held.len() < MAX_HELD && self.held.insert(message.clone()) {
            self.open.push(message.clone());
            let is_full = [config.max_list_size as usize, MAX_LIST].contains(&self.open.len());
            self.closes =
                if is_full { Some(now) } else { self.closes.or(Some(after(now, config.max_timeout_ns))) };
        }
    }

    /// When [`Self::take`] next has a list.
    pub fn due(&self) -> Option<Instant> {
        self.closes
    }

    pub fn take(&mut self, config: DigestConfig, now: Instant) -> Option<(u64, Vec<Message>)> {
        self.closes.take_if(|time| *time <= now)?;
        self.last_id += 1;
        let list = std::mem::take(&mut self.open);
        self.sent.insert(self.last_id, (after(now, config.ack_timeout_ns), list.clone()));
        Some((self.last_id, list))
    }

    pub fn acknowledge(&mut self, id: u64) {
        for message in self.sent.remove(&id).into_iter().flat_map(|(_, list)| list) {
            self.held.remove(&message);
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
        let (mut lists, start) = (Lists::default(), Instant::now());
        let (a, b, at) = (vec![1.into()], vec![2.into()], |time| start + Duration::from_nanos(time));
        lists.add(&a, config, at(0));
        lists.add(&a, config, at(1));
        assert_eq!((lists.take(config, at(9)), lists.due()), (None, Some(at(10))));
        lists.add(&b, config, at(2));
        assert_eq!(lists.take(config, at(2)), Some((1, vec![a.clone(), b])));

        lists.add(&a, config, at(50));
        assert_eq!(lists.due(), None);
        lists.acknowledge(1);
        lists.add(&a, config, at(60));
        assert_eq!(lists.take(config, at(70)), Some((2, vec![a.clone()])));
        lists.add(&a, config, at(170));
        assert_eq!(lists.take(config, at(180)), Some((3, vec![a])));
    }
}
