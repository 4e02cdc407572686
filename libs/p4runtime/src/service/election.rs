//! Which controller is the primary for one role on one device.

use std::collections::BTreeMap;

use tonic::Code;

use crate::Result;
use crate::codec::invalid;

/// Tells one stream from the others.
pub type ClientId = u64;

#[derive(Debug, Default)]
pub struct Election {
    /// A client with no election id can only ever be a backup.
    clients: BTreeMap<ClientId, Option<u128>>,
    /// The highest id ever seen. When its holder goes, no backup takes over until it bids as much.
    highest: Option<u128>,
}

impl Election {
    /// Returns the clients that must be told where they stand.
    pub fn bid(&mut self, client: ClientId, id: Option<u128>) -> Result<Vec<ClientId>> {
        if id.is_some() && self.clients.iter().any(|(other, bid)| *other != client && *bid == id) {
            return invalid("another controller has this election id");
        }
        let before = (self.primary(), self.highest);
        self.clients.insert(client, id);
        self.highest = self.highest.max(id);
        Ok(if before == (self.primary(), self.highest) {
            vec![client]
        } else {
            self.clients.keys().copied().collect()
        })
    }

    /// Returns the clients that must be told where they stand.
    pub fn leave(&mut self, client: ClientId) -> Vec<ClientId> {
        let was_primary = self.primary() == Some(client);
        self.clients.remove(&client);
        self.clients.keys().copied().filter(|_| was_primary).collect()
    }

    pub fn primary(&self) -> Option<ClientId> {
        self.clients.iter().find(|(_, bid)| bid.is_some() && **bid == self.highest).map(|(client, _)| *client)
    }

    pub fn highest(&self) -> Option<u128> {
        self.highest
    }

    pub fn is_primary(&self, id: Option<u128>) -> bool {
        id == self.highest && self.primary().is_some()
    }

    pub fn standing(&self, client: ClientId) -> (Code, &'static str) {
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
        assert_eq!(election.bid(1, Some(5)).unwrap(), [1]);
        assert_eq!(election.bid(2, Some(3)).unwrap(), [2]);
        assert_eq!(election.bid(3, Some(5)).unwrap_err().code(), Code::InvalidArgument);
        assert_eq!([1, 2].map(|client| election.standing(client).0), [Code::Ok, Code::AlreadyExists]);
        assert_eq!(election.bid(3, Some(9)).unwrap(), [1, 2, 3]);
        assert!(election.is_primary(Some(9)) && !election.is_primary(Some(5)));

        assert_eq!(election.leave(2), [0u64; 0]);
        assert_eq!(election.leave(3), [1]);
        assert_eq!(election.standing(1).0, Code::NotFound);
        assert!(!election.is_primary(Some(9)) && !election.is_primary(Some(5)));
        election.bid(1, Some(9)).unwrap();
        assert_eq!(election.primary(), Some(1));
    }

    #[test]
    fn a_controller_without_an_id_never_leads() {
        let mut election = Election::default();
        election.bid(1, None).unwrap();
        election.bid(2, None).unwrap();
        assert!(election.primary().is_none() && !election.is_primary(None));
    }
}
