//! A table's entries as one request sees them: read from the kernel once, however many keys it asks for.

use std::collections::HashMap;

use p4k_artifact::state::Match;
use p4k_datapath::state::InstalledEntry;

pub struct InstalledEntries {
    entries: Vec<InstalledEntry>,
    /// Positions in `entries`, built on first use. One key may have several priorities.
    by_key: Option<HashMap<Vec<Match>, Vec<usize>>>,
}

impl InstalledEntries {
    pub fn new(entries: Vec<InstalledEntry>) -> Self {
        Self { entries, by_key: None }
    }

    /// The entries with this key, or all of them if there is none.
    pub fn select(&mut self, key: Option<&[Match]>) -> Vec<&InstalledEntry> {
        let Some(key) = key else { return self.entries.iter().collect() };

        let by_key = self.by_key.get_or_insert_with(|| {
            let mut by_key = HashMap::<_, Vec<_>>::new();
            for (at, it) in self.entries.iter().enumerate() {
                by_key.entry(it.entry.key.clone()).or_default().push(at);
            }
            by_key
        });

        by_key.get(key).into_iter().flatten().map(|&at| &self.entries[at]).collect()
    }
}
