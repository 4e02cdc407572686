//! Which controller is the primary for one role on one device.
//!
//! The primary is the client that holds the highest election id ever seen.
//!
//! ```text
//! A sends id 5    A is the primary
//! B sends id 3    B is a backup
//! A leaves        there is no primary, since 3 is less than 5
//! B sends id 5    B is the primary
//! ```

use std::collections::BTreeMap;

use tonic::Code;

use crate::Result;
use crate::codec::invalid;

/// Identifies one stream.
pub type ClientId = u64;

#[derive(Debug, Default)]
pub struct Election {
    /// A client with no election id can only ever be a backup.
    clients: BTreeMap<ClientId, Option<u128>>,
    /// The highest id ever seen. When its holder leaves, a backup takes over only by sending one at least as high.
    highest: Option<u128>,
}

impl Election {
    /// Records a client's election id. Returns the clients that must get an arbitration update.
    pub fn arbitrate(&mut self, client: ClientId, id: Option<u128>) -> Result<Vec<ClientId>> {
        if id.is_some() && self.clients.iter().any(|(other, other_id)| *other != client && *other_id == id) {
            return invalid("another controller has this election id");
        }

        let before = (self.primary(), self.highest);
        self.clients.insert(client, id);
        self.highest = self.highest.max(id);

        let has_changed = before != (self.primary(), self.highest);
        Ok(if has_changed { self.clients.keys().copied().collect() } else { vec![client] })
    }

    /// Returns the clients that must get an arbitration update.
    pub fn leave(&mut self, client: ClientId) -> Vec<ClientId> {
        let was_primary = self.primary() == Some(client);
        self.clients.remove(&client);
        if was_primary { self.clients.keys().copied().collect() } else { Vec::new() }
    }

    pub fn primary(&self) -> Option<ClientId> {
        self.clients.iter().find(|(_, id)| id.is_some() && **id == self.highest).map(|(client, _)| *client)
    }

    pub fn highest(&self) -> Option<u128> {
        self.highest
    }

    pub fn is_primary(&self, id: Option<u128>) -> bool {
        id == self.highest && self.primary().is_some()
    }

    /// The status in this client's arbitration update.
    pub fn status_of(&self, client: ClientId) -> (Code, &'static str) {
        match self.primary() {
            Some(primary) if primary == client => (Code::Ok, "this controller is the primary"),
            Some(_) => (Code::AlreadyExists, "another controller is the primary"),
            None => (Code::NotFound, "there is no primary"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_highest_bid_leads_and_a_backup_must_match_it_to_take_over() {
        let mut election = Election::default();
        assert_eq!(election.arbitrate(1, Some(5)).unwrap(), [1]);
        assert_eq!(election.arbitrate(2, Some(3)).unwrap(), [2]);
        assert_eq!(election.arbitrate(3, Some(5)).unwrap_err().code(), Code::InvalidArgument);
        assert_eq!([1, 2].map(|client| election.status_of(client).0), [Code::Ok, Code::AlreadyExists]);
        assert_eq!(election.arbitrate(3, Some(9)).unwrap(), [1, 2, 3]);
        assert!(election.is_primary(Some(9)) && !election.is_primary(Some(5)));

        assert_eq!(election.leave(2), [0u64; 0]);
        assert_eq!(election.leave(3), [1]);
        assert_eq!(election.status_of(1).0, Code::NotFound);
        assert!(!election.is_primary(Some(9)) && !election.is_primary(Some(5)));
        election.arbitrate(1, Some(9)).unwrap();
        assert_eq!(election.primary(), Some(1));
    }

    #[test]
    fn a_controller_without_an_id_never_leads() {
        let mut election = Election::default();
        election.arbitrate(1, None).unwrap();
        election.arbitrate(2, None).unwrap();
        assert!(election.primary().is_none() && !election.is_primary(None));
    }
}
