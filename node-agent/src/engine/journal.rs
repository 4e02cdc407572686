//! Keeps what controllers have written across restarts, at a cost that follows the writes and not the tables' size.
//!
//! The whole store is one note. Entries that change after it go into further notes, until those hold as many entries
//! as the store does. The whole is then written again as the next generation, so that a crash never leaves a newer
//! store with an older journal.
//!
//! ```text
//! controller-4f2a          the store, generation 7
//! controller-4f2a-7-0      the entries that changed in the second after that
//! controller-4f2a-7-1      and in a later second
//! ```

use p4k_artifact::TableId;
use p4k_artifact::state::Match;
use p4k_datapath::state::EntryChange;
use p4k_datapath::{Datapath, Error};
use p4k_p4runtime::{Saved, Store};
use sha2::{Digest, Sha256};

/// Each note is a map in the kernel, so a slow trickle of writes must not pile them up.
const MAX_NOTES: usize = 256;

#[derive(Debug)]
pub struct Journal {
    name: String,
    generation: u64,
    /// The notes that follow the whole store, and the entries in them.
    notes: usize,
    noted_entries: usize,
    /// The entries that have changed since the last note. `None` if more than entries has.
    unsaved: Option<Vec<(TableId, Vec<Match>, u32)>>,
    has_store: bool,
}

impl Journal {
    /// Also returns the store that an earlier process left for this pipeline. A note that cannot be read is ignored.
    pub fn open(datapath: &Datapath, uid: &str) -> (Self, Option<Store>) {
        let mut journal = Self {
            name: format!("controller-{}", hex::encode(Sha256::digest(uid))),
            generation: 0,
            notes: 0,
            noted_entries: 0,
            unsaved: Some(Vec::new()),
            has_store: false,
        };

        let Some(mut saved) = readable::<Saved>(datapath.read_note(&journal.name)) else {
            return (journal, None);
        };
        journal.generation = saved.generation;
        while let Some(entries) = readable(datapath.read_note(&journal.next_note())) {
            saved.replay(entries);
            journal.notes += 1;
        }

        // `has_store` stays false, so the next write starts a new generation.
        (journal, Some(Store::restore(saved)))
    }

    pub fn record_store(&mut self) {
        self.unsaved = None;
    }

    pub fn record_entries(&mut self, changes: &[(TableId, EntryChange)]) {
        let name = |(table, change): &(TableId, EntryChange)| match change {
            EntryChange::Put(entry) => (*table, entry.key.clone(), entry.priority),
            EntryChange::Remove { key, priority } => (*table, key.clone(), *priority),
        };
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.extend(changes.iter().map(name)));
    }

    pub fn save(&mut self, datapath: &Datapath, store: &Store) -> Result<(), Error> {
        let has_room = self.has_store && self.notes < MAX_NOTES;

        // If this fails, `unsaved` stays `None`, and the next call writes the whole store.
        match self.unsaved.take() {
            Some(entries) if entries.is_empty() => {}
            Some(entries) if has_room && self.noted_entries + entries.len() < store.entry_count() => {
                self.noted_entries += entries.len();
                datapath.write_note(&self.next_note(), Some(&store.save_entries(entries)))?;
                self.notes += 1;
            }
            _ => self.save_whole(datapath, store)?,
        }

        self.unsaved = Some(Vec::new());
        Ok(())
    }

    pub fn remove(&self, datapath: &Datapath) -> Result<(), Error> {
        datapath.write_note(&self.name, None::<&Saved>)?;
        self.remove_entry_notes(datapath)
    }

    fn save_whole(&mut self, datapath: &Datapath, store: &Store) -> Result<(), Error> {
        let mut saved = store.save();
        saved.generation = self.generation + 1;
        datapath.write_note(&self.name, Some(&saved))?;

        self.generation = saved.generation;
        self.notes = 0;
        self.noted_entries = 0;
        self.has_store = true;
        self.remove_entry_notes(datapath)
    }

    fn remove_entry_notes(&self, datapath: &Datapath) -> Result<(), Error> {
        let prefix = format!("{}-", self.name);
        let notes = datapath.notes()?;
        let mut ours = notes.iter().filter(|name| name.starts_with(&prefix));
        ours.try_for_each(|name| datapath.write_note(name, None::<&Saved>))
    }

    fn next_note(&self) -> String {
        format!("{}-{}-{}", self.name, self.generation, self.notes)
    }
}

fn readable<T>(note: Result<Option<T>, Error>) -> Option<T> {
    note.inspect_err(|error| tracing::warn!(%error, "ignoring a note")).ok()?
}
