//! What one object contributes to a pipeline's state.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use p4k_artifact::state::{
    ActionCall, Batch, CellSettings, CloneSession, Entry, MeterRates, Replica, Target,
};
use p4k_artifact::{
    GroupId, MemberId, MeterId, MulticastId, ProfileId, RegisterId, SessionId, TableId, Value,
};

/// The highest id that a spec can give. Those above are for the members that groups write inline.
pub const MAX_GIVEN_ID: u32 = i32::MAX as u32;

#[derive(Debug)]
pub enum Content {
    Table(TableContent),
    Profile(ProfileContent),
    Meter(MeterId, CellSettings<MeterRates>),
    Register(RegisterId, CellSettings<Vec<Value>>),
    CloneSession(SessionId, CloneSession),
    MulticastGroup(MulticastId, Vec<Replica>),
}

#[derive(Debug)]
pub struct ProfileContent {
    pub profile: ProfileId,
    pub members: BTreeMap<MemberId, ActionCall>,
    pub groups: BTreeMap<GroupId, Vec<WeightedTarget>>,
}

/// One item of a group: a member's id, or an inline action.
#[derive(Debug)]
pub struct WeightedTarget {
    pub target: Target,
    pub weight: u32,
}

/// The content of a TableEntry or a ValueSet.
#[derive(Debug)]
pub struct TableContent {
    pub table: TableId,
    pub default: Option<Box<DefaultEntry>>,
    pub batch: Batch,
    /// How many entries need room, which those that replace one of the program's do not.
    pub added_entries: usize,
    /// One for each entry of `batch`.
    pub(super) origins: Box<[EntryOrigin]>,
    /// The spec's field that lists them: `entries` or `members`.
    pub(super) list_field: &'static str,
}

#[derive(Debug)]
pub struct DefaultEntry {
    pub action: ActionCall,
    pub meter: Option<MeterRates>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct EntryOrigin {
    /// Kept so that merging a table again does not hash each key again.
    pub key_hash: u32,
    /// The position in the spec's list. With `forEachPod`, several entries share one.
    pub spec_index: u32,
}

/// An entry that compares and hashes by its key and priority alone.
#[derive(Clone, Copy)]
pub struct KeyedEntry<'a> {
    pub entry: &'a Entry,
    pub(super) key_hash: u32,
}

impl TableContent {
    pub fn keyed_entries(&self) -> impl Iterator<Item = KeyedEntry<'_>> {
        let entries = self.batch.entries.iter().zip(&self.origins);
        entries.map(|(entry, origin)| KeyedEntry { entry, key_hash: origin.key_hash })
    }

    /// Where the entry at `position` is written, such as `spec.entries[2]`.
    pub fn path(&self, position: usize) -> String {
        format!("spec.{}[{}]", self.list_field, self.origins[position].spec_index)
    }
}

impl<'a> KeyedEntry<'a> {
    pub fn new(entry: &'a Entry) -> Self {
        let mut hasher = DefaultHasher::new();
        (&entry.key, entry.priority).hash(&mut hasher);
        Self { entry, key_hash: hasher.finish() as u32 }
    }
}

impl Hash for KeyedEntry<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key_hash.hash(state);
    }
}

impl PartialEq for KeyedEntry<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.key_hash == other.key_hash
            && self.entry.priority == other.entry.priority
            && self.entry.key == other.entry.key
    }
}

impl Eq for KeyedEntry<'_> {}
