//! Makes one table equal its desired state.
//!
//! A batch here is a group of entries in the desired state, and it counts as unchanged if it is the same `Arc`. If
//! the other batches differ in one entry, the image is edited. Any larger change builds a whole new image, which is
//! what makes it atomic. Only the batches that changed are encoded again, so the rest costs a few passes over flat
//! arrays.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use p4k_artifact::state::{Entry, ProfileState, TableState};

use super::arena::{self, ArenaAllocator};
use super::cells::{CellChange, CellPool};
use super::contents::{Contents, Draft, RowChange, Settings};
use super::difference::small_difference;
use super::edit::{self, EntryChange};
use super::index::{self, Place};
use super::profile;
use super::row::{self, RowHeader};
use super::storage::TableView;
use crate::error::Result;

pub struct Table {
    pub contents: Contents,
    /// In order of precedence among equals, with the program's own entries last. Empty unless the image was made
    /// from them.
    batches: Vec<EncodedBatch>,
    /// While there are no batches, the cell of each entry that an earlier process, version or edit installed.
    inherited: HashMap<Vec<u64>, u32>,
    /// Edits have changed the image, so `inherited` must be read from it.
    is_edited: bool,
}

#[derive(Clone)]
struct EncodedBatch {
    entries: Arc<[Entry]>,
    rows: Arc<Vec<u64>>,
}

/// The wanted batches, compared with the present ones.
struct BatchDiff {
    batches: Vec<EncodedBatch>,
    /// The positions of the batches that are new.
    added: Vec<usize>,
    removed: Vec<EncodedBatch>,
}

/// A table's next contents, which packets do not see yet.
pub enum TableUpdate {
    Whole(Box<Rebuild>),
    Small(Splice),
}

pub struct Rebuild {
    draft: Draft,
    batches: Vec<EncodedBatch>,
    cells: CellChange,
}

/// Some batches are replaced by others that differ in at most one entry.
pub struct Splice {
    replaced: Range<usize>,
    replacements: Vec<Arc<[Entry]>>,
    /// The rows of the replaced batches that go: one or none, at the place of the change.
    removed_rows: Range<usize>,
    change: Option<RowChange>,
}

impl Table {
    /// Entries that `ancestor` has too will keep their cells.
    pub fn new(view: TableView, ancestor: Option<TableView>) -> Result<Self> {
        let ancestor = ancestor.filter(|old| old.layout.cells == view.layout.cells);
        Ok(Self::with(
            view,
            ArenaAllocator::empty(view),
            ancestor.map(read_cells).transpose()?.unwrap_or_default(),
        ))
    }

    pub fn resume(view: TableView) -> Result<Self> {
        Ok(Self::with(view, ArenaAllocator::in_use(view)?, read_cells(view)?))
    }

    fn with(view: TableView, allocator: ArenaAllocator, inherited: HashMap<Vec<u64>, u32>) -> Self {
        let cells = CellPool::new(view.layout.cells, inherited.values().copied());
        Self { contents: Contents::new(allocator, cells), batches: Vec::new(), inherited, is_edited: false }
    }

    /// Works out what must change, if anything, and touches nothing that packets see.
    pub fn prepare(
        &mut self,
        view: TableView,
        desired: Option<&TableState>,
        profile: Option<&ProfileState>,
    ) -> Result<Option<TableUpdate>> {
        let nothing = TableState::default();
        let desired = desired.unwrap_or(&nothing);
        let default_action = desired.default_action.as_ref().or(view.declared.default_action.as_ref());
        let no_profile = ProfileState::default();
        let profile = profile.unwrap_or(&no_profile);

        // A profile can have thousands of members, so it is copied only for a new image.
        let is_unchanged = |present: &&Settings| {
            present.default_action.as_ref() == default_action
                && present.default_meter == desired.default_meter
                && present.deleted == desired.deleted
                && present.profile == *profile
        };
        if let Some(settings) = self.contents.settings.as_ref().filter(is_unchanged)
            && let Some(splice) = self.splice(view, desired, settings)?
        {
            let is_same = splice.replaced.is_empty() && splice.replacements.is_empty();
            return Ok((!is_same).then_some(TableUpdate::Small(splice)));
        }

        let settings = Settings {
            default_action: default_action.cloned(),
            default_meter: desired.default_meter,
            profile: profile.clone(),
            deleted: desired.deleted.clone(),
        };
        let mut wanted: Vec<_> = desired.batches.iter().map(|batch| batch.entries.clone()).collect();
        wanted.push(self.own_entries(view, desired));
        Ok(Some(TableUpdate::Whole(Box::new(self.rebuild(view, wanted, settings)?))))
    }

    /// Publishes a prepared change, so that packets see it.
    pub fn commit(&mut self, view: TableView, update: TableUpdate) -> Result<()> {
        match update {
            TableUpdate::Whole(rebuild) => self.publish(view, *rebuild),
            TableUpdate::Small(splice) => self.commit_splice(view, splice),
        }
    }

    pub fn edit(&mut self, view: TableView, changes: &[EntryChange]) -> Result<()> {
        if self.contents.settings.is_some() && !changes.is_empty() {
            self.batches = Vec::new();
            self.is_edited = true;
        }
        edit::apply(&mut self.contents, view, changes)
    }

    /// `None` unless an edit can make the change.
    fn splice(&self, view: TableView, desired: &TableState, settings: &Settings) -> Result<Option<Splice>> {
        let Some((_own, present)) = self.batches.split_last() else { return Ok(None) };
        let present: Vec<_> = present.iter().map(|batch| &batch.entries).collect();
        let wanted: Vec<_> = desired.batches.iter().map(|batch| &batch.entries).collect();
        let Some(difference) = small_difference(&present, &wanted) else { return Ok(None) };

        let mut splice = Splice {
            replaced: difference.present,
            replacements: wanted[difference.wanted].iter().copied().cloned().collect(),
            removed_rows: difference.position
                ..difference.position + usize::from(difference.removed.is_some()),
            change: None,
        };
        let Some(entry) = difference.added.or(difference.removed) else { return Ok(Some(splice)) };
        if !index::is_editable(view.layout) || view.own_entry(&entry.key, entry.priority).is_some() {
            return Ok(None);
        }

        let mut row = vec![0; view.layout.row.words];
        view.encode(entry, &mut row)?;
        profile::check(view, settings, &row)?;

        // Entries that share a key and a priority are left to the builders, which let the first win.
        let count: usize = self.batches.iter().map(|batch| batch.entries.len()).sum();
        if self.contents.editable_entries(view)? != Some(count as u32)
            || self.contents.find(view, &row)?.is_some() != difference.removed.is_some()
        {
            return Ok(None);
        }

        view.check_capacity(count + usize::from(difference.removed.is_none()))?;
        let meter = entry.meter.as_deref().copied();
        splice.change = Some(RowChange { row, is_removal: difference.added.is_none(), meter });
        Ok(Some(splice))
    }

    fn commit_splice(&mut self, view: TableView, splice: Splice) -> Result<()> {
        let Splice { replaced, replacements, removed_rows, mut change } = splice;
        let words = view.layout.row.words;
        let (earlier, rest) = self.batches.split_at(replaced.start);
        let (old, later) = rest.split_at(replaced.len());

        let mut rows = Vec::with_capacity(old.iter().map(|batch| batch.rows.len()).sum::<usize>() + words);
        old.iter().for_each(|batch| rows.extend_from_slice(&batch.rows));
        let gap = removed_rows.start * words..removed_rows.end * words;

        if let Some(change) = &mut change {
            let before = earlier.iter().map(|batch| &batch.rows[..]).chain([&rows[..gap.start]]);
            let after = [&rows[gap.end..]].into_iter().chain(later.iter().map(|batch| &batch.rows[..]));
            let place = Place::Between(
                before.rev().find_map(|rows| rows.chunks_exact(words).next_back()),
                after.into_iter().find_map(|rows| rows.chunks_exact(words).next()),
            );

            if !self.contents.edit(view, change, place)? {
                let entries = |batch: &EncodedBatch| batch.entries.clone();
                let wanted = earlier.iter().map(entries).chain(replacements).chain(later.iter().map(entries));
                let settings = self.contents.settings.clone().ok_or_else(|| view.not_synced())?;
                let rebuild = self.rebuild(view, wanted.collect(), settings)?;
                return self.publish(view, rebuild);
            }
        }

        rows.splice(
            gap,
            change.filter(|change| !change.is_removal).into_iter().flat_map(|change| change.row),
        );
        let mut rest = &rows[..];
        let batches = replacements.into_iter().map(|entries| {
            let own;
            (own, rest) = rest.split_at(entries.len() * words);
            EncodedBatch { entries, rows: Arc::new(own.to_vec()) }
        });
        self.batches.splice(replaced, batches);
        Ok(())
    }

    fn rebuild(&mut self, view: TableView, wanted: Vec<Arc<[Entry]>>, settings: Settings) -> Result<Rebuild> {
        view.check_capacity(wanted.iter().map(|entries| entries.len()).sum())?;
        if self.is_edited {
            self.inherited = read_cells(view)?;
        }

        let BatchDiff { mut batches, added, removed } = self.encode(view, wanted)?;
        let cells = self.assign_cells(view, &mut batches, &added, &removed)?;

        let come = added.iter().map(|&at| batches[at].entries.len()).sum::<usize>();
        let gone = removed.iter().map(|batch| batch.entries.len()).sum();
        let rows: Vec<_> =
            batches.iter().flat_map(|it| it.rows.chunks_exact(view.layout.row.words)).collect();
        let draft = self.contents.draft(view, &rows, come.abs_diff(gone), settings)?;
        Ok(Rebuild { draft, batches, cells })
    }

    fn publish(&mut self, view: TableView, rebuild: Rebuild) -> Result<()> {
        self.contents.publish(view, rebuild.draft, rebuild.cells)?;

        self.batches = rebuild.batches;
        self.inherited = HashMap::new();
        self.is_edited = false;
        Ok(())
    }

    /// The entries in the program's text that `desired` neither replaces nor deletes.
    fn own_entries(&self, view: TableView, desired: &TableState) -> Arc<[Entry]> {
        let own = &view.declared.entries;
        let undeleted = own.iter().filter(|entry| !desired.has_deleted(entry));
        let mut remaining: HashSet<_> = undeleted.map(|entry| (&entry.key, entry.priority)).collect();
        for entry in desired.batches.iter().flat_map(|batch| &*batch.entries) {
            if remaining.is_empty() {
                break;
            }
            remaining.remove(&(&entry.key, entry.priority));
        }

        let kept = || own.iter().filter(|entry| remaining.contains(&(&entry.key, entry.priority)));
        match self.batches.last() {
            Some(present) if present.entries.iter().eq(kept()) => present.entries.clone(),
            _ => kept().cloned().collect(),
        }
    }

    /// Encodes the batches that are new, and reuses the rows of the others.
    fn encode(&self, view: TableView, wanted: Vec<Arc<[Entry]>>) -> Result<BatchDiff> {
        let words = view.layout.row.words;
        let mut present: HashMap<_, _, foldhash::fast::RandomState> =
            self.batches.iter().map(|it| (it.entries.as_ptr(), it)).collect();

        let mut batches = Vec::with_capacity(wanted.len());
        let mut added = Vec::new();
        for entries in wanted {
            if let Some(batch) = present.remove(&entries.as_ptr()) {
                batches.push(batch.clone());
                continue;
            }

            let mut rows = vec![0; entries.len() * words];
            for (entry, row) in entries.iter().zip(rows.chunks_exact_mut(words)) {
                view.encode(entry, row)?;
            }
            added.push(batches.len());
            batches.push(EncodedBatch { entries, rows: Arc::new(rows) });
        }

        Ok(BatchDiff { batches, added, removed: present.into_values().cloned().collect() })
    }

    /// An entry keeps its cell for as long as its key and priority stay, whichever batch it is in.
    fn assign_cells(
        &mut self,
        view: TableView,
        batches: &mut [EncodedBatch],
        added: &[usize],
        removed: &[EncodedBatch],
    ) -> Result<CellChange> {
        if view.layout.cells == 0 {
            return Ok(CellChange::default());
        }

        let words = view.layout.row.words;
        let identity = row::identity(&view.layout.row);

        let mut change = CellChange::default();
        // The cells of the entries that are going, by key, in case a new batch has the same key.
        let mut vacated: HashMap<&[u64], u32> =
            self.inherited.iter().map(|(key, &cell)| (&**key, cell)).collect();
        for row in removed.iter().flat_map(|batch| batch.rows.chunks_exact(words)) {
            change.released.extend(vacated.insert(&row[identity.clone()], RowHeader::decode(row[0]).cell));
        }

        let mut newcomers = Vec::new();
        let new_batches = batches.iter_mut().enumerate().filter(|(at, _)| added.binary_search(at).is_ok());
        for row in new_batches.flat_map(|(_, batch)| Arc::make_mut(&mut batch.rows).chunks_exact_mut(words)) {
            match vacated.remove(&row[identity.clone()].to_vec()[..]) {
                Some(cell) => RowHeader::update(row, |header| header.cell = cell),
                None => newcomers.push(row),
            }
        }

        self.contents.cells.reserve(newcomers.len())?;
        for (row, cell) in newcomers.into_iter().zip(self.contents.cells.available()) {
            RowHeader::update(row, |header| header.cell = cell);
            change.taken.push(cell);
        }
        change.released.extend(vacated.into_values());

        for batch in added.iter().map(|&at| &batches[at]) {
            let cells = batch.rows.chunks_exact(words).map(|row| RowHeader::decode(row[0]).cell);
            change
                .written
                .extend(cells.zip(batch.entries.iter().map(|entry| entry.meter.as_deref().copied())));
        }
        Ok(change)
    }
}

/// The cell of each entry that packets see, by its identity.
fn read_cells(view: TableView) -> Result<HashMap<Vec<u64>, u32>> {
    if view.layout.cells == 0 {
        return Ok(HashMap::new());
    }

    let cell = |row: &[u64]| (row[row::identity(&view.layout.row)].to_vec(), RowHeader::decode(row[0]).cell);
    Ok(arena::read_rows(view)?.chunks_exact(view.layout.row.words).map(cell).collect())
}
