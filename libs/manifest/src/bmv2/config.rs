//! What a file has told a switch so far.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::state::{ActionCall, CellSettings, Match, MeterRates, Target};
use p4k_artifact::{MeterId, ProfileId, RegisterId, TableId, Value};

use super::handles::Handles;

/// A setting, and the line that made it.
#[derive(Clone, Debug)]
pub struct Lined<T> {
    pub line: u32,
    pub item: T,
}

#[derive(Default)]
pub struct Config {
    pub tables: BTreeMap<TableId, TableConfig>,
    pub value_sets: BTreeMap<TableId, BTreeMap<Vec<Value>, u32>>,
    pub profiles: BTreeMap<ProfileId, ProfileConfig>,
    pub meters: BTreeMap<MeterId, CellSettings<Lined<MeterRates>>>,
    pub registers: BTreeMap<RegisterId, BTreeMap<u32, Lined<Value>>>,
    pub nodes: Handles<MulticastNode>,
    /// The handles of each group's nodes.
    pub multicast_groups: BTreeMap<u32, Lined<Vec<u32>>>,
    pub clone_sessions: BTreeMap<u32, Lined<CloneSession>>,
}

#[derive(Default)]
pub struct TableConfig {
    pub entries: Handles<Lined<Entry>>,
    /// An action, or a member of the table's profile.
    pub default: Option<Lined<Target>>,
}

pub struct Entry {
    pub key: Vec<Match>,
    /// The higher wins.
    pub priority: Option<u32>,
    pub target: Target,
    pub meter: Option<MeterRates>,
    pub idle_timeout_ms: Option<u32>,
}

#[derive(Default)]
pub struct ProfileConfig {
    pub members: Handles<Lined<ActionCall>>,
    /// The handles of each group's members.
    pub groups: Handles<Lined<BTreeSet<u32>>>,
}

/// Ports whose replicas share an instance number.
pub struct MulticastNode {
    pub instance: u32,
    pub ports: Vec<u32>,
}

#[derive(Default)]
pub struct CloneSession {
    pub nodes: Vec<MulticastNode>,
    /// A multicast group whose replicas it has too.
    pub group: Option<u32>,
    pub truncate_bytes: u32,
}
