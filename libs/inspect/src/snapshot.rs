//! What a pipeline's tables and externs hold, as read from the kernel.

use std::collections::BTreeMap;

use p4k_artifact::state::{CloneSession, MeterRates, ProfileState, Replica};
use p4k_artifact::{
    CounterId, Interface, MeterId, MulticastId, ProfileId, RegisterId, SessionId, TableId, Value,
};
use p4k_datapath::state::{Count, InstalledDefault, InstalledEntry};
use serde::{Deserialize, Serialize};

use crate::PipelineStatus;

/// The owners of entries that no resource has written.
pub mod owners {
    pub const PROGRAM: &str = "program";
    pub const DATA_PLANE: &str = "learnt";
    /// The kernel holds an entry that nothing asks for, as when a change has failed.
    pub const UNKNOWN: &str = "unknown";
}

/// What to read into a [`Snapshot`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Selection {
    pub tables: Pick,
    /// Selecting a direct counter or meter also selects its table.
    pub counters: Pick,
    pub meters: Pick,
    pub registers: Pick,
    /// The one cell to read. Without it, every cell is read that differs from its initial value.
    pub index: Option<String>,
    pub ir: bool,
}

/// Which objects of one kind to read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Pick {
    #[default]
    Nothing,
    All,
    Named(String),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Snapshot {
    pub status: PipelineStatus,
    pub interface: Interface,
    pub ir: String,
    pub tables: BTreeMap<TableId, TableContents>,
    /// The cells of direct counters and meters are in `tables`.
    pub counters: BTreeMap<CounterId, Vec<CounterCell>>,
    pub meters: BTreeMap<MeterId, Vec<(u32, Option<MeterRates>)>>,
    pub registers: BTreeMap<RegisterId, Vec<(u32, Vec<Value>)>>,
    /// Profiles, clone sessions and multicast groups are as last written, and are not read back from the kernel.
    pub profiles: BTreeMap<ProfileId, ProfileState>,
    pub clone_sessions: BTreeMap<SessionId, CloneSession>,
    pub multicast_groups: BTreeMap<MulticastId, Vec<Replica>>,
}

pub type CounterCell = (u32, Count);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableContents {
    /// In order of precedence.
    pub entries: Vec<OwnedEntry>,
    pub default: InstalledDefault,
    pub default_owner: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OwnedEntry {
    pub installed: InstalledEntry,
    /// A resource such as `TableEntry/acl`, the controller, or one of [`owners`].
    pub owner: String,
}

impl From<Option<String>> for Pick {
    fn from(name: Option<String>) -> Self {
        name.map_or(Self::All, Self::Named)
    }
}
