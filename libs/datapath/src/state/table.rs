//! Makes one table equal its desired state.
//!
//! Every change builds a whole new image, which is what makes it atomic. Only the batches that changed are
//! encoded again, so the rest costs a few passes over flat arrays. A batch here is a group of entries in the
//! desired state, and it counts as unchanged if it is the same `Arc`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use p4k_artifact::state::{ActionCall, Entry, MeterRates, ProfileState, TableState};

use super::arena::{self, ArenaAllocator};
use super::cells::{CellPool, DEFAULT_ACTION_CELL};
use super::index::{self, Image, MaskCache};
use super::row::{self, RowHeader};
use super::storage::TableView;
use super::{counters, meters, profile};
use crate::error::{Result, StateError};
use crate::kernel::memory;

pub struct Table {
    allocator: ArenaAllocator,
    cells: CellPool,
    /// In order of precedence among equals.
    batches: Vec<EncodedBatch>,
    /// The cell of each entry that an earlier process or version installed, until the first change.
    inherited: HashMap<Vec<u64>, u32>,
    settings: Option<Settings>,
    mask_cache: MaskCache,
}

#[derive(Clone)]
struct EncodedBatch {
    entries: Arc<[Entry]>,
    rows: Arc<Vec<u64>>,
}

/// All of a table's state but its entries.
#[derive(PartialEq)]
struct Settings {
    default_action: Option<ActionCall>,
    default_meter: Option<MeterRates>,
    profile: ProfileState,
}

/// The wanted batches, compared with the present ones.
struct BatchDiff {
    batches: Vec<EncodedBatch>,
    /// The positions of the batches that are new.
    added: Vec<usize>,
    removed: Vec<EncodedBatch>,
}

/// A table's next contents, built but not yet published.
pub struct TableUpdate {
    image: Image,
    batches: Vec<EncodedBatch>,
    /// The positions of the batches that are new.
    added: Vec<usize>,
    cells: CellChange,
    settings: Settings,
    mask_cache: MaskCache,
}

#[derive(Default)]
struct CellChange {
    taken: Vec<u32>,
    released: Vec<u32>,
}

impl Table {
    /// Entries that `ancestor` has too will keep their cells.
    pub fn new(view: TableView, ancestor: Option<TableView>) -> Result<Self> {
        let mut inherited = HashMap::new();
        if let Some(old) =
            ancestor.filter(|old| view.layout.cells > 0 && old.layout.cells == view.layout.cells)
        {
            for row in arena::read_rows(old)?.chunks_exact_mut(old.layout.row.words) {
                row::set_link(&old.layout.row, row, 0);
                inherited
                    .insert(row[row::identity(&old.layout.row)].to_vec(), RowHeader::decode(row[0]).cell);
            }
        }

        Ok(Self {
            allocator: ArenaAllocator::empty(view),
            cells: CellPool::new(view.layout.cells, inherited.values().copied()),
            batches: Vec::new(),
            inherited,
            settings: None,
            mask_cache: MaskCache::default(),
        })
    }

    pub fn resume(view: TableView) -> Result<Self> {
        Ok(Self { allocator: ArenaAllocator::in_use(view)?, ..Self::new(view, Some(view))? })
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
        let settings = Settings {
            default_action: desired.default_action.clone().or_else(|| view.declared.default_action.clone()),
            default_meter: desired.default_meter,
            profile: profile.cloned().unwrap_or_default(),
        };

        let mut wanted: Vec<_> = desired.batches.iter().map(|batch| batch.entries.clone()).collect();
        wanted.push(self.own_entries(view, desired));

        let is_present = |(wanted, present): (_, &EncodedBatch)| Arc::ptr_eq(wanted, &present.entries);
        if self.settings.as_ref() == Some(&settings)
            && wanted.len() == self.batches.len()
            && wanted.iter().zip(&self.batches).all(is_present)
        {
            return Ok(None);
        }

        let count = wanted.iter().map(|entries| entries.len()).sum();
        let capacity = view.layout.capacity;
        if count > capacity as usize {
            return Err(
                StateError::Full { table: view.declared.name.clone(), capacity, wanted: count }.into()
            );
        }

        let BatchDiff { mut batches, added, removed } = self.encode(view, wanted)?;
        let cells = self.assign_cells(view, &mut batches, &added, &removed)?;

        let changed = added.iter().map(|&at| batches[at].entries.len()).sum::<usize>();
        let previous = removed.iter().map(|batch| batch.entries.len()).sum();
        let mask_cache = self.mask_cache.after(changed.abs_diff(previous).max(1));
        let (image, mask_cache) = self.build(view, &batches, &settings, mask_cache)?;
        Ok(Some(TableUpdate { image, batches, added, cells, settings, mask_cache }))
    }

    /// Publishes a prepared change, so that packets see it.
    pub fn commit(&mut self, view: TableView, change: TableUpdate) -> Result<()> {
        prepare_cells(view, &change)?;
        self.allocator.publish(view, &change.image)?;

        self.cells.exchange(change.cells.taken.len(), change.cells.released);
        self.batches = change.batches;
        self.inherited = HashMap::new();
        self.settings = Some(change.settings);
        self.mask_cache = change.mask_cache;
        Ok(())
    }

    /// The entries in the program's text that `desired` does not replace.
    fn own_entries(&self, view: TableView, desired: &TableState) -> Arc<[Entry]> {
        let own = &view.declared.entries;
        let mut remaining: HashSet<_> = own.iter().map(|entry| (&entry.key, entry.priority)).collect();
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
        let mut present: HashMap<_, _> =
            self.batches.iter().map(|it| (it.entries.as_ptr(), it.clone())).collect();

        let mut batches = Vec::new();
        let mut added = Vec::new();
        for entries in wanted {
            if let Some(batch) = present.remove(&entries.as_ptr()) {
                batches.push(batch);
                continue;
            }

            let mut rows = vec![0; entries.len() * words];
            for (entry, row) in entries.iter().zip(rows.chunks_exact_mut(words)) {
                view.encode(entry, row)?;
            }
            added.push(batches.len());
            batches.push(EncodedBatch { entries, rows: Arc::new(rows) });
        }

        Ok(BatchDiff { batches, added, removed: present.into_values().collect() })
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
        let added = batches.iter_mut().enumerate().filter(|(at, _)| added.binary_search(at).is_ok());
        for row in added.flat_map(|(_, batch)| Arc::make_mut(&mut batch.rows).chunks_exact_mut(words)) {
            match vacated.remove(&row[identity.clone()].to_vec()[..]) {
                Some(cell) => RowHeader::update(row, |header| header.cell = cell),
                None => newcomers.push(row),
            }
        }

        self.cells.reserve(newcomers.len())?;
        for (row, cell) in newcomers.into_iter().zip(self.cells.available()) {
            RowHeader::update(row, |header| header.cell = cell);
            change.taken.push(cell);
        }
        change.released.extend(vacated.into_values());
        Ok(change)
    }

    fn build(
        &self,
        view: TableView,
        batches: &[EncodedBatch],
        settings: &Settings,
        mut mask_cache: MaskCache,
    ) -> Result<(Image, MaskCache), StateError> {
        let words = view.layout.row.words;
        let limit = self.allocator.limit();

        let mut miss = vec![0; words];
        if let Some(call) = &settings.default_action {
            view.encode_call(call, &mut miss)?;
        }

        let rows: Vec<_> = batches.iter().flat_map(|batch| batch.rows.chunks_exact(words)).collect();
        let least_bytes = rows.len() * words * 8;
        let image = self.allocator.place(least_bytes, |origin| {
            // A sparse index is faster, but only a compact one is sure to fit.
            let mut attempt = |density| {
                let mut image = index::build(view.layout, &rows, &miss, origin, density, &mut mask_cache);
                if view.declared.profile.is_some() {
                    let default_action = settings.default_action.as_ref();
                    profile::resolve(view, &settings.profile, default_action, &mut image, limit)?;
                }
                if image.bytes() <= limit { Ok(image) } else { Err(view.no_room(limit)) }
            };
            attempt(index::Density::Sparse).or_else(|_| attempt(index::Density::Compact))
        })?;
        Ok((image, mask_cache))
    }
}

/// Readies the direct externs of the entries that are about to appear.
fn prepare_cells(view: TableView, change: &TableUpdate) -> Result<()> {
    let maps = &view.storage.maps;
    for (_, cells) in view.counters() {
        counters::clear(maps, cells, &change.cells.taken)?;
    }

    let added = || {
        let batches = change.added.iter().map(|&at| &change.batches[at]);
        let entries =
            batches.flat_map(|it| it.entries.iter().zip(it.rows.chunks_exact(view.layout.row.words)));
        entries.map(|(entry, row)| (RowHeader::decode(row[0]).cell, entry))
    };

    for cells in view.meters() {
        let meters = meters::Meters::open(maps, cells)?;
        for &cell in &change.cells.taken {
            meters.set(cell, None);
        }
        for (cell, entry) in added() {
            meters.set(cell, entry.meter.as_deref());
        }
        meters.set(DEFAULT_ACTION_CELL, change.settings.default_meter.as_ref());
    }

    if let Some(cells) = &view.layout.last_hits {
        let last_hits = maps.cells(cells)?;
        let now = memory::coarse_now()?;
        for &cell in &change.cells.taken {
            last_hits[cell as usize].store(0, Ordering::Relaxed);
        }

        // A new entry is idle from now on. One that kept its cell keeps its last hit.
        for (cell, _) in added() {
            let _ = last_hits[cell as usize].compare_exchange(0, now, Ordering::Relaxed, Ordering::Relaxed);
        }
    }
    Ok(())
}
