//! Joins the entries of each table.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::mem;
use std::sync::Arc;

use p4k_artifact::state::{Entry, PipelineState, TableState, Target};
use p4k_artifact::{GroupId, Interface, MemberId, TableId};

use super::capacity::Capacity;
use super::owners::Omission;
use super::profiles::missing_target;
use crate::resolve::{Content, KeyedEntry, Resolution, TableContent, without};
use crate::versions::ObjectVersions;
use crate::{FastMap, FastSet, Problem};

/// Each table's last merge, which is reused until one of its objects changes.
#[derive(Debug, Default)]
pub struct TableCache(BTreeMap<TableId, MergedTable>);

#[derive(Debug)]
struct MergedTable {
    inputs: Vec<Arc<Resolution>>,
    targets: Option<ValidTargets>,
    /// If no entry does, the members may change without consequence for the table.
    names_members: bool,
    state: TableState,
    /// Objects are numbered by their position in `inputs`, which other tables' objects do not shift.
    omissions: Vec<Omission>,
}

/// The members and groups that entries can point to, in order.
#[derive(Debug, Default)]
struct ValidTargets {
    members: Vec<MemberId>,
    groups: Vec<GroupId>,
}

/// What one object gives to a table.
struct Contribution<'a> {
    object: usize,
    content: &'a TableContent,
}

impl TableCache {
    pub fn merge(
        &mut self,
        interface: &Interface,
        objects: &[ObjectVersions],
        state: &mut PipelineState,
        check_targets: bool,
    ) -> Vec<Omission> {
        let mut by_table: BTreeMap<TableId, Vec<Contribution>> = BTreeMap::new();
        for (object, versions) in objects.iter().enumerate() {
            if let Some(Content::Table(content)) = versions.content() {
                by_table.entry(content.table).or_default().push(Contribution { object, content });
            }
        }

        let mut cached = mem::take(&mut self.0);
        let mut omissions = Vec::new();
        for (id, contributions) in by_table {
            let inputs = contributions.iter().filter_map(|input| objects[input.object].chosen());
            let targets = ValidTargets::of(interface, id, state).filter(|_| check_targets);

            let is_current = |merged: &MergedTable| {
                merged.holds_with(targets.as_ref())
                    && merged.inputs.iter().map(Arc::as_ptr).eq(inputs.clone().map(Arc::as_ptr))
            };
            let merged = cached.remove(&id).filter(is_current).unwrap_or_else(|| {
                let (state, omissions) =
                    merge_table(interface, id, objects, &contributions, targets.as_ref());
                let mut entries = contributions.iter().flat_map(|input| input.content.entries());
                let names_members =
                    targets.is_some() && entries.any(|entry| matches!(entry.target, Target::Member(_)));

                MergedTable { inputs: inputs.cloned().collect(), targets, names_members, state, omissions }
            });

            omissions.extend(merged.omissions.iter().map(|omission| Omission {
                object: contributions[omission.object].object,
                problem: omission.problem.clone(),
            }));
            state.tables.insert(id, merged.state.clone());
            self.0.insert(id, merged);
        }
        omissions
    }
}

impl MergedTable {
    /// Whether merging the same inputs with these targets would give the same result.
    fn holds_with(&self, targets: Option<&ValidTargets>) -> bool {
        match (&self.targets, targets) {
            (Some(old), Some(new)) => {
                old.groups == new.groups && (!self.names_members || old.members == new.members)
            }
            (old, new) => old.is_none() && new.is_none(),
        }
    }
}

/// Refuses an edit that points to a missing member or group, if the version before it does not.
pub fn refuse_dangling(interface: &Interface, objects: &mut [ObjectVersions], state: &PipelineState) {
    let mut targets = BTreeMap::new();
    let mut first_dangling = |content: &Content| {
        let Content::Table(content) = content else { return None };
        let targets = targets
            .entry(content.table)
            .or_insert_with(|| ValidTargets::of(interface, content.table, state))
            .as_ref()?;

        let (position, entry) = content.entries().enumerate().find(|(_, entry)| !targets.allow(entry))?;
        Some(missing_target(content.path(position), &entry.target))
    };

    for versions in objects {
        if versions.can_refuse()
            && let Some(earlier) = versions.earlier_content()
            && let Some(problem) = versions.content().and_then(&mut first_dangling)
            && first_dangling(earlier).is_none()
        {
            versions.refuse(problem);
        }
    }
}

impl ValidTargets {
    /// `None` for a table without a profile.
    fn of(interface: &Interface, table: TableId, state: &PipelineState) -> Option<Self> {
        let id = interface.tables[table.index()].profile?;
        let Some(profile) = state.profiles.get(&id) else { return Some(Self::default()) };

        Some(Self {
            members: profile.members.keys().copied().collect(),
            groups: profile.groups.keys().copied().collect(),
        })
    }

    fn allow(&self, entry: &Entry) -> bool {
        match &entry.target {
            Target::Action(_) => true,
            Target::Member(id) => self.members.binary_search(id).is_ok(),
            Target::Group(id) => self.groups.binary_search(id).is_ok(),
            Target::Nothing => false,
        }
    }
}

/// The omissions number objects by their position in `contributions`.
fn merge_table(
    interface: &Interface,
    id: TableId,
    objects: &[ObjectVersions],
    contributions: &[Contribution],
    targets: Option<&ValidTargets>,
) -> (TableState, Vec<Omission>) {
    let entries = contributions.iter().map(|input| input.content.entries().count()).sum();
    let mut merger = TableMerger {
        interface,
        objects,
        targets,
        in_program: interface.tables[id.index()].entries.iter().map(KeyedEntry::new).collect(),
        owners: FastMap::with_capacity_and_hasher(entries, Default::default()),
        default_owner: None,
        room: Capacity::Entries(id).room(interface),
        state: TableState::default(),
    };

    let mut omissions = Vec::new();
    for (position, contribution) in contributions.iter().enumerate() {
        let default_problem = merger.add_default(contribution);
        let entry_problem = merger.add_entries(contribution);

        if let Some(problem) = default_problem.or(entry_problem) {
            omissions.push(Omission { object: position, problem });
        }
    }
    (merger.state, omissions)
}

struct TableMerger<'a> {
    interface: &'a Interface,
    objects: &'a [ObjectVersions],
    targets: Option<&'a ValidTargets>,
    /// The program's own entries. One that replaces any of these needs no room.
    in_program: FastSet<KeyedEntry<'a>>,
    /// The object that has each key.
    owners: FastMap<KeyedEntry<'a>, usize>,
    default_owner: Option<usize>,
    room: usize,
    state: TableState,
}

/// Why an entry is left out.
enum Rejection {
    KeyTaken { owner: usize },
    MissingTarget,
    NoRoom,
}

impl<'a> TableMerger<'a> {
    /// Returns the conflict if an older object has set the default action.
    fn add_default(&mut self, contribution: &Contribution) -> Option<Problem> {
        let default = contribution.content.default.as_deref()?;
        if let Some(owner) = self.default_owner {
            return Some(self.objects[owner].conflict("spec.default", "the default action"));
        }

        self.default_owner = Some(contribution.object);
        self.state.default_action = Some(default.action.clone());
        self.state.default_meter = default.meter;
        self.state.default_owner = Some(contribution.content.owner.clone());
        None
    }

    /// Returns the problem of the first entry that is left out.
    fn add_entries(&mut self, contribution: &Contribution<'a>) -> Option<Problem> {
        let Contribution { object, content } = *contribution;
        let mut omitted = Vec::new();
        let mut problem = None;

        for (position, keyed) in content.keyed_entries().enumerate() {
            if let Err(rejection) = self.claim(object, keyed) {
                problem.get_or_insert_with(|| self.explain(rejection, content, position, keyed.entry));
                omitted.push(position);
            }
        }

        self.state.batches.extend(without(&content.batches, &omitted));
        problem
    }

    fn claim(&mut self, object: usize, keyed: KeyedEntry<'a>) -> Result<(), Rejection> {
        let free_key = match self.owners.entry(keyed) {
            Occupied(owner) => return Err(Rejection::KeyTaken { owner: *owner.get() }),
            Vacant(free_key) => free_key,
        };
        if self.targets.is_some_and(|targets| !targets.allow(keyed.entry)) {
            return Err(Rejection::MissingTarget);
        }

        if !self.in_program.contains(&keyed) {
            self.room = self.room.checked_sub(1).ok_or(Rejection::NoRoom)?;
        }
        free_key.insert(object);
        Ok(())
    }

    fn explain(
        &self,
        rejection: Rejection,
        content: &TableContent,
        position: usize,
        entry: &Entry,
    ) -> Problem {
        let path = content.path(position);

        match rejection {
            Rejection::KeyTaken { owner } => self.objects[owner].conflict(path, "its key"),
            Rejection::MissingTarget => missing_target(path, &entry.target),
            Rejection::NoRoom => Capacity::Entries(content.table)
                .exceeded(self.interface, format_args!("from {path} on, entries are left out")),
        }
    }
}
