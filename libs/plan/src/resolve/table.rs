//! `TableEntry` and `ValueSet`.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use p4k_artifact::TableId;
use p4k_artifact::interface::TableRole;
use p4k_artifact::state::{Batch, Entry};
use p4k_crds::{TableEntrySpec, ValueSetSpec};

use super::content::{EntryOrigin, KeyedEntry, TableContent};
use super::entry::EntryParser;
use super::lookup::find;
use super::references::has_reference;
use super::resolver::Resolver;
use crate::Problem;

struct ExpandedEntry {
    entry: Entry,
    /// The position in the spec's list of the item that it comes from.
    spec_index: usize,
}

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

        let mut entries = Vec::with_capacity(spec.entries.len());
        for (spec_index, given) in spec.entries.iter().enumerate() {
            let path = format_args!("spec.entries[{spec_index}]");
            let expanded =
                self.expand(path, given.for_each_pod.as_ref(), |scope| parser.entry(scope, given))?;
            entries.extend(expanded.into_iter().map(|entry| ExpandedEntry { entry, spec_index }));
        }

        let has_literal_key = |index: usize| {
            let given = &spec.entries[index];
            given.for_each_pod.is_none() && !given.r#match.0.iter().any(|(_, text)| has_reference(text))
        };
        let content = deduplicate(&parser, owner, "entries", entries, has_literal_key)?;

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

        let mut entries = Vec::new();
        for (spec_index, given) in spec.members.iter().enumerate() {
            let path = format_args!("spec.members[{spec_index}]");
            let expanded = self
                .expand(path, given.for_each_pod.as_ref(), |scope| parser.value_set_member(scope, given))?;
            entries.extend(expanded.into_iter().map(|entry| ExpandedEntry { entry, spec_index }));
        }

        // A member that is listed twice means the same both times, so that is never a mistake.
        deduplicate(&parser, owner, "members", entries, |_| false)
    }
}

/// Of entries that share a key the first stays, as when two pods briefly share an address. That is a mistake only
/// if `must_be_unique` holds for the spec indexes of both.
fn deduplicate(
    parser: &EntryParser,
    owner: Arc<str>,
    list_field: &'static str,
    entries: Vec<ExpandedEntry>,
    must_be_unique: impl Fn(usize) -> bool,
) -> Result<TableContent, Problem> {
    let in_program: HashSet<KeyedEntry> = parser.table.entries.iter().map(KeyedEntry::new).collect();
    let mut first_index = HashMap::with_capacity(entries.len());
    let mut added_entries = 0;

    // A duplicate gets `None`.
    let mut origins = Vec::with_capacity(entries.len());
    for &ExpandedEntry { ref entry, spec_index } in &entries {
        let keyed = KeyedEntry::new(entry);
        match first_index.entry(keyed) {
            Occupied(first) if must_be_unique(spec_index) && must_be_unique(*first.get()) => {
                let message = format!("{list_field}[{}] has the same match and priority", first.get());
                return Err(Problem::invalid(format!("spec.{list_field}[{spec_index}]"), message));
            }
            Occupied(_) => origins.push(None),
            Vacant(free_key) => {
                free_key.insert(spec_index);
                added_entries += usize::from(!in_program.contains(&keyed));
                origins.push(Some(EntryOrigin { key_hash: keyed.key_hash, spec_index: spec_index as u32 }));
            }
        }
    }

    let kept = entries.into_iter().zip(&origins).filter(|(_, origin)| origin.is_some());
    let entries = kept.map(|(expanded, _)| expanded.entry).collect();

    Ok(TableContent {
        table: parser.id,
        default: None,
        batch: Batch { owner, entries },
        added_entries,
        origins: origins.into_iter().flatten().collect(),
        list_field,
    })
}
