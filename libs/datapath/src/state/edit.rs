//! Changes a few entries of a table without being given the others, which are in the kernel.

use std::collections::HashMap;

use p4k_artifact::state::{Entry, Match};

use super::cells::CellChange;
use super::contents::{Contents, RowChange};
use super::index::Place;
use super::row::{self, RowHeader};
use super::storage::TableView;
use super::{arena, profile};
use crate::error::{Result, StateError};

/// A change of one entry, for [`State::edit`](super::State::edit).
///
/// ```
/// use p4k_artifact::state::{Entry, Match, Target};
/// use p4k_datapath::state::EntryChange;
///
/// let port = |number: u64| vec![Match::Exact(number.into())];
/// let entry = Entry { key: port(443), priority: 0, target: Target::Nothing, meter: None, idle_timeout_ns: 0 };
/// let changes = [EntryChange::Put(entry), EntryChange::Remove { key: port(80), priority: 0 }];
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EntryChange {
    /// Replaces the entry with this key and priority, which keeps its counters. If there is none, it adds the entry
    /// after all those of equal priority.
    Put(Entry),
    /// Removes the entry if there is one. One in the program's text is restored to what that says.
    Remove { key: Vec<Match>, priority: u32 },
}

pub fn apply(contents: &mut Contents, view: TableView, changes: &[EntryChange]) -> Result<()> {
    let mut changes = changes.iter().map(|it| encode(contents, view, it)).collect::<Result<Vec<_>, _>>()?;

    let mut done = 0;
    if suit_editing(contents, view, &changes)? {
        while done < changes.len() && contents.edit(view, &mut changes[done], Place::Last)? {
            done += 1;
        }
    }

    if done < changes.len() { rebuild(contents, view, &changes[done..]) } else { Ok(()) }
}

fn encode(contents: &Contents, view: TableView, change: &EntryChange) -> Result<RowChange, StateError> {
    let settings = contents.settings.as_ref().ok_or_else(|| view.not_synced())?;
    let mut row = vec![0; view.layout.row.words];

    let entry = match change {
        EntryChange::Put(entry) => entry,
        EntryChange::Remove { key, priority } => match view.own_entry(key, *priority) {
            Some(own) => own,
            None => {
                view.encode_identity(key, *priority, &mut row)?;
                return Ok(RowChange { row, is_removal: true, meter: None });
            }
        },
    };

    view.encode(entry, &mut row)?;
    profile::check(view, settings, &row)?;
    Ok(RowChange { row, is_removal: false, meter: entry.meter.as_deref().copied() })
}

/// Whether the image can be edited, and has room for every entry on the way.
fn suit_editing(contents: &Contents, view: TableView, changes: &[RowChange]) -> Result<bool> {
    let Some(mut count) = contents.editable_entries(view)? else { return Ok(false) };
    if count as usize + changes.len() <= view.layout.capacity as usize {
        return Ok(true);
    }

    let mut is_present = HashMap::new();
    for change in changes {
        let was_present =
            match is_present.insert(&change.row[row::identity(&view.layout.row)], !change.is_removal) {
                Some(known) => known,
                None => contents.find(view, &change.row)?.is_some(),
            };

        count = count + u32::from(!change.is_removal) - u32::from(was_present);
        if count > view.layout.capacity {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Makes all the changes at once, in a new image.
fn rebuild(contents: &mut Contents, view: TableView, changes: &[RowChange]) -> Result<()> {
    let settings = contents.settings.clone().ok_or_else(|| view.not_synced())?;
    let words = view.layout.row.words;
    let identity = row::identity(&view.layout.row);

    let present = arena::read_rows(view)?;
    let mut slots: Vec<_> = present.chunks_exact(words).map(Slot::Kept).collect();
    let mut positions: HashMap<&[u64], Option<usize>> =
        changes.iter().map(|change| (&change.row[identity.clone()], None)).collect();
    for (at, row) in present.chunks_exact(words).enumerate() {
        positions.entry(&row[identity.clone()]).and_modify(|position| *position = Some(at));
    }

    let mut cells = CellChange::default();
    for change in changes {
        let position = positions.entry(&change.row[identity.clone()]).or_default();
        let at = *position.get_or_insert_with(|| {
            slots.push(Slot::Removed);
            slots.len() - 1
        });

        let cell = slots[at].cell();
        if change.is_removal {
            cells.released.extend(cell.filter(|_| view.layout.cells > 0));
            slots[at] = Slot::Removed;
            *position = None;
        } else {
            slots[at] = Slot::Written { change, cell };
        }
    }

    view.check_capacity(slots.iter().filter(|slot| !matches!(slot, Slot::Removed)).count())?;
    let rows = rows_with_cells(contents, view, &slots, &mut cells)?;
    let draft = contents.draft(view, &Vec::from_iter(rows.chunks_exact(words)), changes.len(), settings)?;
    contents.publish(view, draft, cells)
}

/// What becomes of one place in a table's order of entries.
enum Slot<'a> {
    Kept(&'a [u64]),
    /// A new entry has no cell yet.
    Written {
        change: &'a RowChange,
        cell: Option<u32>,
    },
    Removed,
}

impl Slot<'_> {
    fn cell(&self) -> Option<u32> {
        match self {
            Self::Kept(row) => Some(RowHeader::decode(row[0]).cell),
            Self::Written { cell, .. } => *cell,
            Self::Removed => None,
        }
    }
}

fn rows_with_cells(
    contents: &mut Contents,
    view: TableView,
    slots: &[Slot],
    cells: &mut CellChange,
) -> Result<Vec<u64>> {
    if view.layout.cells > 0 {
        contents
            .cells
            .reserve(slots.iter().filter(|it| matches!(it, Slot::Written { cell: None, .. })).count())?;
    }
    let mut available = contents.cells.available();

    let mut rows = Vec::with_capacity(slots.len() * view.layout.row.words);
    for slot in slots {
        let start = rows.len();
        match *slot {
            Slot::Removed => {}
            Slot::Kept(row) => rows.extend_from_slice(row),
            Slot::Written { change, cell } => {
                rows.extend_from_slice(&change.row);
                let cell = cell.or_else(|| available.next().inspect(|&cell| cells.taken.push(cell)));
                if let Some(cell) = cell.filter(|_| view.layout.cells > 0) {
                    RowHeader::update(&mut rows[start..], |header| header.cell = cell);
                    cells.written.push((cell, change.meter));
                }
            }
        }
    }
    Ok(rows)
}
