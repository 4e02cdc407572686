//! What controllers have written to one pipeline.

mod entries;
mod refit;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub use entries::{Entries, EntryKey, Record, entry_key};
use p4k_artifact::state::{
    ActionCall, Batch, CellSettings, CloneSession, MeterRates, PipelineState, WeightedMember,
};
use p4k_artifact::{
    DigestId, GroupId, Interface, MemberId, MeterId, MulticastId, ProfileId, SessionId, TableId,
};
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::info::P4Info;
use crate::schema::Schema;
use crate::{Result, Status, p4info};

/// The owner that tools show for a controller's entries.
pub const OWNER: &str = "P4Runtime";
/// The ids of the hidden groups and members behind one-shot action sets. Controllers use lower ids, and resources
/// higher ones.
pub const ONE_SHOT_IDS: Range<u32> = 0x7000_0000..0x8000_0000;

/// What controllers have written to one pipeline, and the P4Info that they use. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Store {
    pub(crate) schema: Arc<Schema>,
    pub(crate) config: Arc<Config>,
    pub(crate) content: Content,
}

/// A store as it is kept across restarts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Saved {
    interface: Arc<Interface>,
    config: Arc<Config>,
    content: Content,
}

/// What `SetForwardingPipelineConfig` gave.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Config {
    /// Without one, the program's own is in use.
    pub p4info: Option<Vec<u8>>,
    pub cookie: Option<u64>,
}

/// The entities that controllers have written, under the program's own ids.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Content {
    pub tables: BTreeMap<TableId, TableContent>,
    pub profiles: BTreeMap<ProfileId, Arc<ProfileContent>>,
    pub meters: BTreeMap<MeterId, Arc<CellSettings<MeterRates>>>,
    pub clone_sessions: BTreeMap<SessionId, Arc<Replication>>,
    pub multicast_groups: BTreeMap<MulticastId, Arc<Replication>>,
    pub digests: BTreeMap<DigestId, DigestConfig>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TableContent {
    pub entries: Entries,
    pub default_action: Option<ActionCall>,
    pub default_meter: Option<MeterRates>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ProfileContent {
    pub members: BTreeMap<MemberId, ActionCall>,
    pub groups: BTreeMap<GroupId, Group>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Group {
    pub members: Vec<WeightedMember>,
    pub max_size: i32,
}

/// A clone session, or a multicast group, which has only replicas.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Replication {
    pub session: CloneSession,
    /// The controller wrote the ports as byte strings, so they are read back that way.
    pub ports_as_bytes: bool,
    pub metadata: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DigestConfig {
    pub max_timeout_ns: u64,
    pub max_list_size: u32,
    pub ack_timeout_ns: u64,
}

impl Content {
    /// The size of metadata and replicas, which no table's `size` bounds.
    pub fn variable_bytes(&self) -> usize {
        let records = self.tables.values().flat_map(|table| table.entries.iter());
        let lists = self.clone_sessions.values().chain(self.multicast_groups.values());
        let of_list = |it: &Arc<Replication>| it.metadata.len() + size_of_val(&*it.session.replicas);
        records.map(|record| record.metadata.len()).chain(lists.map(of_list)).sum()
    }
}

impl ProfileContent {
    /// Frees a one-shot action set.
    pub fn remove_with_members(&mut self, id: GroupId) {
        for gone in self.groups.remove(&id).unwrap_or_default().members {
            self.members.remove(&gone.member);
        }
    }
}

impl Store {
    pub fn new(interface: &Interface) -> Self {
        Self::with_own_p4info(Arc::new(interface.clone()), Content::default())
    }

    pub fn interface(&self) -> &Interface {
        &self.schema.interface
    }

    pub fn save(&self) -> Saved {
        Saved {
            interface: self.schema.interface.clone(),
            config: self.config.clone(),
            content: self.content.clone(),
        }
    }

    pub fn restore(saved: Saved) -> Self {
        let store = Self::with_own_p4info(saved.interface, saved.content);
        store.configured(saved.config).unwrap_or(store)
    }

    /// Migrates the store to another program. It keeps what has the same name and fields there, and the controller's
    /// P4Info if that still matches.
    pub fn refit(&self, interface: &Interface) -> Self {
        if self.interface() == interface {
            return self.clone();
        }
        let content = refit::refit(&self.content, self.interface(), interface);
        Self::restore(Saved { interface: Arc::new(interface.clone()), config: self.config.clone(), content })
    }

    /// Adds the controller's state to that of the resources. Where both set the same thing, the resources win.
    pub fn overlay(&self, state: &mut PipelineState) {
        let owner = Arc::<str>::from(OWNER);
        for (id, ours) in &self.content.tables {
            let table = state.tables.entry(*id).or_default();
            let mut entries = ours.entries.clone();
            if entries.len() > 0 {
                let declared = table.batches.iter().flat_map(|batch| &*batch.entries).map(entry_key);
                // `remove` copies a bucket, so it is called only for real conflicts.
                for conflict in declared.filter(|it| ours.entries.get(it).is_some()) {
                    entries.remove(&conflict);
                }
            }
            table.batches.extend(entries.batches().map(|entries| Batch { owner: owner.clone(), entries }));

            if table.default_action.is_none() && ours.default_action.is_some() {
                table.default_action = ours.default_action.clone();
                table.default_owner = Some(owner.clone());
            }
            table.default_meter = table.default_meter.or(ours.default_meter);
        }

        for (id, ours) in &self.content.profiles {
            let profile = state.profiles.entry(*id).or_default();
            insert_missing(&mut profile.members, &ours.members, Clone::clone);
            insert_missing(&mut profile.groups, &ours.groups, |group| group.members.clone());
        }

        for (id, ours) in &self.content.meters {
            let meter = state.meters.entry(*id).or_default();
            if meter.all.is_none() {
                meter.all = ours.all;
                insert_missing(&mut meter.cells, &ours.cells, Clone::clone);
            }
        }

        insert_missing(&mut state.clone_sessions, &self.content.clone_sessions, |it| it.session.clone());
        insert_missing(&mut state.multicast_groups, &self.content.multicast_groups, |it| {
            it.session.replicas.clone()
        });
    }

    /// This store under another config. It fails if the config's P4Info does not describe the program.
    pub(crate) fn configured(&self, config: Arc<Config>) -> Result<Self> {
        let info = match &config.p4info {
            Some(bytes) => P4Info::decode(bytes.as_slice())
                .map_err(|error| Status::invalid_argument(error.to_string()))?,
            None => p4info::build(self.interface()),
        };

        let schema = Arc::new(Schema::of(self.schema.interface.clone(), &info)?);
        Ok(Self { schema, config, content: self.content.clone() })
    }

    fn with_own_p4info(interface: Arc<Interface>, content: Content) -> Self {
        let schema = Schema::of(interface.clone(), &p4info::build(&interface)).unwrap_or_else(|status| {
            tracing::warn!(why = status.message(), "P4Runtime cannot describe the program");
            Schema { interface, ..Schema::default() }
        });
        Self { schema: Arc::new(schema), config: Arc::default(), content }
    }
}

fn insert_missing<K: Ord + Copy, V, T>(
    target: &mut BTreeMap<K, T>,
    source: &BTreeMap<K, V>,
    convert: impl Fn(&V) -> T,
) {
    for (key, value) in source {
        target.entry(*key).or_insert_with(|| convert(value));
    }
}
