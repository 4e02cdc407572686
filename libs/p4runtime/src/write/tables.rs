//! Default actions and value sets, and what they share with entries.

use p4k_artifact::TableId;
use p4k_artifact::interface::{ActionScope, Table};
use p4k_artifact::state::{ActionCall, Entry, MeterRates, Target};
use p4k_datapath::state::Count;

use super::{CellWrite, Writer, read_only};
use crate::codec::{self, invalid};
use crate::pb::table_action::Type as Action;
use crate::schema::TableIds;
use crate::store::{Entries, EntryKey, Record, TableContent, entry_key};
use crate::{Result, Status, pb};

impl<'a> Writer<'a> {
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
        let metadata = action.as_ref().map(|_| (given.metadata.as_slice().into(), given.controller_metadata));
        let content = self.table_content(ids.table);
        content.default_action = action;
        content.default_meter = meter;
        content.default_metadata = metadata.unwrap_or_default();
        Ok(())
    }

    /// Replaces the controller's members. Those of the resources stay, whether they are repeated or not.
    pub(super) fn value_set(&mut self, given: &pb::ValueSetEntry) -> Result<()> {
        let ids = self.schema.value_sets.get(given.value_set_id)?;
        let table = self.schema.table(ids);
        let declared = self.declared_entries(ids.table);

        let mut entries = Entries::default();
        for member in &given.members {
            let key = codec::decode_key(table, ids, &member.r#match)?;
            let entry = Entry { key, priority: 0, target: Target::Nothing, meter: None, idle_timeout_ns: 0 };
            if declared.contains(&entry_key(&entry)) {
                continue;
            }

            if entries.get(&entry_key(&entry)).is_some() {
                return Err(Status::already_exists("a member is given twice"));
            }
            entries.insert(Record::plain(entry));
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

    pub(super) fn direct_resources(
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
