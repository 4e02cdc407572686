//! Client arbitration: the elections of every device and role, and the update that each stream gets from them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

use super::election::{ClientId, Election};
use crate::proto::google::rpc;
use crate::{Result, Status, pb};

/// An election is kept after its clients have left, so the number of roles is bounded.
const MAX_ROLES: usize = 64;
const MAX_ROLE_BYTES: usize = 256;

#[derive(Debug, Default)]
pub struct Arbiter(Mutex<Inner>);

#[derive(Debug, Default)]
struct Inner {
    devices: BTreeMap<u64, DeviceRoles>,
    clients: BTreeMap<ClientId, watch::Sender<ClientState>>,
    last_client: ClientId,
}

#[derive(Debug, Default)]
struct DeviceRoles {
    elections: BTreeMap<String, Election>,
    incarnation: String,
}

/// The latest result of an election, for one client.
#[derive(Clone, Debug, Default)]
pub struct ClientState {
    pub is_primary: bool,
    pub update: pb::MasterArbitrationUpdate,
}

/// A stream's part in one election. Dropping it leaves the election.
pub struct Registration {
    arbiter: Arc<Arbiter>,
    client: ClientId,
    pub device_id: u64,
    pub role: String,
    pub state: watch::Receiver<ClientState>,
}

impl Arbiter {
    /// Forgets the elections of a device that has been recreated under the same id.
    pub fn note_incarnation(&self, device_id: u64, incarnation: &str) {
        let mut inner = self.lock();
        let device = inner.devices.entry(device_id).or_default();
        if device.incarnation != incarnation {
            *device = DeviceRoles { incarnation: incarnation.into(), ..DeviceRoles::default() };
        }
    }

    /// Adds a client to a role's election. It has no election id until it calls [`Registration::arbitrate`].
    pub fn register(self: &Arc<Self>, device_id: u64, role: String) -> Result<Registration> {
        let mut inner = self.lock();
        let elections = &mut inner.devices.entry(device_id).or_default().elections;
        if role.len() > MAX_ROLE_BYTES || elections.len() >= MAX_ROLES && !elections.contains_key(&role) {
            return Err(Status::resource_exhausted(format!(
                "a device has at most {MAX_ROLES} roles, named in {MAX_ROLE_BYTES} bytes"
            )));
        }
        elections.entry(role.clone()).or_default();

        inner.last_client += 1;
        let client = inner.last_client;
        let (sender, state) = watch::channel(ClientState::default());
        inner.clients.insert(client, sender);
        Ok(Registration { arbiter: self.clone(), client, device_id, role, state })
    }

    pub fn check_primary(&self, device_id: u64, role: &str, id: Option<pb::Uint128>) -> Result<()> {
        match self.lock().devices.get(&device_id).and_then(|device| device.elections.get(role)) {
            Some(election) if election.is_primary(to_u128(id)) => Ok(()),
            None if !role.is_empty() => Err(Status::not_found("no controller has taken this role")),
            _ => Err(Status::permission_denied("only the primary controller may write")),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Registration {
    pub fn arbitrate(&self, id: Option<pb::Uint128>) -> Result<()> {
        self.change(|election| election.arbitrate(self.client, to_u128(id)))
    }

    /// Applies `change` to the election, and notifies the clients that it returns.
    fn change(&self, change: impl FnOnce(&mut Election) -> Result<Vec<ClientId>>) -> Result<()> {
        let Inner { devices, clients, .. } = &mut *self.arbiter.lock();
        let device = devices.entry(self.device_id).or_default();
        let election = device.elections.entry(self.role.clone()).or_default();

        for client in change(election)? {
            let (code, message) = election.status_of(client);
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
                sender.send_replace(ClientState { is_primary: election.primary() == Some(client), update });
            }
        }
        Ok(())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.change(|election| Ok(election.leave(self.client))).ok();
        self.arbiter.lock().clients.remove(&self.client);
    }
}

fn to_u128(id: Option<pb::Uint128>) -> Option<u128> {
    id.map(|id| u128::from(id.high) << 64 | u128::from(id.low))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_that_is_made_again_forgets_the_highest_bid() {
        let arbiter = Arc::new(Arbiter::default());
        let wins = |incarnation, low| {
            arbiter.note_incarnation(1, incarnation);
            let registration = arbiter.register(1, String::new()).unwrap();
            let id = Some(pb::Uint128 { high: 0, low });
            registration.arbitrate(id).unwrap();
            arbiter.check_primary(1, "", id).is_ok()
        };
        assert_eq!([wins("first", 9), wins("first", 1), wins("second", 1)], [true, false, true]);
    }
}
