//! What packets see of one table, and the two ways to change it: a new image, or an edit of the present one.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use p4k_artifact::state::{ActionCall, Match, MeterRates, ProfileState};

use super::arena::{self, ArenaAllocator};
use super::cells::{CellChange, CellPool, DEFAULT_ACTION_CELL};
use super::index::{self, Density, Editor, Image, MaskCache, MustRebuild, Place};
use super::meters::Meters;
use super::profile::Resolver;
use super::row::{self, RowHeader};
use super::storage::TableView;
use crate::error::{Result, StateError};

pub struct Contents {
    pub cells: CellPool,
    /// `None` until this process has published an image.
    pub settings: Option<Settings>,
    allocator: ArenaAllocator,
    resolver: Resolver,
    mask_cache: MaskCache,
    /// Opened on first use, since that takes a pass over the image.
    editor: Mutex<Option<Editor>>,
}

/// All of a table's state but its entries.
#[derive(Clone)]
pub struct Settings {
    pub default_action: Option<ActionCall>,
    pub default_meter: Option<MeterRates>,
    pub profile: ProfileState,
    /// The entries of the program's text that are left out.
    pub deleted: BTreeSet<(Vec<Match>, u32)>,
}

/// An image that is built but not yet published.
pub struct Draft {
    image: Image,
    settings: Settings,
    resolver: Resolver,
    mask_cache: MaskCache,
}

/// A change of one entry.
pub struct RowChange {
    /// Only its identity, if the entry is removed.
    pub row: Vec<u64>,
    pub is_removal: bool,
    pub meter: Option<MeterRates>,
}

impl Contents {
    pub fn new(allocator: ArenaAllocator, cells: CellPool) -> Self {
        Self {
            cells,
            settings: None,
            allocator,
            resolver: Resolver::default(),
            mask_cache: MaskCache::default(),
            editor: Mutex::new(None),
        }
    }

    /// Builds an image of `rows`, of which about `changed` are new, and touches nothing that packets see.
    pub fn draft(
        &self,
        view: TableView,
        rows: &[&[u64]],
        changed: usize,
        settings: Settings,
    ) -> Result<Draft, StateError> {
        let words = view.layout.row.words;
        let mut miss = vec![0; words];
        if let Some(call) = &settings.default_action {
            view.encode_call(call, &mut miss)?;
        }

        let mut mask_cache = self.mask_cache.after(changed.max(1));
        let mut resolver = Resolver::default();
        let image = self.allocator.place(view, rows.len() * words * 8, |start, limit| {
            let mut resolved = Vec::new();
            let mut preamble = Vec::new();
            if view.declared.profile.is_some() {
                resolved = rows.concat();
                (resolver, preamble) = Resolver::for_image(view, &settings, &mut resolved, start, limit)?;
            }
            let resolved: Vec<_> = resolved.chunks_exact(words).collect();
            let rows = if resolved.is_empty() { rows } else { &resolved };

            // A sparse index is faster, but only a compact one is sure to fit.
            let origin = start + 8 * preamble.len() as u32;
            let build = |density| {
                let image = index::build(view.layout, rows, &miss, origin, density, &mut mask_cache);
                image.preceded_by(preamble.clone())
            };
            let mut images = [Density::Sparse, Density::Compact].into_iter().map(build);
            images.find(|image| image.bytes() <= limit).ok_or_else(|| view.no_room(limit))
        })?;
        Ok(Draft { image, settings, resolver, mask_cache })
    }

    /// Makes packets see the draft.
    pub fn publish(&mut self, view: TableView, draft: Draft, cells: CellChange) -> Result<()> {
        cells.prepare(view)?;
        for meter in view.meters() {
            let range = DEFAULT_ACTION_CELL..DEFAULT_ACTION_CELL + 1;
            Meters::open_some(&view.storage.maps, meter, &range)?
                .set(DEFAULT_ACTION_CELL, draft.settings.default_meter.as_ref());
        }

        *lock(&self.editor) = None;
        self.allocator.publish(view, draft.image)?;

        self.cells.exchange(cells);
        self.settings = Some(draft.settings);
        self.resolver = draft.resolver;
        self.mask_cache = draft.mask_cache;
        Ok(())
    }

    /// The row with the identity of `sought`.
    pub fn find(&self, view: TableView, sought: &[u64]) -> Result<Option<Vec<u64>>> {
        if let Some(editor) = self.editor(view)?.as_ref() {
            return Ok(editor.find(view.layout, sought));
        }

        let identity = row::identity(&view.layout.row);
        let rows = arena::read_rows(view)?;
        let mut rows = rows.chunks_exact(view.layout.row.words);
        Ok(rows.find(|row| row[identity.clone()] == sought[identity.clone()]).map(<[_]>::to_vec))
    }

    /// `None` if the image cannot be edited.
    pub fn editable_entries(&self, view: TableView) -> Result<Option<u32>> {
        Ok(self.editor(view)?.as_ref().map(Editor::entry_count))
    }

    /// Makes the change in place, and gives its row its cell. If it returns false, the change takes a new image.
    pub fn edit(&mut self, view: TableView, change: &mut RowChange, place: Place) -> Result<bool> {
        drop(self.editor(view)?);
        let slot = self.editor.get_mut().unwrap_or_else(PoisonError::into_inner);
        let (Some(editor), Some(settings)) = (slot, &self.settings) else { return Ok(false) };

        let old = editor.find(view.layout, &change.row);
        if old.is_none() && change.is_removal {
            return Ok(true);
        }

        let cells = assign_cell(view, &mut self.cells, change, old.as_deref())?;
        cells.prepare(view)?;

        let mut row = change.row.clone();
        let outcome = match (self.resolver.resolve(view, settings, &mut row, &mut editor.heap), old) {
            (Ok(true), _) if change.is_removal => editor.remove(view.layout, &row),
            (Ok(true), Some(_)) => editor.replace(view.layout, &row),
            (Ok(true), None) => editor.insert(view.layout, &row, place),
            // Building finds the same fault, and reports it.
            (Ok(false) | Err(_), _) => Err(MustRebuild),
        };

        self.allocator.raise_top(editor.heap.top());
        if outcome.is_ok() {
            self.cells.exchange(cells);
            self.mask_cache.note_change();
        }
        Ok(outcome.is_ok())
    }

    /// Frees what edits have left behind.
    pub fn tidy(&self, view: TableView) {
        if let Some(editor) = lock(&self.editor).as_mut() {
            editor.tidy(view.layout);
        }
    }

    fn editor(&self, view: TableView) -> Result<MutexGuard<'_, Option<Editor>>> {
        let mut editor = lock(&self.editor);
        if editor.is_none() && index::is_editable(view.layout) {
            let region = arena::map_image(view)?;
            *editor = region.and_then(|region| Editor::open(view.layout, region, self.allocator.top()));
        }
        Ok(editor)
    }
}

fn lock(editor: &Mutex<Option<Editor>>) -> MutexGuard<'_, Option<Editor>> {
    editor.lock().unwrap_or_else(PoisonError::into_inner)
}

/// An entry keeps the cell of its `old` row.
fn assign_cell(
    view: TableView,
    pool: &mut CellPool,
    change: &mut RowChange,
    old: Option<&[u64]>,
) -> Result<CellChange> {
    let mut cells = CellChange::default();
    if view.layout.cells == 0 {
        return Ok(cells);
    }

    let kept = old.map(|row| RowHeader::decode(row[0]).cell);
    if change.is_removal {
        cells.released.extend(kept);
        return Ok(cells);
    }

    if kept.is_none() {
        pool.reserve(1)?;
        cells.taken.extend(pool.available().next());
    }
    if let Some(&cell) = kept.as_ref().or(cells.taken.first()) {
        RowHeader::update(&mut change.row, |header| header.cell = cell);
        cells.written.push((cell, change.meter));
    }
    Ok(cells)
}
