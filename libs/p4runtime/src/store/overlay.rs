//! Lays what controllers have written over what the resources declare. Where both set the same thing, the resources
//! win.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::PortId;
use p4k_artifact::state::{Batch, PipelineState, TableState, WeightedMember};

use super::{Content, OWNER, Store, TableContent, entry_key};

impl Store {
    /// Adds the controllers' state to that of the resources, as if every port were up.
    pub fn overlay(&self, state: &mut PipelineState) {
        self.overlay_watching(state, |_| true);
    }

    /// Like [`Self::overlay`], but leaves out each member of a group whose watch port is not up.
    pub fn overlay_watching(&self, state: &mut PipelineState, is_up: impl Fn(PortId) -> bool) {
        let content = self.in_effect();
        for (id, ours) in &content.tables {
            ours.overlay(state.tables.entry(*id).or_default());
        }
        content.overlay_externs(state, is_up);
    }

    /// Whether the state depends on which ports are up.
    pub fn watches_ports(&self) -> bool {
        self.in_effect().profiles.values().flat_map(|it| it.groups.values()).any(|it| !it.watches.is_empty())
    }
}

impl Content {
    /// Adds all but the tables.
    pub fn overlay_externs(&self, state: &mut PipelineState, is_up: impl Fn(PortId) -> bool) {
        for (id, ours) in &self.profiles {
            let profile = state.profiles.entry(*id).or_default();
            insert_missing(&mut profile.members, &ours.members, Clone::clone);
            insert_missing(&mut profile.groups, &ours.groups, |group| {
                let is_live =
                    |it: &WeightedMember| group.watches.get(&it.member).is_none_or(|it| is_up(it.port));
                group.members.iter().copied().filter(is_live).collect()
            });
        }

        for (id, ours) in &self.meters {
            let meter = state.meters.entry(*id).or_default();
            if meter.all.is_none() {
                meter.all = ours.all;
                insert_missing(&mut meter.cells, &ours.cells, Clone::clone);
            }
        }

        insert_missing(&mut state.clone_sessions, &self.clone_sessions, |it| it.session.clone());
        insert_missing(&mut state.multicast_groups, &self.multicast_groups, |it| it.session.replicas.clone());
    }
}

impl TableContent {
    pub fn overlay(&self, table: &mut TableState) {
        let owner = Arc::<str>::from(OWNER);
        let mut entries = self.entries.clone();
        if entries.len() > 0 {
            for declared in table.batches.iter().flat_map(|batch| &*batch.entries) {
                entries.remove(&entry_key(declared));
            }
        }
        table.batches.extend(entries.batches().map(|entries| Batch { owner: owner.clone(), entries }));
        table.deleted.extend(self.deleted.iter().cloned());

        if table.default_action.is_none() && self.default_action.is_some() {
            table.default_action = self.default_action.clone();
            table.default_owner = Some(owner);
        }
        table.default_meter = table.default_meter.or(self.default_meter);
    }
}

fn insert_missing<K: Ord + Copy, V, T>(
    target: &mut BTreeMap<K, T>,
    source: &BTreeMap<K, V>,
    convert: impl Fn(&V) -> T,
) {
    for (key, value) in source {
        target.entry(*key).or_insert_with(|| convert(value));
    }
}
