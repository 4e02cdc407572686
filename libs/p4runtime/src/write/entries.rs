//! Table entries, and who may change them.
//!
//! | An entry of | A controller may |
//! | --- | --- |
//! | its own, or the program's `entries` | modify and delete it |
//! | the program's, marked `const` | set its direct counter and meter |
//! | a resource | set its direct counter |
//!
//! A change to one of the program's entries is stored as an entry that replaces it.

use std::sync::Arc;

use p4k_artifact::TableId;
use p4k_artifact::interface::ActionScope;
use p4k_artifact::state::{Entry, Target};
use p4k_datapath::state::EntryChange;

use super::tables::decode_scoped_action;
use super::{CellWrite, Writer, check_presence, read_only};
use crate::codec::invalid;
use crate::pb::table_action::Type as Action;
use crate::pb::update::Type;
use crate::schema::TableIds;
use crate::store::{EntryKey, Record, entry_key};
use crate::{Result, Status, pb};

/// What a table has under one key and priority.
pub(super) struct Found {
    /// The controller's entry, or else the program's.
    pub record: Option<Record>,
    /// A resource has an entry, which hides `record`.
    pub is_declared: bool,
    pub is_const: bool,
}

impl Writer<'_> {
    pub(super) fn table_entry(&mut self, kind: Type, given: &pb::TableEntry) -> Result<()> {
        let (ids, table) = self.table(given.table_id)?;
        if table.entries_are_const && (kind != Type::Modify || given.action.is_some()) {
            return Err(read_only("table"));
        }
        if table.keys.is_empty() {
            return invalid(format!("`{}` has no key, and so only a default action", table.name));
        }

        let id = self.decode_entry_key(given)?;
        let found = self.find(ids, &id);
        if kind == Type::Modify && given.action.is_none() && (found.is_const || found.is_declared) {
            return self.resources_only(ids, id, found, given);
        }

        let is_written = self.content.record(ids.table, &id).is_some();
        let is_changeable = !found.is_const && (is_written || found.record.is_some() && !found.is_declared);
        check_presence(kind, "entry", found.is_declared || found.is_const, is_changeable)?;

        let old = found.record.map(|record| record.entry.target);
        if kind == Type::Delete {
            self.remove_entry(ids, id, found.is_declared);
            self.free_one_shot(table, old);
            return Ok(());
        }
        if kind == Type::Insert && self.is_full(ids) {
            let message = format!("`{}` holds {} entries, and is full", table.name, table.size);
            return Err(Status::resource_exhausted(message));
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

        let (key, priority) = id;
        let entry = Entry { key, priority, target, meter: meter.map(Box::new), idle_timeout_ns };
        let controller_metadata = given.controller_metadata;
        self.put_entry(ids.table, Record { entry, metadata: given.metadata.clone(), controller_metadata });
        Ok(())
    }

    pub(super) fn find(&mut self, ids: &TableIds, id: &EntryKey) -> Found {
        let is_deleted = self.content.tables.get(&ids.table).is_some_and(|it| it.deleted.contains(id));
        let initial = ids.initial_entries.get(id).filter(|_| !is_deleted);
        let in_program = || Some(Record::plain(self.schema.table(ids).entries[initial?.position].clone()));

        Found {
            record: self.content.record(ids.table, id).cloned().or_else(in_program),
            is_declared: self.declared_entries(ids.table).contains(id),
            is_const: initial.is_some_and(|it| it.is_const),
        }
    }

    pub(super) fn put_entry(&mut self, table: TableId, record: Record) {
        self.entry_changes.push((table, EntryChange::Put(record.entry.clone())));

        let id = entry_key(&record.entry);
        let content = self.table_content(table);
        content.entries.insert(record);
        if content.deleted.contains(&id) {
            Arc::make_mut(&mut content.deleted).remove(&id);
            self.changes_more = true;
        }
    }

    fn remove_entry(&mut self, ids: &TableIds, id: EntryKey, is_declared: bool) {
        let is_initial = ids.initial_entries.contains_key(&id);
        let content = self.table_content(ids.table);
        content.entries.remove(&id);
        if is_initial {
            Arc::make_mut(&mut content.deleted).insert(id.clone());
        }

        self.changes_more |= is_initial || is_declared;
        self.entry_changes.push((ids.table, EntryChange::Remove { key: id.0, priority: id.1 }));
    }

    /// A `MODIFY` of an entry that is itself read-only.
    fn resources_only(
        &mut self,
        ids: &TableIds,
        id: EntryKey,
        found: Found,
        given: &pb::TableEntry,
    ) -> Result<()> {
        let (meter, count) = self.direct_resources(ids.table, given)?;
        let sets_more =
            given.idle_timeout_ns != 0 || given.controller_metadata != 0 || !given.metadata.is_empty();
        if sets_more || found.is_declared && (meter.is_some() || count.is_none()) {
            return Err(read_only("entry"));
        }

        self.cell_writes.extend(count.map(|count| CellWrite::DirectCounter(ids.table, Some(id), count)));
        if let Some(mut record) =
            found.record.filter(|it| !found.is_declared && it.entry.meter.as_deref() != meter.as_ref())
        {
            record.entry.meter = meter.map(Box::new);
            self.put_entry(ids.table, record);
        }
        Ok(())
    }

    fn is_full(&mut self, ids: &TableIds) -> bool {
        let size = self.schema.table(ids).size as usize;
        let declared = self.declared_entries(ids.table);
        let content = &*self.table_content(ids.table);

        let others = declared.len() + content.entries.len();
        let is_in_effect = |id: &&EntryKey| {
            !content.deleted.contains(*id) && content.entries.get(id).is_none() && !declared.contains(id)
        };
        others + ids.initial_entries.len() >= size
            && others + ids.initial_entries.keys().filter(is_in_effect).count() >= size
    }
}
