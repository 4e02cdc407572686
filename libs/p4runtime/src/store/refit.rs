//! Carries a controller's state from one program to the next, by name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p4k_artifact::interface::{Cells, Field, Table};
use p4k_artifact::state::{ActionCall, CellSettings, MeterRates, Target};
use p4k_artifact::{ActionId, DigestId, Interface, MeterId, ProfileId, TableId};

use super::{Content, ONE_SHOT_IDS, ProfileContent, Record, TableContent};

pub fn refit(old: &Content, from: &Interface, to: &Interface) -> Content {
    let profile = |(id, content): (&ProfileId, &Arc<ProfileContent>)| {
        let was = &from.profiles[id.index()];
        let at =
            to.profiles.iter().position(|it| it.name == was.name && it.has_selector == was.has_selector)?;
        let (new_id, mut content) = (ProfileId(at as u32), ProfileContent::clone(content));
        let before = from.tables.iter().find(|table| table.profile == Some(*id))?;
        let after = to.tables.iter().find(|table| table.profile == Some(new_id))?;
        content.members =
            (content.members.iter()).filter_map(|(id, it)| Some((*id, call(it, before, after)?))).collect();
        for group in content.groups.values_mut() {
            group.members.retain(|it| content.members.contains_key(&it.member));
        }
        Some((new_id, Arc::new(content)))
    };
    let profiles: BTreeMap<_, _> = old.profiles.iter().filter_map(profile).collect();
    let table = |(id, content): (&TableId, &TableContent)| {
        let before = &from.tables[id.index()];
        let at = to.tables.iter().position(|after| takes_entries(after, before))?;
        let (id, after) = (TableId(at as u32), &to.tables[at]);
        let has_meter = to.meters.iter().any(|meter| meter.cells == Cells::Direct(id));
        let is_same_profile = |id: &ProfileId| {
            before.profile.is_some_and(|old| from.profiles[old.index()].name == to.profiles[id.index()].name)
        };
        let profile = after.profile.filter(is_same_profile).and_then(|id| profiles.get(&id));
        Some((id, table(content, (before, after), profile.map(Arc::as_ref), has_meter)))
    };
    let meter = |(id, cells): (&MeterId, &Arc<CellSettings<MeterRates>>)| {
        let at = to.meters.iter().position(|meter| *meter == from.meters[id.index()])?;
        Some((MeterId(at as u32), cells.clone()))
    };
    let digest = |(id, config): (&DigestId, &_)| {
        let at = to.digests.iter().position(|digest| digest.name == from.digests[id.index()].name)?;
        Some((DigestId(at as u32), *config))
    };
    let mut content = Content {
        tables: old.tables.iter().filter_map(table).collect(),
        meters: old.meters.iter().filter_map(meter).collect(),
        digests: old.digests.iter().filter_map(digest).collect(),
        clone_sessions: old.clone_sessions.clone(),
        multicast_groups: old.multicast_groups.clone(),
        profiles,
    };
    drop_orphans(&mut content, to);
    content
}

/// A one-shot action set whose entry has gone could be neither read nor deleted.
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
        orphans.into_iter().for_each(|group| Arc::make_mut(profile).remove_with_members(group));
    }
}

fn takes_entries(after: &Table, before: &Table) -> bool {
    let shape = |table: &Table| {
        Vec::from_iter(table.keys.iter().map(|key| (key.field.name.clone(), key.field.width, key.kind)))
    };
    after.name == before.name && after.role == before.role && shape(after) == shape(before)
}

fn table(
    old: &TableContent,
    (before, after): (&Table, &Table),
    profile: Option<&ProfileContent>,
    has_meter: bool,
) -> TableContent {
    let record = |old: &Record| {
        let mut record = old.clone();
        let entry = &mut record.entry;
        match &mut entry.target {
            Target::Action(action) => {
                *action = call(action, before, after).filter(|_| after.profile.is_none())?
            }
            Target::Member(id) => _ = profile?.members.get(id)?,
            Target::Group(id) => _ = profile?.groups.get(id)?,
            Target::Nothing => {}
        }
        entry.meter.take_if(|_| !has_meter);
        entry.idle_timeout_ns *= u64::from(after.tracks_idle_time);
        Some(record).filter(|_| !after.entries_are_const)
    };
    let default_action = old.default_action.as_ref().filter(|_| !after.default_is_const);
    TableContent {
        entries: Vec::from_iter(old.entries.iter().filter_map(record)).into(),
        default_action: default_action.and_then(|action| call(action, before, after)),
        default_meter: old.default_meter.filter(|_| has_meter),
    }
}

fn call(old: &ActionCall, before: &Table, after: &Table) -> Option<ActionCall> {
    let shape =
        |params: &[Field]| Vec::from_iter(params.iter().map(|field| (field.name.clone(), field.width)));
    let was = before.actions.get(old.action.index())?;
    let at = after.actions.iter().position(|it| {
        (&it.name, it.scope) == (&was.name, was.scope) && shape(&it.params) == shape(&was.params)
    })?;
    Some(ActionCall { action: ActionId(at as u32), params: old.params.clone() })
}
