//! The controllers that have a stream open, and what each is told of the elections.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use tokio::sync::watch;

use super::election::{ClientId, Election};
use crate::proto::google::rpc;
use crate::store::Config;
use crate::{Result, Status, pb};

/// A role's election is remembered for good, so their number has a bound.
const MAX_ROLES: usize = 64;
const MAX_ROLE_BYTES: usize = 256;

#[derive(Debug, Default)]
pub struct Lobby(Mutex<Inner>);

#[derive(Debug, Default)]
struct Inner {
    devices: BTreeMap<u64, DeviceRoles>,
    clients: BTreeMap<ClientId, watch::Sender<Standing>>,
    last_client: ClientId,
}

#[derive(Debug, Default)]
struct DeviceRoles {
    elections: BTreeMap<String, Election>,
    /// What `VERIFY_AND_SAVE` has left for `COMMIT`. The store holds it, so it goes with the device.
    saved: Weak<Config>,
    incarnation: String,
}

#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub is_primary: bool,
    pub update: pb::MasterArbitrationUpdate,
}

/// A stream's place in an election, which it gives up when it is dropped.
pub struct Seat {
    lobby: Arc<Lobby>,
    client: ClientId,
    pub device_id: u64,
    pub role: String,
    pub standing: watch::Receiver<Standing>,
}

impl Lobby {
    /// A device that is made again under the same id starts with no elections.
    pub fn meet(&self, device_id: u64, incarnation: &str) {
        let mut inner = self.lock();
        let device = inner.devices.entry(device_id).or_default();
        if device.incarnation != incarnation {
            *device = DeviceRoles { incarnation: incarnation.into(), ..DeviceRoles::default() };
        }
    }

    pub fn seat(self: &Arc<Self>, device_id: u64, role: String) -> Result<Seat> {
        let mut inner = self.lock();
        let elections = &mut inner.devices.entry(device_id).or_default().elections;
        if role.len() > MAX_ROLE_BYTES || elections.len() >= MAX_ROLES && !elections.contains_key(&role) {
            return Err(Status::resource_exhausted(format!(
                "a device has at most {MAX_ROLES} roles, named in {MAX_ROLE_BYTES} bytes"
            )));
        }
        elections.entry(role.clone()).or_default();
        inner.last_client += 1;
        let (client, (sender, standing)) = (inner.last_client, watch::channel(Standing::default()));
        inner.clients.insert(client, sender);
        Ok(Seat { lobby: self.clone(), client, device_id, role, standing })
    }

    pub fn check_primary(&self, device_id: u64, role: &str, id: Option<pb::Uint128>) -> Result<()> {
        match self.lock().devices.get(&device_id).and_then(|device| device.elections.get(role)) {
            Some(election) if election.is_primary(number(id)) => Ok(()),
            None if !role.is_empty() => Err(Status::not_found("no controller has taken this role")),
            _ => Err(Status::permission_denied("only the primary controller may write")),
        }
    }

    /// Returns the one that was there.
    pub fn replace_saved(&self, device_id: u64, config: Option<&Arc<Config>>) -> Option<Arc<Config>> {
        let config = config.map(Arc::downgrade).unwrap_or_default();
        std::mem::replace(&mut self.lock().devices.entry(device_id).or_default().saved, config).upgrade()
    }

    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Seat {
    pub fn bid(&self, id: Option<pb::Uint128>) -> Result<()> {
        self.change(|election| election.bid(self.client, number(id)))
    }

    fn change(&self, change: impl FnOnce(&mut Election) -> Result<Vec<ClientId>>) -> Result<()> {
        let Inner { devices, clients, .. } = &mut *self.lobby.lock();
        let election =
            devices.entry(self.device_id).or_default().elections.entry(self.role.clone()).or_default();
        for client in change(election)? {
            let (code, message) = election.standing(client);
            let update = pb::MasterArbitrationUpdate {
                device_id: self.device_id,
                role: (!self.role.is_empty())
                    .then(|| pb::Role { name: self.role.clone(), ..Default::default() }),
                election_id: election
                    .highest()
                    .map(|id| pb::Uint128 { high: (id >> 64) as u64, low: id as u64 }),
                status: Some(rpc::Status { code: code.into(), message: message.into(), details: Vec::new() }),
            };
            if let Some(sender) = clients.get(&client) {
                sender.send_replace(Standing { is_primary: election.primary() == Some(client), update });
            }
        }
        Ok(())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.change(|election| Ok(election.leave(self.client))).ok();
        self.lobby.lock().clients.remove(&self.client);
    }
}

fn number(id: Option<pb::Uint128>) -> Option<u128> {
    id.map(|id| u128::from(id.high) << 64 | u128::from(id.low))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_that_is_made_again_forgets_the_highest_bid() {
        let lobby = Arc::new(Lobby::default());
        let wins = |incarnation, low| {
            lobby.meet(1, incarnation);
            let (seat, id) = (lobby.seat(1, String::new()).unwrap(), Some(pb::Uint128 { high: 0, low }));
            seat.bid(id).unwrap();
            lobby.check_primary(1, "", id).is_ok()
        };
        assert_eq!([wins("first", 9), wins("first", 1), wins("second", 1)], [true, false, true]);
    }
}
