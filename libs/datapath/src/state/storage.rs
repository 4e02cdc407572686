//! A program's maps, together with the declarations and the layout that give them meaning.

use p4k_artifact::interface::{self, Cells};
use p4k_artifact::layout::{CellArray, Layout, TableLayout};
use p4k_artifact::state::{Entry, Match};
use p4k_artifact::{CounterId, Interface, TableId};

use super::maps::Maps;
use crate::error::{Result, StateError};

/// All that stays the same throughout a version's life.
pub struct Storage {
    pub interface: Interface,
    pub layout: Layout,
    pub maps: Maps,
}

impl Storage {
    pub fn table(&self, id: TableId) -> Result<TableView<'_>> {
        let declared = self.interface.tables.get(id.index()).ok_or(StateError::unknown("table", id.0))?;
        Ok(TableView { storage: self, id, declared, layout: &self.layout.tables[id.index()] })
    }

    pub fn tables(&self) -> impl Iterator<Item = TableView<'_>> {
        (0..).map(TableId).map_while(|id| self.table(id).ok())
    }
}

/// One table's part of a [`Storage`].
#[derive(Clone, Copy)]
pub struct TableView<'a> {
    pub storage: &'a Storage,
    pub id: TableId,
    pub declared: &'a interface::Table,
    pub layout: &'a TableLayout,
}

impl<'a> TableView<'a> {
    /// The table's direct counters.
    pub fn counters(self) -> impl Iterator<Item = (CounterId, &'a CellArray)> {
        let declared = self.storage.interface.counters.iter().zip(&self.storage.layout.counters);
        let numbered = (0..).map(CounterId).zip(declared);

        numbered.filter_map(move |(id, (counter, cells))| {
            (counter.cells == Cells::Direct(self.id)).then_some((id, cells))
        })
    }

    /// The table's direct meters.
    pub fn meters(self) -> impl Iterator<Item = &'a CellArray> {
        let all = self.storage.interface.meters.iter().zip(&self.storage.layout.meters);
        all.filter(move |(it, _)| it.cells == Cells::Direct(self.id)).map(|(_, cells)| cells)
    }

    /// The entry in the program's text with this key and priority.
    pub fn own_entry(self, key: &[Match], priority: u32) -> Option<&'a Entry> {
        self.declared.entries.iter().find(|own| own.key == key && own.priority == priority)
    }

    pub fn check_capacity(self, wanted: usize) -> Result<(), StateError> {
        let capacity = self.layout.capacity;
        if wanted > capacity as usize {
            return Err(StateError::Full { table: self.declared.name.clone(), capacity, wanted });
        }
        Ok(())
    }

    pub fn not_synced(self) -> StateError {
        StateError::NotSynced { table: self.declared.name.clone() }
    }

    pub fn no_room(self, bytes: u32) -> StateError {
        StateError::NoRoom { table: self.declared.name.clone(), bytes }
    }
}
