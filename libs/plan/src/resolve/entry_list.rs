//! Collects one object's entries into batches, and drops those whose key is taken.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::sync::Arc;

use p4k_artifact::state::{Batch, Entry};

use super::content::{EntryOrigin, KeyedEntry, TableContent, TitledEntry, without};
use super::entry::EntryParser;
use crate::{FastMap, FastSet, Problem};

pub struct EntryList {
    pub owner: Arc<str>,
    batches: Vec<Batch>,
    /// The entries since the last batch.
    pending: Vec<Entry>,
    origins: Vec<EntryOrigin>,
}

impl EntryList {
    pub fn new(owner: Arc<str>) -> Self {
        Self { owner, batches: Vec::new(), pending: Vec::new(), origins: Vec::new() }
    }

    /// `spec_index` is the position in the spec's list of the item that the entry comes from.
    pub fn push(&mut self, entry: Entry, spec_index: usize) {
        self.origins
            .push(EntryOrigin { key_hash: KeyedEntry::new(&entry).key_hash, spec_index: spec_index as u32 });
        self.pending.push(entry);
    }

    pub fn push_titled(&mut self, entry: TitledEntry, spec_index: usize) {
        self.end_batch();
        self.origins.push(EntryOrigin { key_hash: entry.key_hash, spec_index: spec_index as u32 });
        self.batches.push(entry.batch);
    }

    /// Of entries that share a key the first stays, as when two pods briefly share an address. That is a mistake
    /// only if `must_be_unique` holds for the spec indexes of both.
    pub fn deduplicate(
        mut self,
        parser: &EntryParser,
        list_field: &'static str,
        must_be_unique: impl Fn(usize) -> bool,
    ) -> Result<TableContent, Problem> {
        self.end_batch();

        let in_program: FastSet<KeyedEntry> = parser.table.entries.iter().map(KeyedEntry::new).collect();
        let mut first_index = FastMap::with_capacity_and_hasher(self.origins.len(), Default::default());
        let mut added_entries = 0;
        let mut duplicates = Vec::new();
        let mut origins = Vec::with_capacity(self.origins.len());

        let entries = self.batches.iter().flat_map(|batch| batch.entries.iter());
        for (position, (entry, origin)) in entries.zip(&self.origins).enumerate() {
            let keyed = KeyedEntry { entry, key_hash: origin.key_hash };
            let spec_index = origin.spec_index as usize;

            match first_index.entry(keyed) {
                Occupied(first) if must_be_unique(spec_index) && must_be_unique(*first.get()) => {
                    let message = format!("{list_field}[{}] has the same match and priority", first.get());
                    return Err(Problem::invalid(format!("spec.{list_field}[{spec_index}]"), message));
                }
                Occupied(_) => duplicates.push(position),
                Vacant(free_key) => {
                    free_key.insert(spec_index);
                    added_entries += usize::from(!in_program.contains(&keyed));
                    origins.push(*origin);
                }
            }
        }

        let batches = if duplicates.is_empty() { self.batches } else { without(&self.batches, &duplicates) };
        Ok(TableContent {
            table: parser.id,
            default: None,
            batches,
            owner: self.owner,
            added_entries,
            origins: origins.into(),
            list_field,
        })
    }

    fn end_batch(&mut self) {
        if !self.pending.is_empty() {
            let entries = std::mem::take(&mut self.pending).into();
            self.batches.push(Batch { owner: self.owner.clone(), entries });
        }
    }
}
