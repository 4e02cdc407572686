//! What controllers have written to one pipeline.

mod declared;
mod entries;
mod overlay;
mod refit;
mod saved;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

pub use declared::{DeclaredCache, DeclaredEntries};
pub use entries::{Entries, EntryKey, Record, entry_key};
use p4k_artifact::state::{ActionCall, CellSettings, CloneSession, MeterRates, WeightedMember};
use p4k_artifact::{
    DigestId, GroupId, Interface, MemberId, MeterId, MulticastId, PortId, ProfileId, SessionId, TableId,
};
use prost::Message;
pub use saved::{Saved, SavedEntries};
use serde::{Deserialize, Serialize};

use crate::info::P4Info;
use crate::schema::Schema;
use crate::write::CellWrite;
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
    /// Set from `VERIFY_AND_SAVE` until `COMMIT`. The other fields are then the saved config's.
    pub(crate) staging: Option<Box<Staging>>,
    pub(crate) declared: DeclaredCache,
}

/// What waits for `COMMIT`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Staging {
    /// What packets meet until then.
    pub in_effect: Content,
    /// To be made then. They do not outlast the process or the program.
    #[serde(skip)]
    pub cell_writes: rpds::VectorSync<CellWrite>,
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
    pub clone_sessions: Arc<BTreeMap<SessionId, Arc<Replication>>>,
    pub multicast_groups: Arc<BTreeMap<MulticastId, Arc<Replication>>>,
    pub digests: BTreeMap<DigestId, DigestConfig>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TableContent {
    pub entries: Entries,
    pub default_action: Option<ActionCall>,
    pub default_meter: Option<MeterRates>,
    /// The default entry's `metadata` and `controller_metadata`.
    #[serde(default)]
    pub default_metadata: (Arc<[u8]>, u64),
    /// The entries of the program's text that have been deleted.
    #[serde(default)]
    pub deleted: Arc<BTreeSet<EntryKey>>,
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
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub watches: BTreeMap<MemberId, Watch>,
}

/// The port that must be up for a member to be chosen.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Watch {
    pub port: PortId,
    /// The controller wrote it as a byte string, so it is read back that way.
    pub is_bytes: bool,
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
        let tables = self.tables.values().map(|it| it.entries.metadata_bytes() + it.default_metadata.0.len());
        let lists = self.clone_sessions.values().chain(self.multicast_groups.values());
        let of_list = |it: &Arc<Replication>| it.metadata.len() + size_of_val(&*it.session.replicas);
        tables.chain(lists.map(of_list)).sum()
    }

    pub fn record(&self, table: TableId, key: &EntryKey) -> Option<&Record> {
        self.tables.get(&table)?.entries.get(key)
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

    /// Whether one store comes from the other with no [`Self::refit`] to another program in between.
    pub fn has_program_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.schema.interface, &other.schema.interface)
    }

    /// Migrates the store to another program. It keeps what has the same name and fields there, and the controller's
    /// P4Info if that still matches.
    pub fn refit(&self, interface: &Interface) -> Self {
        if self.interface() == interface {
            return self.clone();
        }

        let refit = |content| refit::refit(content, self.interface(), interface);
        let staging =
            self.staging.as_ref().map(|it| Staging { in_effect: refit(&it.in_effect), ..Staging::default() });
        let content = refit(&self.content);
        Self::restore(Saved {
            interface: Arc::new(interface.clone()),
            content,
            staging: staging.map(Box::new),
            ..self.save()
        })
    }

    /// What packets meet.
    pub(crate) fn in_effect(&self) -> &Content {
        self.staging.as_ref().map_or(&self.content, |staging| &staging.in_effect)
    }

    /// This store under another config. It fails if the config's P4Info does not describe the program.
    pub(crate) fn configured(&self, config: Arc<Config>) -> Result<Self> {
        let info = match &config.p4info {
            Some(bytes) => P4Info::decode(bytes.as_slice())
                .map_err(|error| Status::invalid_argument(error.to_string()))?,
            None => p4info::build(self.interface()),
        };

        let schema = Arc::new(Schema::of(self.schema.interface.clone(), &info)?);
        Ok(Self { schema, config, ..self.clone() })
    }

    fn with_own_p4info(interface: Arc<Interface>, content: Content) -> Self {
        let schema = Schema::of(interface.clone(), &p4info::build(&interface)).unwrap_or_else(|status| {
            tracing::warn!(why = status.message(), "P4Runtime cannot describe the program");
            Schema { interface, ..Schema::default() }
        });
        Self {
            schema: Arc::new(schema),
            config: Arc::default(),
            content,
            staging: None,
            declared: DeclaredCache::default(),
        }
    }
}
