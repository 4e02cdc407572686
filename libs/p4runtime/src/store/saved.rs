//! A store as it is kept across restarts: whole now and then, and in between only the entries that have changed.

use std::sync::Arc;

use p4k_artifact::state::Match;
use p4k_artifact::{Interface, TableId};
use serde::{Deserialize, Serialize};

use super::{Config, Content, EntryKey, Record, Staging, Store};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Saved {
    pub(super) interface: Arc<Interface>,
    pub(super) config: Arc<Config>,
    pub(super) content: Content,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) staging: Option<Box<Staging>>,
    /// For the keeper, to tell which [`SavedEntries`] follow this.
    #[serde(default)]
    pub generation: u64,
}

/// Some entries as they were at one time. An entry that had been deleted has no record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedEntries(Vec<(TableId, EntryKey, Option<Record>)>);

impl Saved {
    pub fn replay(&mut self, later: SavedEntries) {
        for (table, key, record) in later.0 {
            let entries = &mut self.content.tables.entry(table).or_default().entries;
            match record {
                Some(record) => entries.insert(record),
                None => entries.remove(&key),
            }
        }
    }
}

impl Store {
    pub fn save(&self) -> Saved {
        Saved {
            interface: self.schema.interface.clone(),
            config: self.config.clone(),
            content: self.content.clone(),
            staging: self.staging.clone(),
            generation: 0,
        }
    }

    /// Each entry is named by its table, its key and its priority.
    pub fn save_entries(&self, names: impl IntoIterator<Item = (TableId, Vec<Match>, u32)>) -> SavedEntries {
        let save = |(table, key, priority)| {
            let key = (key, priority);
            let record = self.content.record(table, &key).cloned();
            (table, key, record)
        };
        SavedEntries(names.into_iter().map(save).collect())
    }

    pub fn restore(saved: Saved) -> Self {
        let store = Self { staging: saved.staging, ..Self::with_own_p4info(saved.interface, saved.content) };
        store.configured(saved.config).unwrap_or(store)
    }

    /// How many entries controllers have written, in all tables.
    pub fn entry_count(&self) -> usize {
        self.content.tables.values().map(|table| table.entries.len()).sum()
    }
}
