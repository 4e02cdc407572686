//! Migrates a controller's state from one program to the next.
//!
//! The store refers to objects by position, and positions change with the program. So each object is looked up again
//! by name, and what no longer fits is dropped.
//!
//! ```text
//! before   actions = { forward; punt; }    one entry runs action 0, and another action 1
//! after    actions = { drop; forward; }    the first now runs action 1, and the second is gone
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p4k_artifact::interface::{Cells, Field, Table};
use p4k_artifact::state::{ActionCall, Target};
use p4k_artifact::{ActionId, DigestId, Interface, MeterId, ProfileId, TableId};

use super::{Content, ONE_SHOT_IDS, ProfileContent, Record, TableContent, entry_key};
use crate::schema::{InitialEntries, initial_entries};

pub fn refit(old: &Content, from: &Interface, to: &Interface) -> Content {
    let mut new = Content {
        clone_sessions: old.clone_sessions.clone(),
        multicast_groups: old.multicast_groups.clone(),
        ..Content::default()
    };

    // Profiles come first, since entries refer to their members and groups.
    for (id, content) in &old.profiles {
        if let Some((new_id, content)) = refit_profile(*id, content, from, to) {
            new.profiles.insert(new_id, Arc::new(content));
        }
    }

    for (id, content) in &old.tables {
        let before = &from.tables[id.index()];
        let Some(at) = to.tables.iter().position(|after| has_same_key(after, before)) else { continue };
        let new_id = TableId(at as u32);
        let after = &to.tables[at];

        let is_same_profile = |id: &ProfileId| {
            before.profile.is_some_and(|old| from.profiles[old.index()].name == to.profiles[id.index()].name)
        };
        let profile = after.profile.filter(is_same_profile).and_then(|id| new.profiles.get(&id));
        let has_meter = to.meters.iter().any(|meter| meter.cells == Cells::Direct(new_id));
        let initial = initial_entries(to, after);
        let migration =
            TableMigration { before, after, initial, profile: profile.map(Arc::as_ref), has_meter };
        new.tables.insert(new_id, migration.content(content));
    }

    for (id, cells) in &old.meters {
        if let Some(at) = to.meters.iter().position(|meter| *meter == from.meters[id.index()]) {
            new.meters.insert(MeterId(at as u32), cells.clone());
        }
    }
    for (id, config) in &old.digests {
        if let Some(at) = to.digests.iter().position(|digest| digest.name == from.digests[id.index()].name) {
            new.digests.insert(DigestId(at as u32), *config);
        }
    }

    drop_orphans(&mut new, to);
    new
}

fn refit_profile(
    id: ProfileId,
    old: &ProfileContent,
    from: &Interface,
    to: &Interface,
) -> Option<(ProfileId, ProfileContent)> {
    let was = &from.profiles[id.index()];
    let at = to.profiles.iter().position(|it| it.name == was.name && it.has_selector == was.has_selector)?;
    let new_id = ProfileId(at as u32);

    // A profile's actions are those of the tables that use it.
    let before = from.tables.iter().find(|table| table.profile == Some(id))?;
    let after = to.tables.iter().find(|table| table.profile == Some(new_id))?;
    let members: BTreeMap<_, _> =
        old.members.iter().filter_map(|(id, call)| Some((*id, refit_call(call, before, after)?))).collect();

    let mut groups = old.groups.clone();
    for group in groups.values_mut() {
        group.members.retain(|it| members.contains_key(&it.member));
    }
    Some((new_id, ProfileContent { members, groups }))
}

/// Frees the one-shot action sets whose entries are gone, since they could be neither read nor deleted.
fn drop_orphans(content: &mut Content, interface: &Interface) {
    for (id, profile) in &mut content.profiles {
        let users =
            content.tables.iter().filter(|(table, _)| interface.tables[table.index()].profile == Some(*id));
        let mut orphans: BTreeSet<_> =
            profile.groups.keys().copied().filter(|id| ONE_SHOT_IDS.contains(&id.0)).collect();
        for record in users.flat_map(|(_, table)| table.entries.iter()) {
            if let Target::Group(group) = &record.entry.target {
                orphans.remove(group);
            }
        }

        for group in orphans {
            Arc::make_mut(profile).remove_with_members(group);
        }
    }
}

fn has_same_key(after: &Table, before: &Table) -> bool {
    let shape = |table: &Table| {
        Vec::from_iter(table.keys.iter().map(|key| (key.field.name.clone(), key.field.width, key.kind)))
    };
    after.name == before.name && after.role == before.role && shape(after) == shape(before)
}

/// One table in the old program and in the new.
struct TableMigration<'a> {
    before: &'a Table,
    after: &'a Table,
    initial: InitialEntries,
    /// The table's migrated action profile, if it still has the same one.
    profile: Option<&'a ProfileContent>,
    has_meter: bool,
}

impl TableMigration<'_> {
    fn content(&self, old: &TableContent) -> TableContent {
        let records = Vec::from_iter(old.entries.iter().filter_map(|record| self.record(record)));
        let default_action = old.default_action.as_ref().filter(|_| !self.after.default_is_const);
        let is_mutable = |id: &&_| self.initial.get(*id).is_some_and(|it| !it.is_const);

        TableContent {
            default_metadata: old.default_metadata.clone(),
            deleted: Arc::new(old.deleted.iter().filter(is_mutable).cloned().collect()),
            entries: records.into(),
            default_action: default_action.and_then(|call| refit_call(call, self.before, self.after)),
            default_meter: old.default_meter.filter(|_| self.has_meter),
        }
    }

    fn record(&self, old: &Record) -> Option<Record> {
        let mut record = old.clone();
        match self.initial.get(&entry_key(&old.entry)).filter(|it| it.is_const) {
            // Only the meter of a `const` entry is the controller's.
            Some(initial) => {
                record = Record::plain(self.after.entries[initial.position].clone());
                record.entry.meter = Some(old.entry.meter.clone()?);
            }
            None if self.after.entries_are_const => return None,
            None => record.entry.target = self.target(&old.entry.target)?,
        }

        if !self.has_meter {
            record.entry.meter = None;
        }
        if !self.after.tracks_idle_time {
            record.entry.idle_timeout_ns = 0;
        }
        Some(record)
    }

    fn target(&self, old: &Target) -> Option<Target> {
        match old {
            Target::Action(_) if self.after.profile.is_some() => None,
            Target::Action(call) => refit_call(call, self.before, self.after).map(Target::Action),
            Target::Member(id) => self.profile?.members.contains_key(id).then_some(Target::Member(*id)),
            Target::Group(id) => self.profile?.groups.contains_key(id).then_some(Target::Group(*id)),
            Target::Nothing => Some(Target::Nothing),
        }
    }
}

fn refit_call(old: &ActionCall, before: &Table, after: &Table) -> Option<ActionCall> {
    let shape =
        |params: &[Field]| Vec::from_iter(params.iter().map(|field| (field.name.clone(), field.width)));
    let was = before.actions.get(old.action.index())?;

    let at = after.actions.iter().position(|it| {
        it.name == was.name && it.scope == was.scope && shape(&it.params) == shape(&was.params)
    })?;
    Some(ActionCall { action: ActionId(at as u32), params: old.params.clone() })
}
