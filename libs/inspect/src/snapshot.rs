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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Selection {
    pub tables: Pick,
    /// A direct counter or meter brings its table with it.
    pub counters: Pick,
    pub meters: Pick,
    pub registers: Pick,
    /// One cell. Without it, those are read that differ from how they start.
    pub index: Option<String>,
    pub ir: bool,
}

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
    /// These three are as the kernel was last given them.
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
