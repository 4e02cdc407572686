//! Table entries with their direct counters and meters, and value sets.

use p4k_artifact::interface::TableRole;
use p4k_artifact::state::{Entry, Match, MeterRates, Target, WeightedMember};
use p4k_artifact::{CounterId, GroupId};
use p4k_datapath::state::{Count, InstalledEntry};

use super::{InstalledEntries, Reader};
use crate::codec::{self, invalid};
use crate::host::kernel_failure;
use crate::pb::entity::Entity;
use crate::pb::table_action::Type as Action;
use crate::schema::TableIds;
use crate::store::{ONE_SHOT_IDS, ProfileContent, entry_key};
use crate::{Result, Status, Store, pb};

/// An entry with its direct counter and meter.
struct EntryWithResources {
    entry: pb::TableEntry,
    count: Option<pb::CounterData>,
    has_meter: bool,
    rates: Option<pb::MeterConfig>,
}

impl Reader<'_> {
    pub(super) fn table_entries(&mut self, wanted: &pb::TableEntry) -> Result<()> {
        codec::refuse_meter_counters(wanted.meter_counter_data)?;
        for EntryWithResources { entry, count, rates, .. } in self.rows(wanted)? {
            // The request asks for each of these by setting it.
            let counter_data = wanted.counter_data.and(count);
            let meter_config = wanted.meter_config.and(rates);
            self.found.push(Entity::TableEntry(pb::TableEntry { counter_data, meter_config, ..entry }));
        }
        Ok(())
    }

    pub(super) fn direct_counters(&mut self, wanted: &pb::TableEntry) -> Result<()> {
        for row in self.rows_that_exist(wanted)?.into_iter().filter(|row| row.count.is_some()) {
            self.found.push(Entity::DirectCounterEntry(pb::DirectCounterEntry {
                data: row.count,
                table_entry: Some(without_data(row.entry)),
            }));
        }
        Ok(())
    }

    pub(super) fn direct_meters(&mut self, wanted: &pb::TableEntry) -> Result<()> {
        for row in self.rows_that_exist(wanted)?.into_iter().filter(|row| row.has_meter) {
            self.found.push(Entity::DirectMeterEntry(pb::DirectMeterEntry {
                config: row.rates,
                counter_data: None,
                table_entry: Some(without_data(row.entry)),
            }));
        }
        Ok(())
    }

    pub(super) fn value_sets(&mut self, wanted: &pb::ValueSetEntry) -> Result<()> {
        for (value_set_id, ids) in self.schema.value_sets.select(wanted.value_set_id)? {
            let entries = self.entries(ids.table)?;
            let keys = entries.iter().map(|it| codec::encode_key(self.schema.table(ids), ids, &it.entry.key));
            let members = keys.map(|r#match| pb::ValueSetMember { r#match }).collect();
            self.found.push(Entity::ValueSetEntry(pb::ValueSetEntry { value_set_id, members }));
        }
        Ok(())
    }

    fn rows_that_exist(&mut self, wanted: &pb::TableEntry) -> Result<Vec<EntryWithResources>> {
        let rows = self.rows(wanted)?;
        if rows.is_empty() && !wanted.r#match.is_empty() {
            return Err(Status::not_found("there is no such entry"));
        }
        Ok(rows)
    }

    fn rows(&mut self, wanted: &pb::TableEntry) -> Result<Vec<EntryWithResources>> {
        if !wanted.r#match.is_empty() && (wanted.table_id == 0 || wanted.is_default_action) {
            return invalid("a match needs a table, and does not go with is_default_action");
        }

        let schema = self.schema;
        let mut rows = Vec::new();
        for (_, ids) in schema.tables.select(wanted.table_id)? {
            let table = schema.table(ids);
            let has_idle_times =
                !wanted.is_default_action && (table.tracks_idle_time || wanted.table_id == 0);
            if wanted.time_since_last_hit.is_some() && !has_idle_times {
                return invalid(
                    "only the entries of a table with an idle timeout have a time_since_last_hit",
                );
            }

            let row =
                |entry, counters: &[(CounterId, Count)], rates: Option<MeterRates>| EntryWithResources {
                    entry,
                    count: counters.first().map(|(_, count)| codec::encode_count(*count)),
                    has_meter: schema.has_direct_meter(ids.table),
                    rates: rates.map(codec::encode_rates),
                };

            if wanted.is_default_action {
                let it = self.default_action(ids.table)?;
                let is_declared =
                    self.declared.tables.get(&ids.table).is_some_and(|it| it.default_action.is_some());
                let written = self.store.content.tables.get(&ids.table);
                let (metadata, controller_metadata) =
                    written.map(|it| it.default_metadata.clone()).unwrap_or_default();
                let entry = pb::TableEntry {
                    table_id: ids.id,
                    is_default_action: true,
                    is_const: table.default_is_const || is_declared,
                    metadata: metadata.to_vec(),
                    controller_metadata,
                    action: it.action.and_then(|call| encode_target(self.store, ids, &Target::Action(call))),
                    ..Default::default()
                };
                rows.push(row(entry, &it.counters, it.meter));
                continue;
            }

            let key = (!wanted.r#match.is_empty())
                .then(|| codec::decode_key(table, ids, &wanted.r#match))
                .transpose()?;
            let declared = self.store.declared.get(self.declared, ids.table);

            for it in self.candidates(ids, key.as_deref(), wanted.priority)? {
                self.rows_searched += 1;
                let mut entry = encode_entry(self.store, ids, &it.entry);
                entry.is_const = entry.is_const || declared.contains(&entry_key(&it.entry));
                let idle = it.idle.filter(|_| wanted.time_since_last_hit.is_some());
                entry.time_since_last_hit = idle.map(|time| pb::table_entry::IdleTimeout {
                    elapsed_ns: codec::saturate(time.as_nanos()),
                });
                if matches_filter(wanted, &entry) {
                    rows.push(row(entry, &it.counters, it.entry.meter.as_deref().copied()));
                }
            }
        }
        Ok(rows)
    }

    /// The entries that may pass a filter. The whole table is read only if the filter does not name one entry.
    fn candidates(
        &mut self,
        ids: &TableIds,
        key: Option<&[Match]>,
        priority: i32,
    ) -> Result<Vec<InstalledEntry>> {
        let table = self.schema.table(ids);
        if let Some(key) = key
            && let Ok(priority) = codec::decode_priority(table, priority)
            && self.store.staging.is_none()
        {
            // What the data plane has learnt is kept elsewhere.
            let found = self.kernel.entry(ids.table, key, priority).map_err(kernel_failure)?;
            if found.is_some() || table.role == TableRole::Table {
                return Ok(Vec::from_iter(found));
            }
        }

        if !self.tables.contains_key(&ids.table) {
            self.tables.insert(ids.table, InstalledEntries::new(self.entries(ids.table)?));
        }
        let installed = self.tables.get_mut(&ids.table).into_iter();
        Ok(installed.flat_map(|it| it.select(key)).cloned().collect())
    }
}

/// A field that the filter leaves unset matches every entry.
fn matches_filter(filter: &pb::TableEntry, entry: &pb::TableEntry) -> bool {
    let [wanted, found] =
        [filter, entry].map(|it| it.action.as_ref().and_then(|action| action.r#type.as_ref()));
    let action_matches = match [wanted, found] {
        [None, _] => true,
        [Some(Action::Action(wanted)), Some(Action::Action(found))] => {
            [0, found.action_id].contains(&wanted.action_id)
        }
        [wanted, found] => wanted == found,
    };

    action_matches
        && [0, entry.priority].contains(&filter.priority)
        && [0, entry.controller_metadata].contains(&filter.controller_metadata)
        && (filter.metadata.is_empty() || filter.metadata == entry.metadata)
}

fn without_data(entry: pb::TableEntry) -> pb::TableEntry {
    let pb::TableEntry { table_id, r#match, priority, is_default_action, .. } = entry;
    pb::TableEntry { table_id, r#match, priority, is_default_action, ..Default::default() }
}

/// An entry that a controller cannot change is marked `is_const`.
pub fn encode_entry(store: &Store, ids: &TableIds, entry: &Entry) -> pb::TableEntry {
    let id = entry_key(entry);
    let record = store.content.record(ids.table, &id);
    pb::TableEntry {
        table_id: ids.id,
        r#match: codec::encode_key(store.schema.table(ids), ids, &entry.key),
        priority: entry.priority.try_into().unwrap_or(i32::MAX),
        action: encode_target(store, ids, &entry.target),
        idle_timeout_ns: codec::saturate(entry.idle_timeout_ns),
        metadata: record.map(|it| it.metadata.clone()).unwrap_or_default(),
        controller_metadata: record.map_or(0, |it| it.controller_metadata),
        is_const: ids.initial_entries.get(&id).map_or(record.is_none(), |it| it.is_const),
        ..Default::default()
    }
}

fn encode_target(store: &Store, ids: &TableIds, target: &Target) -> Option<pb::TableAction> {
    let action = match target {
        Target::Nothing => return None,
        Target::Action(call) => Action::Action(codec::encode_action(ids, call)),
        Target::Member(id) => Action::ActionProfileMemberId(id.0),
        Target::Group(id) if ONE_SHOT_IDS.contains(&id.0) => {
            let profile = store.content.profiles.get(&store.schema.table(ids).profile?);
            let action_set = profile.and_then(|profile| encode_one_shot(profile, ids, *id));
            action_set.map_or(Action::ActionProfileGroupId(id.0), Action::ActionProfileActionSet)
        }
        Target::Group(id) => Action::ActionProfileGroupId(id.0),
    };
    Some(pb::TableAction { r#type: Some(action) })
}

/// Turns a hidden group back into the action set that the controller wrote.
fn encode_one_shot(
    profile: &ProfileContent,
    ids: &TableIds,
    group: GroupId,
) -> Option<pb::ActionProfileActionSet> {
    let group = profile.groups.get(&group)?;
    let action = |it: &WeightedMember| {
        let (watch, watch_port) = codec::encode_watch(group.watches.get(&it.member));
        let action = profile.members.get(&it.member).map(|call| codec::encode_action(ids, call));
        pb::ActionProfileAction { action, weight: it.weight as i32, watch, watch_port }
    };

    let action_profile_actions = group.members.iter().map(action).collect();
    Some(pb::ActionProfileActionSet { action_profile_actions, ..Default::default() })
}
