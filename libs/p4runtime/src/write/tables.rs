//! Table entries, default actions and value sets.

use p4k_artifact::TableId;
use p4k_artifact::interface::{ActionScope, Table};
use p4k_artifact::state::{ActionCall, Entry, MeterRates, Target};
use p4k_datapath::state::Count;

use super::{CellWrite, Writer, check_presence, read_only};
use crate::codec::{self, invalid};
use crate::pb::table_action::Type as Action;
use crate::pb::update::Type;
use crate::schema::TableIds;
use crate::store::{Entries, EntryKey, Record, TableContent, entry_key};
use crate::{Result, Status, pb};

impl<'a> Writer<'a> {
    pub(super) fn table_entry(&mut self, kind: Type, given: &pb::TableEntry) -> Result<()> {
        let (ids, table) = self.table(given.table_id)?;
        if table.entries_are_const {
            return Err(read_only("table"));
        }
        if table.keys.is_empty() {
            return invalid(format!("`{}` has no key, and so only a default action", table.name));
        }

        let (key, priority) = self.decode_entry_key(given)?;
        let declared = self.declared_keys(ids.table);
        let is_declared = declared.contains(&(&*key, priority));
        let declared_count = declared.len();
        let id = (key, priority);
        let old = self.table_content(ids.table).entries.get(&id).map(|record| record.entry.target.clone());
        check_presence(kind, "entry", is_declared, old.is_some())?;

        if kind == Type::Delete {
            self.table_content(ids.table).entries.remove(&id);
            self.free_one_shot(table, old);
            return Ok(());
        }

        let is_full = declared_count + self.table_content(ids.table).entries.len() >= table.size as usize;
        if kind == Type::Insert && is_full {
            return Err(Status::resource_exhausted(format!(
                "`{}` holds {} entries, and is full",
                table.name, table.size
            )));
        }

        let (meter, count) = self.direct_resources(ids.table, given)?;
        let idle_timeout_ns = match given.idle_timeout_ns {
            0 => 0,
            time @ 1.. if table.tracks_idle_time => time as u64,
            _ => return invalid(format!("the idle timeout is negative, or `{}` has none", table.name)),
        };

        let target = match (given.action.as_ref().and_then(|it| it.r#type.as_ref()), table.profile, &old) {
            (None, _, Some(old)) => old.clone(),
            (None, ..) => return invalid("the action is missing"),
            (Some(Action::Action(action)), None, _) => {
                Target::Action(decode_scoped_action(table, ids, Some(action), ActionScope::TableOnly)?)
            }
            (Some(action), Some(profile), _) => self.indirect_target(ids, profile, action, old.as_ref())?,
            (Some(_), None, _) => return invalid(format!("`{}` has no action profile", table.name)),
        };

        self.free_one_shot(table, old.filter(|old| *old != target));
        self.cell_writes
            .extend(count.map(|count| CellWrite::DirectCounter(ids.table, Some(id.clone()), count)));
        self.table_content(ids.table).entries.insert(Record {
            entry: Entry { key: id.0, priority, target, meter: meter.map(Box::new), idle_timeout_ns },
            metadata: given.metadata.clone(),
            controller_metadata: given.controller_metadata,
        });
        Ok(())
    }

    pub(super) fn default_entry(&mut self, given: &pb::TableEntry) -> Result<()> {
        let (ids, table) = self.table(given.table_id)?;
        if !given.r#match.is_empty() || given.priority != 0 || given.idle_timeout_ns != 0 {
            return invalid("a default entry has no match, priority or idle timeout");
        }
        let declared = self.declared.tables.get(&ids.table);
        if table.default_is_const || declared.is_some_and(|it| it.default_action.is_some()) {
            return Err(read_only("default action"));
        }

        let action = match given.action.as_ref().and_then(|it| it.r#type.as_ref()) {
            None => None,
            Some(Action::Action(action)) => {
                Some(decode_scoped_action(table, ids, Some(action), ActionScope::DefaultOnly)?)
            }
            Some(_) => return invalid("a default action is an action, not a member or a group"),
        };
        let (meter, count) = self.direct_resources(ids.table, given)?;

        self.cell_writes.extend(count.map(|count| CellWrite::DirectCounter(ids.table, None, count)));
        let content = self.table_content(ids.table);
        content.default_action = action;
        content.default_meter = meter;
        Ok(())
    }

    /// Replaces the controller's members. Those of the resources stay, whether they are repeated or not.
    pub(super) fn value_set(&mut self, given: &pb::ValueSetEntry) -> Result<()> {
        let ids = self.schema.value_sets.get(given.value_set_id)?;
        let table = self.schema.table(ids);
        let declared = Vec::from_iter(self.declared_keys(ids.table).iter().map(|(key, _)| *key));

        let mut entries = Entries::default();
        for member in &given.members {
            let key = codec::decode_key(table, ids, &member.r#match)?;
            if declared.contains(&&*key) {
                continue;
            }

            let entry = Entry { key, priority: 0, target: Target::Nothing, meter: None, idle_timeout_ns: 0 };
            if entries.get(&entry_key(&entry)).is_some() {
                return Err(Status::already_exists("a member is given twice"));
            }
            entries.insert(Record { entry, metadata: Vec::new(), controller_metadata: 0 });
        }

        if declared.len() + entries.len() > table.size as usize {
            return Err(Status::resource_exhausted(format!("`{}` holds {} members", table.name, table.size)));
        }
        self.table_content(ids.table).entries = entries;
        Ok(())
    }

    pub(super) fn table(&self, id: u32) -> Result<(&'a TableIds, &'a Table)> {
        let ids = self.schema.tables.get(id)?;
        Ok((ids, self.schema.table(ids)))
    }

    pub(super) fn table_content(&mut self, table: TableId) -> &mut TableContent {
        self.content.tables.entry(table).or_default()
    }

    pub(super) fn decode_entry_key(&self, given: &pb::TableEntry) -> Result<EntryKey> {
        let (ids, table) = self.table(given.table_id)?;
        Ok((codec::decode_key(table, ids, &given.r#match)?, codec::decode_priority(table, given.priority)?))
    }

    fn direct_resources(
        &self,
        table: TableId,
        given: &pb::TableEntry,
    ) -> Result<(Option<MeterRates>, Option<Count>)> {
        if given.meter_config.is_some() && !self.schema.has_direct_meter(table) {
            return invalid("the table has no direct meter");
        }
        if given.counter_data.is_some() && self.schema.direct_counters(table).next().is_none() {
            return invalid("the table has no direct counter");
        }

        let meter = codec::decode_rates(given.meter_config)?;
        let count = given.counter_data.map(codec::decode_count).transpose()?;
        Ok((meter, count))
    }
}

/// Decodes an action, and checks its scope. `place` is `TableOnly` for an entry or a member, and `DefaultOnly` for a
/// default action.
pub fn decode_scoped_action(
    table: &Table,
    ids: &TableIds,
    action: Option<&pb::Action>,
    place: ActionScope,
) -> Result<ActionCall> {
    let call = codec::decode_action(table, ids, action)?;
    let action = &table.actions[call.action.index()];
    if action.scope != ActionScope::Any && action.scope != place {
        let only = if place == ActionScope::TableOnly { "the default" } else { "an entry's" };
        return Err(Status::permission_denied(format!("`{}` can only be {only} action", action.name)));
    }
    Ok(call)
}
