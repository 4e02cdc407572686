//! What a program offers to the control plane. Names are full dotted P4 names.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::declarations::Declarations;
use crate::state::{ActionCall, Entry};
use crate::{PortId, ProfileId, TableId, Value, ports};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub architecture: Architecture,
    /// The program's number for the CPU port, if it is not the architecture's usual one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_cpu_port: Option<PortId>,
    pub tables: Vec<Table>,
    pub profiles: Vec<Profile>,
    pub counters: Vec<Counter>,
    pub meters: Vec<Meter>,
    pub registers: Vec<Register>,
    pub digests: Vec<Digest>,
    /// Headers marked `@controller_header`.
    pub controller_headers: Vec<ControllerHeader>,
    /// Absent from the artifacts of earlier releases, whose stored bytes must not change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub declarations: Option<Arc<Declarations>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Architecture {
    #[default]
    Psa,
    V1Model,
    Pna,
}

/// A named scalar: a key, a parameter, or a leaf of a register's or digest's type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub width: u32,
    pub kind: FieldKind,
    /// The name given by a P4 `type` declaration, such as `PortId_t`.
    pub type_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FieldKind {
    Unsigned,
    Signed,
    Bool,
    /// An `enum` or `error`, with its members.
    Enum(Vec<(String, Value)>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub name: String,
    pub role: TableRole,
    /// The keys that entries match on. Selector keys are not among them.
    pub keys: Vec<Key>,
    pub actions: Vec<Action>,
    /// How many entries it holds.
    pub size: u32,
    /// What runs on a miss. A value set or a map has none.
    pub default_action: Option<ActionCall>,
    pub default_is_const: bool,
    /// The entries in the program's text, with priorities such that the higher wins.
    pub entries: Vec<Entry>,
    /// `const entries`: the control plane can neither add nor replace one.
    pub entries_are_const: bool,
    pub profile: Option<ProfileId>,
    /// What runs when an entry names a group with no members; without it, the default action.
    pub empty_group_action: Option<ActionCall>,
    /// Entries remember when they were last hit, so that idle ones can be reported.
    pub tracks_idle_time: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TableRole {
    /// An ordinary table, which only the control plane writes.
    Table,
    /// A parser's `value_set`: ternary keys and no actions.
    ValueSet,
    /// A table with exact keys that the data plane writes too, as with PNA's `add_on_miss`.
    Learning,
    /// Like `Learning`, but declared as an extern: its one action's parameters are the stored value.
    Map,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub field: Field,
    pub kind: MatchKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MatchKind {
    Exact,
    Lpm,
    Ternary,
    Optional,
    Range,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Action {
    pub name: String,
    /// The parameters that the control plane supplies.
    pub params: Vec<Field>,
    pub scope: ActionScope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ActionScope {
    Any,
    TableOnly,
    DefaultOnly,
}

/// An action profile, or an action selector. Tables that share one list the same actions in the same order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub name: String,
    /// How many members it holds.
    pub size: u32,
    pub has_selector: bool,
}

/// Where an extern's cells live.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cells {
    Indexed {
        size: u32,
        index: Field,
    },
    /// One for each entry of the table, and one for its default action.
    Direct(TableId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counter {
    pub name: String,
    pub cells: Cells,
    pub unit: CounterUnit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CounterUnit {
    Packets,
    Bytes,
    PacketsAndBytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meter {
    pub name: String,
    pub cells: Cells,
    pub unit: MeterUnit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MeterUnit {
    Packets,
    Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Register {
    pub name: String,
    pub size: u32,
    pub index: Field,
    /// The leaves of a cell's type. A scalar has one, with an empty name.
    pub fields: Vec<Field>,
    /// One value for each field.
    pub initial: Vec<Value>,
}

/// A message from the data plane.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub name: String,
    pub fields: Vec<Field>,
    /// Set for a line of the rate-limited debug log: its text, with `{}` for each field.
    pub log_format: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ControllerHeader {
    /// `packet_in` or `packet_out`.
    pub name: String,
    pub fields: Vec<Field>,
}

impl Interface {
    /// The number by which the program knows the CPU port.
    pub fn cpu_port(&self) -> PortId {
        self.own_cpu_port.unwrap_or(match self.architecture {
            Architecture::V1Model => ports::V1MODEL_CPU,
            Architecture::Psa | Architecture::Pna => ports::CPU,
        })
    }

    /// Where a replica for `port` goes. It may name the CPU port by p4k's number or by the program's.
    pub fn replica_port(&self, port: PortId) -> PortId {
        if port == self.cpu_port() { ports::CPU } else { port }
    }
}

impl Table {
    /// Whether priorities decide between overlapping entries. Otherwise the longest prefix does.
    pub fn uses_priorities(&self) -> bool {
        let prefixes = self.keys.iter().filter(|key| key.kind == MatchKind::Lpm).count();
        prefixes > 1 || self.keys.iter().any(|key| !matches!(key.kind, MatchKind::Exact | MatchKind::Lpm))
    }
}
