//! Table entries with their direct counters and meters, and value sets.

use std::collections::btree_map::Entry::{Occupied, Vacant};

use p4k_artifact::state::{Entry, MeterRates, Target, WeightedMember};
use p4k_artifact::{CounterId, GroupId};
use p4k_datapath::state::Count;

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
                table_entry: Some(without_data(row.entry)),
            }));
        }
        Ok(())
    }

    pub(super) fn value_sets(&mut self, wanted: &pb::ValueSetEntry) -> Result<()> {
        for (value_set_id, ids) in self.schema.value_sets.select(wanted.value_set_id)? {
            let entries = self.kernel.entries(ids.table).map_err(kernel_failure)?;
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

        let mut rows = Vec::new();
        for (_, ids) in self.schema.tables.select(wanted.table_id)? {
            let table = self.schema.table(ids);
            let row =
                |entry, counters: &[(CounterId, Count)], rates: Option<MeterRates>| EntryWithResources {
                    entry,
                    count: counters.first().map(|(_, count)| codec::encode_count(*count)),
                    has_meter: self.schema.has_direct_meter(ids.table),
                    rates: rates.map(codec::encode_rates),
                };

            if wanted.is_default_action {
                let it = self.kernel.default_action(ids.table).map_err(kernel_failure)?;
                let entry = pb::TableEntry {
                    table_id: ids.id,
                    is_default_action: true,
                    is_const: table.default_is_const,
                    action: it.action.and_then(|call| encode_target(self.store, ids, &Target::Action(call))),
                    ..Default::default()
                };
                rows.push(row(entry, &it.counters, it.meter));
                continue;
            }

            let key = (!wanted.r#match.is_empty())
                .then(|| codec::decode_key(table, ids, &wanted.r#match))
                .transpose()?;
            let installed = match self.tables.entry(ids.table) {
                Occupied(known) => known.into_mut(),
                Vacant(unread) => unread
                    .insert(InstalledEntries::new(self.kernel.entries(ids.table).map_err(kernel_failure)?)),
            };

            for it in installed.select(key.as_deref()) {
                self.rows_searched += 1;
                let mut entry = encode_entry(self.store, ids, &it.entry);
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

/// An entry of the program or of a resource is marked `is_const`, since a controller cannot change it.
pub fn encode_entry(store: &Store, ids: &TableIds, entry: &Entry) -> pb::TableEntry {
    let record = store.content.tables.get(&ids.table).and_then(|table| table.entries.get(&entry_key(entry)));
    pb::TableEntry {
        table_id: ids.id,
        r#match: codec::encode_key(store.schema.table(ids), ids, &entry.key),
        priority: entry.priority.try_into().unwrap_or(i32::MAX),
        action: encode_target(store, ids, &entry.target),
        idle_timeout_ns: codec::saturate(entry.idle_timeout_ns),
        metadata: record.map(|it| it.metadata.clone()).unwrap_or_default(),
        controller_metadata: record.map_or(0, |it| it.controller_metadata),
        is_const: record.is_none(),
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
    let action = |it: &WeightedMember| pb::ActionProfileAction {
        action: profile.members.get(&it.member).map(|call| codec::encode_action(ids, call)),
        weight: it.weight as i32,
        ..Default::default()
    };
    let action_profile_actions = profile.groups.get(&group)?.members.iter().map(action).collect();
    Some(pb::ActionProfileActionSet { action_profile_actions })
}
