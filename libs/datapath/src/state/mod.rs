//! A pipeline's tables and externs in the kernel: creating them, making them equal a [`PipelineState`], and
//! reading them back. [`p4k_artifact::layout`] says where each one lives.

mod arena;
mod cells;
mod contents;
mod counters;
mod difference;
mod digests;
mod edit;
mod index;
mod installed;
mod learnt;
mod maps;
mod meters;
mod profile;
mod read;
mod registers;
mod row;
mod storage;
mod table;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

pub use counters::Count;
pub use digests::{DigestMessage, DigestReader};
pub use edit::EntryChange;
pub use installed::{InstalledDefault, InstalledEntry, Occupancy};
use libbpf_rs::OpenObject;
use maps::Maps;
use p4k_artifact::interface::Cells;
use p4k_artifact::layout::{IndexFormat, Layout, cell_identity};
use p4k_artifact::state::{CellSettings, MeterRates, PipelineState};
use p4k_artifact::{Interface, MeterId, RegisterId, TableId, Value};
use storage::{Storage, TableView};
use table::Table;

pub use crate::error::StateError;
use crate::error::{Error, Result};
use crate::kernel::{blob, loader};

/// A pin that marks the maps beside it as having editable indexes.
const EDITABLE: &str = "editable_indexes";

/// The maps of one version of a program.
pub struct State {
    storage: Storage,
    tables: Vec<Table>,
    /// What was last applied, so that a sync which changes nothing touches no cell.
    meters: Option<BTreeMap<MeterId, CellSettings<MeterRates>>>,
    registers: Option<BTreeMap<RegisterId, CellSettings<Vec<Value>>>>,
    next_sweep: Mutex<Instant>,
}

/// The maps of a [`State`] that is yet to be made, which is all that loading its program needs.
pub(crate) struct NewMaps(Storage);

impl NewMaps {
    pub fn create(format: IndexFormat, interface: &Interface, previous: Option<&State>) -> Result<Self> {
        let layout = Layout::in_format(interface, format).map_err(StateError::from)?;
        let maps = Maps::create(&layout, previous.map(|state| (&state.storage.layout, &state.storage.maps)))?;

        Ok(Self(Storage { interface: interface.clone(), layout, maps }))
    }

    pub fn bind(&self, object: &mut OpenObject) -> Result<()> {
        self.0.maps.bind(&self.0.layout, object)
    }
}

impl std::fmt::Debug for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("State").field("maps", &self.storage.layout.maps).finish_non_exhaustive()
    }
}

impl State {
    /// Counters, meters, registers and learnt entries whose name and layout are unchanged are shared with
    /// `previous`, so that nothing is lost while both versions see packets. Once this state has been synced,
    /// `previous` may be synced again only if this one is given up.
    pub fn create(interface: &Interface, previous: Option<&State>) -> Result<Self> {
        Self::with_maps(NewMaps::create(IndexFormat::Editable, interface, previous)?, previous)
    }

    /// Like [`State::create`], with the indexes that `object` searches, which an earlier release may have compiled.
    pub fn create_for(object: &OpenObject, interface: &Interface, previous: Option<&State>) -> Result<Self> {
        Self::with_maps(NewMaps::create(loader::index_format(object), interface, previous)?, previous)
    }

    /// `previous` is the state that the maps were created from. It may have been synced since.
    pub(crate) fn with_maps(NewMaps(storage): NewMaps, previous: Option<&State>) -> Result<Self> {
        registers::initialise(&storage)?;

        let mut tables = Vec::new();
        for view in storage.tables() {
            let same_cells = |old: &TableView| cell_identity(old.declared) == cell_identity(view.declared);
            let ancestor = previous.and_then(|state| state.storage.tables().find(same_cells));
            tables.push(Table::new(view, ancestor)?);
        }

        Ok(Self { storage, tables, meters: None, registers: None, next_sweep: Instant::now().into() })
    }

    /// Takes up the maps that [`State::pin`] left in `folder`, which programs may be using.
    pub fn resume(interface: &Interface, folder: &Path) -> Result<Self> {
        let format = if folder.join(EDITABLE).exists() { IndexFormat::Editable } else { IndexFormat::Frozen };
        let layout = Layout::in_format(interface, format).map_err(StateError::from)?;
        let storage = Storage { interface: interface.clone(), maps: Maps::open(&layout, folder)?, layout };
        let tables = storage.tables().map(Table::resume).collect::<Result<_>>()?;
        Ok(Self { storage, tables, meters: None, registers: None, next_sweep: Instant::now().into() })
    }

    /// Has the program's object use these maps when it is loaded.
    pub fn bind(&self, object: &mut OpenObject) -> Result<()> {
        if loader::index_format(object) != self.storage.layout.format {
            return Err(Error::Unsupported("the program searches indexes of another format".into()));
        }
        self.storage.maps.bind(&self.storage.layout, object)
    }

    pub fn pin(&self, folder: &Path) -> Result<()> {
        if self.storage.layout.format == IndexFormat::Editable {
            blob::write(&folder.join(EDITABLE), &[])?;
        }
        self.storage.maps.pin(folder)
    }

    pub fn interface(&self) -> &Interface {
        &self.storage.interface
    }

    /// Makes tables, profiles, meters and registers equal `desired`. A packet sees all of a table's change or none
    /// of it, and a [`StateError`] leaves everything as it was. No table runs even its default action before
    /// the first sync. Where a table differs in one entry, only that is written.
    pub fn sync(&mut self, desired: &PipelineState) -> Result<()> {
        self.check_ids(desired)?;

        // Build every table before writing any, so that an error changes nothing.
        let mut changes = Vec::new();
        for (view, table) in self.storage.tables().zip(&mut self.tables) {
            let profile = view.declared.profile.and_then(|id| desired.profiles.get(&id));
            changes.push(table.prepare(view, desired.tables.get(&view.id), profile)?);
        }

        // Cells come first, so that a new entry never meets a meter that is yet to be set.
        if self.meters.as_ref() != Some(&desired.meters) {
            meters::sync(&self.storage, &desired.meters)?;
            self.meters = Some(desired.meters.clone());
        }
        if self.registers.as_ref() != Some(&desired.registers) {
            registers::sync(&self.storage, &desired.registers)?;
            self.registers = Some(desired.registers.clone());
        }

        for ((view, table), change) in self.storage.tables().zip(&mut self.tables).zip(changes) {
            if let Some(change) = change {
                table.commit(view, change)?;
            }
        }
        Ok(())
    }

    /// Changes a few of a table's entries, each in a time that does not grow with the table.
    ///
    /// The changes take effect in order, and a packet sees all of one or none of it. They are checked first, so
    /// a full table, an unfit entry or an unknown member changes nothing. Members and groups are those of the last
    /// [`State::sync`]. The next one undoes the changes, unless its desired state has them too.
    ///
    /// After [`StateError::NotSynced`] or [`StateError::Cramped`], use [`Datapath::apply`](crate::Datapath::apply).
    pub fn edit(&mut self, table: TableId, changes: &[EntryChange]) -> Result<()> {
        let view = self.storage.table(table)?;
        self.tables[table.index()].edit(view, changes)
    }

    /// Deletes learnt entries that have aged. Packets miss them already, but they take up room. Call it every
    /// second or so; where that would take more than a twentieth of the time, some calls do nothing.
    pub fn expire(&self) -> Result<()> {
        for (view, table) in self.storage.tables().zip(&self.tables) {
            table.contents.tidy(view);
        }

        let started = Instant::now();
        let mut next_sweep = self.next_sweep.lock().unwrap_or_else(PoisonError::into_inner);
        if started >= *next_sweep {
            self.storage.tables().try_for_each(learnt::sweep)?;
            *next_sweep = started + 20 * started.elapsed();
        }
        Ok(())
    }

    /// Checks that the program has every table, meter, register and cell that `desired` names.
    fn check_ids(&self, desired: &PipelineState) -> Result<()> {
        let interface = self.interface();
        for &id in desired.tables.keys() {
            self.storage.table(id)?;
        }

        for (id, settings) in &desired.meters {
            let meter = interface.meters.get(id.index()).ok_or(StateError::unknown("meter", id.0))?;
            let size = if let Cells::Indexed { size, .. } = meter.cells { size } else { 0 };
            settings.cells.keys().try_for_each(|&index| StateError::check_index(&meter.name, index, size))?;
        }

        for (id, settings) in &desired.registers {
            let register =
                interface.registers.get(id.index()).ok_or(StateError::unknown("register", id.0))?;

            let check = |&index| StateError::check_index(&register.name, index, register.size);
            settings.cells.keys().try_for_each(check)?;
        }
        Ok(())
    }
}
