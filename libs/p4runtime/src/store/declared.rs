//! Finds an entry among those that resources declare, without going through them all for each request.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use p4k_artifact::TableId;
use p4k_artifact::state::{Entry, Match, PipelineState};

use super::EntryKey;

/// Keeps each table's index for as long as the resources' batches stay the same.
#[derive(Clone, Debug, Default)]
pub struct DeclaredCache(Arc<Mutex<BTreeMap<TableId, Arc<DeclaredEntries>>>>);

#[derive(Debug)]
pub struct DeclaredEntries {
    batches: Vec<Arc<[Entry]>>,
    /// The number of each entry's batch and its position there, sorted by key and priority.
    sorted: Vec<(u32, u32)>,
}

impl DeclaredCache {
    pub fn get(&self, declared: &PipelineState, table: TableId) -> Arc<DeclaredEntries> {
        let batches = declared.tables.get(&table).map_or(&[][..], |state| &state.batches);
        let batches = batches.iter().map(|batch| &batch.entries);

        let mut indexes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match indexes.get(&table) {
            Some(known) if known.batches.iter().map(Arc::as_ptr).eq(batches.clone().map(Arc::as_ptr)) => {
                known.clone()
            }
            _ => {
                let index = Arc::new(DeclaredEntries::new(batches.cloned().collect()));
                indexes.insert(table, index.clone());
                index
            }
        }
    }
}

impl DeclaredEntries {
    fn new(batches: Vec<Arc<[Entry]>>) -> Self {
        let places =
            (0..).zip(&batches).flat_map(|(batch, all)| (0..all.len() as u32).map(move |at| (batch, at)));
        let mut sorted = Vec::from_iter(places);
        sorted.sort_unstable_by_key(|place| identity(&batches, *place));
        Self { batches, sorted }
    }

    pub fn len(&self) -> usize {
        self.sorted.len()
    }

    pub fn contains(&self, (key, priority): &EntryKey) -> bool {
        self.sorted
            .binary_search_by_key(&(&**key, *priority), |place| identity(&self.batches, *place))
            .is_ok()
    }
}

fn identity(batches: &[Arc<[Entry]>], (batch, at): (u32, u32)) -> (&[Match], u32) {
    let entry = &batches[batch as usize][at as usize];
    (&entry.key, entry.priority)
}
