//! A program's clone sessions, multicast groups and flood set. Each list is replaced whole.

use std::collections::BTreeMap;
use std::path::Path;

use libbpf_rs::libbpf_sys::BPF_F_INNER_MAP;
use libbpf_rs::{MapCore, MapFlags, MapHandle};
use p4k_artifact::state::{PipelineState, Replica};
use p4k_artifact::{Interface, PortId};

use crate::abi::{self, MAX_REPLICAS, REPLICA_BYTES, ReplicaKind};
use crate::bits::{long_word, word};
use crate::error::{Doing, Error, Result};
use crate::kernel::maps;

pub const REPLICAS: &str = "p4k_replicas";

/// Lists are written this many to a call, which bounds the descriptors that are open.
const LISTS_PER_WRITE: usize = 256;

/// Encoded lists by key.
type Lists = BTreeMap<u64, Vec<u8>>;

#[derive(Debug)]
pub struct Replicas {
    map: MapHandle,
    installed: Lists,
}

/// The keys of the lists that are no longer wanted.
#[derive(Default)]
pub struct Stale(Vec<u64>);

impl Replicas {
    pub fn open(folder: &Path) -> Result<Self> {
        let map = maps::open(&folder.join(REPLICAS))?;

        let mut installed = Lists::new();
        for key in map.keys() {
            let id = map.lookup(&key, MapFlags::ANY).doing("read a replica list")?.unwrap_or_default();
            let list = MapHandle::from_map_id(word(&id, 0)).doing("open a replica list")?;
            let bytes = maps::read_all(&list)?.flat_map(|(_, bytes)| bytes).collect();
            installed.insert(long_word(&key, 0), bytes);
        }
        Ok(Self { map, installed })
    }

    /// Writes the lists that are new or differ. Without a `state`, sessions and groups stay as they are.
    pub fn write(
        &mut self,
        interface: &Interface,
        state: Option<&PipelineState>,
        flood: impl Iterator<Item = PortId>,
    ) -> Result<Stale> {
        let mut wanted = state.map_or_else(|| self.installed.clone(), |state| lists(interface, state));
        let flood: Vec<_> = flood.map(|port| Replica { port, instance: 0 }).collect();
        wanted.insert(ReplicaKind::Flood.key(0), encode(&flood, 0, 0));
        wanted.retain(|_, list| !list.is_empty());

        if wanted.values().any(|list| list.len() > (MAX_REPLICAS * REPLICA_BYTES) as usize) {
            let why =
                format!("a clone session, a multicast group or a flood has at most {MAX_REPLICAS} replicas");
            return Err(Error::Unsupported(why));
        }

        let changed: Vec<_> =
            wanted.iter().filter(|(key, list)| self.installed.get(key) != Some(list)).collect();
        for batch in changed.chunks(LISTS_PER_WRITE) {
            let lists = batch
                .iter()
                .map(|(_, list)| maps::array_of(REPLICAS, REPLICA_BYTES, list, BPF_F_INNER_MAP))
                .collect::<Result<Vec<_>>>()?;
            let keys: Vec<_> = batch.iter().flat_map(|(key, _)| key.to_ne_bytes()).collect();

            // Should the write fail midway, these match no wanted list, and so are written or deleted next time.
            self.installed.extend(batch.iter().map(|(key, _)| (**key, Vec::new())));
            maps::write_maps(&self.map, keys, lists)?;
        }

        let stale = self.installed.keys().copied().filter(|key| !wanted.contains_key(key)).collect();
        self.installed.extend(wanted);
        Ok(Stale(stale))
    }

    /// Deletes stale lists. Call it once no table entry names them.
    pub fn remove(&mut self, stale: Stale) -> Result<()> {
        let Stale(keys) = stale;
        if keys.is_empty() {
            return Ok(());
        }

        // A frame may have matched such an entry a moment ago.
        maps::grace_period()?;

        // Each call waits for another grace period. A batch stops at a key that a failed write left absent.
        let bytes: Vec<_> = keys.iter().flat_map(|key| key.to_ne_bytes()).collect();
        if self.map.delete_batch(&bytes, keys.len() as u32, MapFlags::ANY, MapFlags::ANY).is_err() {
            keys.iter().try_for_each(|key| maps::delete(&self.map, &key.to_ne_bytes()))?;
        }

        for key in &keys {
            self.installed.remove(key);
        }
        Ok(())
    }
}

fn lists(interface: &Interface, state: &PipelineState) -> Lists {
    let translated = |replicas: &[Replica]| {
        Vec::from_iter(replicas.iter().map(|it| Replica { port: interface.replica_port(it.port), ..*it }))
    };

    let mut lists = Lists::new();
    for (id, session) in &state.clone_sessions {
        let list = encode(&translated(&session.replicas), session.truncate_bytes, session.class_of_service);
        lists.insert(ReplicaKind::Session.key(id.0), list);
    }
    for (id, group) in &state.multicast_groups {
        lists.insert(ReplicaKind::Multicast.key(id.0), encode(&translated(group), 0, 0));
    }
    lists
}

fn encode(replicas: &[Replica], truncate_to: u16, class_of_service: u8) -> Vec<u8> {
    replicas.iter().flat_map(|replica| abi::encode_replica(*replica, truncate_to, class_of_service)).collect()
}
