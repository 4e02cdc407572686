//! The instances of tables and externs, which exist only at compile time.

use std::cell::RefCell;
use std::rc::Rc;

use p4k_artifact::interface::{Action, CounterUnit, MeterUnit, Table, TableRole};
use p4k_artifact::{CounterId, DigestId, MeterId, ProfileId, RegisterId, TableId};
use p4k_ir::hash::Crc;
use p4k_ir::{Expr, VarId};

use crate::hir;
use crate::source::Span;

pub struct TableInstance {
    pub id: TableId,
    pub written: Rc<hir::Table>,
    /// The actions' control-plane names, in the order of `written`.
    pub action_names: Vec<String>,
    /// Whether entries that the data plane adds are deleted once they are idle.
    pub expires: bool,
    pub selector: Option<Selector>,
    /// The direct counters that count without a call, as v1model's do.
    pub counters: Vec<CounterId>,
    /// The positions of its entries that are not `const`.
    pub mutable_entries: Vec<u32>,
}

impl TableInstance {
    /// The position of an action in the table's own `actions`. `None` if the table has it only because it
    /// shares an action profile with another.
    pub fn position(&self, action: &Action) -> Option<usize> {
        self.action_names.iter().position(|name| *name == action.name)
    }
}

/// A table with no keys, actions or entries.
pub fn plain_table(name: String, role: TableRole, size: u32) -> Table {
    Table {
        name,
        role,
        keys: Vec::new(),
        actions: Vec::new(),
        size,
        default_action: None,
        default_is_const: false,
        entries: Vec::new(),
        entries_are_const: false,
        profile: None,
        empty_group_action: None,
        tracks_idle_time: false,
    }
}

/// An instance of an extern.
pub enum Extern {
    PacketIn,
    PacketOut,
    Counter(CounterId),
    DirectCounter(Direct<CounterUnit, CounterId>),
    Meter(MeterId),
    DirectMeter(Direct<MeterUnit, MeterId>),
    Register(RegisterId),
    /// A register whose index is a struct, so that its cells are the entries of a map.
    KeyedRegister {
        table: TableId,
        initial: Vec<Expr>,
    },
    Hash(Algorithm),
    Checksum(Algorithm, VarId),
    /// The least and the greatest number.
    Random(Expr, Expr),
    Digest(DigestId),
    Profile(ProfileId, Option<Selector>),
    Map {
        table: TableId,
        idle_ns: u64,
    },
    /// An extern that p4k does not implement. It may be instantiated, but calling a method is an error.
    Other,
}

/// A direct counter or meter. It joins the interface once for each table that owns it.
pub struct Direct<Unit, Id> {
    pub name: String,
    pub unit: Unit,
    pub span: Span,
    pub owners: RefCell<Vec<(TableId, Id)>>,
}

/// A hash or checksum algorithm.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Identity,
    Crc(Crc),
    OnesComplement,
    Xor16,
}

/// How an action selector hashes its keys.
#[derive(Clone, Copy)]
pub struct Selector {
    pub algorithm: Algorithm,
    pub output_width: u32,
}
