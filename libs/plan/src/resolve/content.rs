//! What one object contributes to a pipeline's state.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use p4k_artifact::state::{
    ActionCall, Batch, CellSettings, CloneSession, Entry, MeterRates, Replica, Target,
};
use p4k_artifact::{
    GroupId, MemberId, MeterId, MulticastId, ProfileId, RegisterId, SessionId, TableId, Value,
};

use crate::FastSet;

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
    pub groups: BTreeMap<GroupId, Arc<[WeightedTarget]>>,
    /// How many members it comes to, with each distinct action that a group writes inline.
    pub member_count: usize,
    pub total_weight: usize,
}

impl ProfileContent {
    pub fn new(
        profile: ProfileId,
        members: BTreeMap<MemberId, ActionCall>,
        groups: BTreeMap<GroupId, Arc<[WeightedTarget]>>,
    ) -> Self {
        let mut inline = FastSet::with_capacity_and_hasher(groups.len(), Default::default());
        let mut total_weight = 0;
        for member in groups.values().flat_map(|group| group.iter()) {
            total_weight += member.weight as usize;
            inline.extend(matches!(member.target, Target::Action(_)).then_some(InlineAction(member)));
        }

        let member_count = members.len() + inline.len();
        Self { profile, members, groups, member_count, total_weight }
    }
}

/// A group's member that compares and hashes by its action alone.
struct InlineAction<'a>(&'a WeightedTarget);

impl Hash for InlineAction<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.action_hash.hash(state);
    }
}

impl PartialEq for InlineAction<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.0.action_hash == other.0.action_hash && self.0.target == other.0.target
    }
}

impl Eq for InlineAction<'_> {}

pub type ResolvedGroup = (GroupId, Arc<[WeightedTarget]>);

/// One item of a group: a member's id, or an inline action.
#[derive(Debug)]
pub struct WeightedTarget {
    pub target: Target,
    pub weight: u32,
    /// Of an inline action. Kept so that merging a profile again does not hash each action again.
    pub action_hash: u32,
}

impl WeightedTarget {
    pub fn new(target: Target, weight: u32) -> Self {
        let mut hasher = DefaultHasher::new();
        if let Target::Action(call) = &target {
            call.hash(&mut hasher);
        }
        Self { target, weight, action_hash: hasher.finish() as u32 }
    }
}

/// The content of a TableEntry or a ValueSet.
#[derive(Debug)]
pub struct TableContent {
    pub table: TableId,
    pub default: Option<Box<DefaultEntry>>,
    /// The object, as the owner of its default action.
    pub owner: Arc<str>,
    /// The entries, in the order of the spec.
    pub batches: Vec<Batch>,
    /// How many entries need room, which those that replace one of the program's do not.
    pub added_entries: usize,
    /// One for each entry of `batches`.
    pub(super) origins: Box<[EntryOrigin]>,
    /// The spec's field that lists them: `entries` or `members`.
    pub(super) list_field: &'static str,
}

/// One entry, in a batch whose owner names the subject that it was made for. While the subject stays the same the
/// batch does too, so the datapath does not encode it again.
#[derive(Clone, Debug)]
pub struct TitledEntry {
    pub batch: Batch,
    pub key_hash: u32,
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
    /// The position in the spec's list. The entries of a repeated item share one.
    pub spec_index: u32,
}

/// An entry that compares and hashes by its key and priority alone.
#[derive(Clone, Copy)]
pub struct KeyedEntry<'a> {
    pub entry: &'a Entry,
    pub(super) key_hash: u32,
}

impl TableContent {
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.batches.iter().flat_map(|batch| batch.entries.iter())
    }

    pub fn keyed_entries(&self) -> impl Iterator<Item = KeyedEntry<'_>> {
        let entries = self.entries().zip(&self.origins);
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

/// The batches without the entries at these sorted positions, which count through all of them. A batch that loses
/// none shares its entries, so that the caller can tell by address that they have not changed.
pub fn without(batches: &[Batch], mut omitted: &[usize]) -> Vec<Batch> {
    let mut kept = Vec::with_capacity(batches.len());
    let mut start = 0;

    for batch in batches {
        let end = start + batch.entries.len();
        let (here, later) = omitted.split_at(omitted.partition_point(|position| *position < end));

        if here.is_empty() {
            kept.push(batch.clone());
        } else if here.len() < batch.entries.len() {
            let entries = (start..).zip(batch.entries.iter());
            let entries = entries.filter(|(position, _)| here.binary_search(position).is_err());
            kept.push(Batch {
                owner: batch.owner.clone(),
                entries: entries.map(|(_, entry)| entry.clone()).collect(),
            });
        }

        omitted = later;
        start = end;
    }
    kept
}
