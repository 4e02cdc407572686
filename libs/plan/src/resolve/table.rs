//! `TableEntry` and `ValueSet`.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use p4k_artifact::TableId;
use p4k_artifact::interface::TableRole;
use p4k_artifact::state::{ActionCall, Batch, Entry, MeterRates, Target};
use p4k_crds::{Scalars, TableEntrySpec, ValueSetSpec};

use super::entry::Destination;
use super::{Resolver, find};
use crate::Problem;

#[derive(Debug)]
pub struct TableContent {
    pub table: TableId,
    pub default: Option<Box<(ActionCall, Option<MeterRates>)>>,
    pub batch: Batch,
    /// For each entry, the hash of its key and its position in the spec.
    marks: Box<[(u32, u32)]>,
    list: &'static str,
    /// How many entries need room, which those that replace one of the program's do not.
    pub weight: usize,
}

/// An entry as a claim to a key and a priority.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub entry: &'a Entry,
    hash: u32,
}

impl TableContent {
    pub fn claims(&self) -> impl Iterator<Item = Claim<'_>> {
        self.batch.entries.iter().zip(&self.marks).map(|(entry, (hash, _))| Claim { entry, hash: *hash })
    }

    /// Where the entry at `position` is written.
    pub fn path(&self, position: usize) -> String {
        format!("spec.{}[{}]", self.list, self.marks[position].1)
    }
}

impl<'a> Claim<'a> {
    pub fn new(entry: &'a Entry) -> Self {
        let mut hasher = DefaultHasher::new();
        (&entry.key, entry.priority).hash(&mut hasher);
        Self { entry, hash: hasher.finish() as u32 }
    }
}

impl Hash for Claim<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

impl PartialEq for Claim<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
            && self.entry.priority == other.entry.priority
            && self.entry.key == other.entry.key
    }
}

impl Eq for Claim<'_> {}

impl Resolver<'_, '_> {
    pub(super) fn table_entry(
        &mut self,
        spec: &TableEntrySpec,
        owner: Arc<str>,
    ) -> Result<TableContent, Problem> {
        let tables =
            self.interface.tables.iter().enumerate().filter(|(_, table)| table.role != TableRole::ValueSet);
        let (id, table) = find("spec.table", "table", &spec.table, tables, |table| &table.name)?;
        let target = Destination { interface: self.interface, id: TableId(id), table };
        self.select_node(spec.node_selector.as_ref())?;
        let mut default = None;
        if let Some(given) = &spec.default {
            default =
                self.expand("spec.default", None, |scope| target.default(scope, given))?.pop().map(Box::new);
        }
        if !spec.entries.is_empty() && (table.entries_are_const || table.keys.is_empty()) {
            let why = if table.keys.is_empty() { "no key" } else { "const entries" };
            return Err(Problem::invalid(
                "spec.entries",
                format!("table {} has {why}, so it takes no entries", table.name),
            ));
        }
        let mut entries = Vec::with_capacity(spec.entries.len());
        for (index, entry) in spec.entries.iter().enumerate() {
            let each = entry.for_each_pod.as_ref();
            let expanded =
                self.expand(format_args!("spec.entries[{index}]"), each, |scope| target.entry(scope, entry))?;
            entries.extend(expanded.into_iter().map(|entry| (entry, index)));
        }
        let is_fixed = |index: usize| {
            spec.entries[index].for_each_pod.is_none() && !refers(&spec.entries[index].r#match)
        };
        Ok(TableContent { default, ..target.content(owner, "entries", entries, is_fixed)? })
    }

    pub(super) fn value_set(
        &mut self,
        spec: &ValueSetSpec,
        owner: Arc<str>,
    ) -> Result<TableContent, Problem> {
        let sets =
            self.interface.tables.iter().enumerate().filter(|(_, table)| table.role == TableRole::ValueSet);
        let (id, table) = find("spec.valueSet", "value set", &spec.value_set, sets, |table| &table.name)?;
        let target = Destination { interface: self.interface, id: TableId(id), table };
        self.select_node(spec.node_selector.as_ref())?;
        let mut entries = Vec::new();
        for (index, member) in spec.members.iter().enumerate() {
            let each = member.for_each_pod.as_ref();
            let keys = self
                .expand(format_args!("spec.members[{index}]"), each, |scope| target.member(scope, member))?;
            let entry =
                |key| Entry { key, priority: 0, target: Target::Nothing, meter: None, idle_timeout_ns: 0 };
            entries.extend(keys.into_iter().map(|key| (entry(key), index)));
        }
        // A member that is listed twice means the same both times.
        target.content(owner, "members", entries, |_| false)
    }
}

fn refers(values: &Scalars) -> bool {
    values.0.iter().any(|(_, value)| value.0.contains("$("))
}

impl Destination<'_> {
    /// Of entries that share a key the first stays, as when two pods briefly share an address. Only between two
    /// that are `is_fixed` is it a mistake.
    fn content(
        &self,
        owner: Arc<str>,
        list: &'static str,
        entries: Vec<(Entry, usize)>,
        is_fixed: impl Fn(usize) -> bool,
    ) -> Result<TableContent, Problem> {
        let declared: HashSet<Claim> = self.table.entries.iter().map(Claim::new).collect();
        let mut first = HashMap::with_capacity(entries.len());
        let (mut marks, mut weight) = (Vec::with_capacity(entries.len()), 0);
        for (entry, index) in &entries {
            let claim = Claim::new(entry);
            marks.push(match first.entry(claim) {
                Occupied(other) if is_fixed(*index) && is_fixed(*other.get()) => {
                    let message = format!("{list}[{}] has the same match and priority", other.get());
                    return Err(Problem::invalid(format!("spec.{list}[{index}]"), message));
                }
                Occupied(_) => None,
                Vacant(slot) => {
                    weight += usize::from(!declared.contains(&claim));
                    Some((claim.hash, *slot.insert(*index) as u32))
                }
            });
        }
        let entries =
            entries.into_iter().zip(&marks).filter_map(|((entry, _), mark)| mark.map(|_| entry)).collect();
        let marks = marks.into_iter().flatten().collect();
        Ok(TableContent {
            table: self.id,
            default: None,
            batch: Batch { owner, entries },
            marks,
            list,
            weight,
        })
    }
}
