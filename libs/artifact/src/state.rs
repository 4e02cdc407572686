//! What the control plane wants one pipeline to hold, with every name and reference resolved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    ActionId, GroupId, MemberId, MeterId, MulticastId, PortId, ProfileId, RegisterId, SessionId, TableId,
    Value,
};

/// Whatever is absent here is empty, unconfigured, or as the program declares it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PipelineState {
    pub tables: BTreeMap<TableId, TableState>,
    pub profiles: BTreeMap<ProfileId, ProfileState>,
    pub meters: BTreeMap<MeterId, CellSettings<MeterRates>>,
    /// A value is written when it first appears or changes; the data plane owns the cell from then on.
    pub registers: BTreeMap<RegisterId, CellSettings<Vec<Value>>>,
    pub clone_sessions: BTreeMap<SessionId, CloneSession>,
    pub multicast_groups: BTreeMap<MulticastId, Vec<Replica>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableState {
    /// No two entries have the same key and priority. One that has those of an entry in the program's
    /// text replaces it. Of two that match with equal priority the earlier wins, and the program's come last.
    pub batches: Vec<Batch>,
    /// The keys and priorities of the entries in the program's text that a controller has deleted.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub deleted: BTreeSet<(Vec<Match>, u32)>,
    pub default_action: Option<ActionCall>,
    /// The resource or controller that set the default action.
    pub default_owner: Option<Arc<str>>,
    /// The rates of the direct meter on a miss.
    pub default_meter: Option<MeterRates>,
}

impl TableState {
    /// Whether this entry of the program's text has been deleted.
    pub fn has_deleted(&self, entry: &Entry) -> bool {
        !self.deleted.is_empty() && self.deleted.contains(&(entry.key.clone(), entry.priority))
    }
}

/// The entries of one owner. An unchanged batch keeps its allocation, so comparing two can stop at the
/// pointers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// The resource or controller that asked for them.
    pub owner: Arc<str>,
    pub entries: Arc<[Entry]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry {
    /// One for each key of the table.
    pub key: Vec<Match>,
    /// The higher wins. Zero in a table that does not use priorities.
    pub priority: u32,
    pub target: Target,
    /// The rates of the table's direct meter.
    pub meter: Option<Box<MeterRates>>,
    /// Zero for an entry that is never idle.
    pub idle_timeout_ns: u64,
}

/// The values of one key that an entry matches. Bits outside a prefix or a mask are zero.
///
/// Each match kind has one form: exact is `Exact`, lpm is `Prefix`, ternary and optional are `Masked`,
/// and range is `Range`. Ranges compare as the field does, signed or unsigned.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Match {
    Exact(Value),
    Prefix { value: Value, length: u32 },
    Masked { value: Value, mask: Value },
    Range { low: Value, high: Value },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Target {
    Action(ActionCall),
    Member(MemberId),
    Group(GroupId),
    /// A member of a value set.
    Nothing,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ActionCall {
    pub action: ActionId,
    pub params: Vec<Value>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProfileState {
    pub members: BTreeMap<MemberId, ActionCall>,
    /// A packet takes the member at its hash modulo the total weight, counting weights in this order.
    pub groups: BTreeMap<GroupId, Vec<WeightedMember>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WeightedMember {
    pub member: MemberId,
    pub weight: u32,
}

/// Settings for the cells of an indexed extern.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CellSettings<T> {
    /// For each cell that `cells` leaves out.
    pub all: Option<T>,
    pub cells: BTreeMap<u32, T>,
}

impl<T> Default for CellSettings<T> {
    fn default() -> Self {
        Self { all: None, cells: BTreeMap::new() }
    }
}

/// RFC 2698's parameters, in the meter's unit and per second. A meter without them is always green.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MeterRates {
    pub committed_rate: u64,
    pub committed_burst: u64,
    pub peak_rate: u64,
    pub peak_burst: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CloneSession {
    pub replicas: Vec<Replica>,
    pub class_of_service: u8,
    /// Zero keeps the whole frame.
    pub truncate_bytes: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Replica {
    pub port: PortId,
    pub instance: u16,
}
