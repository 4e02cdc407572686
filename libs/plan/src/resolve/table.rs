//! `TableEntry` and `ValueSet`.

use std::fmt::Display;
use std::sync::Arc;

use p4k_artifact::TableId;
use p4k_artifact::interface::TableRole;
use p4k_artifact::state::{Batch, Entry};
use p4k_crds::{TableEntrySpec, ValueSetSpec};

use super::content::{KeyedEntry, TableContent, TitledEntry};
use super::entry::EntryParser;
use super::entry_list::EntryList;
use super::lookup::find;
use super::loops::{Loops, Repeatable};
use super::references::{ItemError, Scope, has_reference};
use super::resolver::Resolver;
use crate::Problem;

impl Resolver<'_, '_> {
    pub(super) fn table_entry(
        &mut self,
        spec: &TableEntrySpec,
        owner: Arc<str>,
    ) -> Result<TableContent, Problem> {
        let tables =
            self.interface.tables.iter().enumerate().filter(|(_, table)| table.role != TableRole::ValueSet);
        let (id, table) = find("spec.table", "table", &spec.table, tables, |table| &table.name)?;
        let parser = EntryParser { interface: self.interface, id: TableId(id), table };
        self.select_node(spec.node_selector.as_ref())?;

        let default = match &spec.default {
            Some(given) => self.resolve_once("spec.default", |scope| parser.default_entry(scope, given))?,
            None => None,
        };

        if !spec.entries.is_empty() && (table.entries_are_const || table.keys.is_empty()) {
            let why = if table.keys.is_empty() { "no key" } else { "const entries" };
            let message = format!("table {} has {why}, so it takes no entries", table.name);
            return Err(Problem::invalid("spec.entries", message));
        }

        let mut entries = EntryList::new(owner);
        for (spec_index, given) in spec.entries.iter().enumerate() {
            let path = format_args!("spec.entries[{spec_index}]");
            self.add_entries(&mut entries, path, spec_index, given.loops(), |scope| {
                parser.entry(scope, given)
            })?;
        }

        let has_literal_key = |index: usize| {
            let given = &spec.entries[index];
            given.loops().is_empty() && !given.r#match.0.iter().any(|(_, text)| has_reference(text))
        };
        let content = entries.deduplicate(&parser, "entries", has_literal_key)?;

        Ok(TableContent { default: default.map(Box::new), ..content })
    }

    pub(super) fn value_set(
        &mut self,
        spec: &ValueSetSpec,
        owner: Arc<str>,
    ) -> Result<TableContent, Problem> {
        let sets =
            self.interface.tables.iter().enumerate().filter(|(_, table)| table.role == TableRole::ValueSet);
        let (id, table) = find("spec.valueSet", "value set", &spec.value_set, sets, |table| &table.name)?;
        let parser = EntryParser { interface: self.interface, id: TableId(id), table };
        self.select_node(spec.node_selector.as_ref())?;

        let mut entries = EntryList::new(owner);
        for (spec_index, given) in spec.members.iter().enumerate() {
            let path = format_args!("spec.members[{spec_index}]");
            let member = |scope: &mut Scope| parser.value_set_member(scope, given);
            self.add_entries(&mut entries, path, spec_index, given.loops(), member)?;
        }

        // A member that is listed twice means the same both times, so that is never a mistake.
        entries.deduplicate(&parser, "members", |_| false)
    }

    /// Adds what one item of the spec comes to.
    fn add_entries(
        &mut self,
        list: &mut EntryList,
        path: impl Display,
        spec_index: usize,
        loops: Loops,
        item: impl Fn(&mut Scope) -> Result<Entry, ItemError>,
    ) -> Result<(), Problem> {
        let has_titles = loops.pod.is_none() && loops.route.is_none();
        let selection = if has_titles { self.check_loops(&path, loops, &item)? } else { None };
        let Some(selection) = selection else {
            for entry in self.expand(path, loops, item)? {
                list.push(entry, spec_index);
            }
            return Ok(());
        };

        let owner = list.owner.clone();
        let titled = |scope: &mut Scope| {
            let entry = item(scope)?;
            let owner = format!("{owner} for {}", scope.title().unwrap_or_default());
            let key_hash = KeyedEntry::new(&entry).key_hash;

            Ok(TitledEntry { batch: Batch { owner: owner.into(), entries: [entry].into() }, key_hash })
        };

        let mut memo = self.memo.entries.remove(&spec_index).unwrap_or_default();
        let resolve =
            |resolver: &mut Self, subject: &_| resolver.resolve_for(&path, &selection, subject, titled);
        for entry in self.expand_with_memo(&path, &selection, &mut memo, resolve) {
            list.push_titled(entry, spec_index);
        }

        self.memo.entries.insert(spec_index, memo);
        Ok(())
    }
}
