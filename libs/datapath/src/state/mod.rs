//! A pipeline's tables and externs in the kernel: creating them, making them equal a [`PipelineState`], and
//! reading them back. [`p4k_artifact::layout`] says where each one lives.

mod arena;
mod cells;
mod counters;
mod digests;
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
pub use installed::{InstalledDefault, InstalledEntry, Occupancy};
use libbpf_rs::OpenObject;
use maps::Maps;
use p4k_artifact::interface::Cells;
use p4k_artifact::layout::{Layout, cell_identity};
use p4k_artifact::state::{CellSettings, MeterRates, PipelineState};
use p4k_artifact::{Interface, MeterId, RegisterId, Value};
use storage::{Storage, TableView};
use table::Table;

use crate::error::Result;
pub use crate::error::StateError;

/// The maps of one version of a program.
pub struct State {
    storage: Storage,
    tables: Vec<Table>,
    /// What was last applied, so that a sync which changes nothing touches no cell.
    meters: Option<BTreeMap<MeterId, CellSettings<MeterRates>>>,
    registers: Option<BTreeMap<RegisterId, CellSettings<Vec<Value>>>>,
    next_sweep: Mutex<Instant>,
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
        let layout = Layout::of(interface).map_err(StateError::from)?;
        let maps = Maps::create(&layout, previous.map(|state| (&state.storage.layout, &state.storage.maps)))?;
        let storage = Storage { interface: interface.clone(), layout, maps };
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
        let layout = Layout::of(interface).map_err(StateError::from)?;
        let storage = Storage { interface: interface.clone(), maps: Maps::open(&layout, folder)?, layout };
        let tables = storage.tables().map(Table::resume).collect::<Result<_>>()?;
        Ok(Self { storage, tables, meters: None, registers: None, next_sweep: Instant::now().into() })
    }

    /// Has the program's object use these maps when it is loaded.
    pub fn bind(&self, object: &mut OpenObject) -> Result<()> {
        self.storage.maps.bind(&self.storage.layout, object)
    }

    pub fn pin(&self, folder: &Path) -> Result<()> {
        self.storage.maps.pin(folder)
    }

    pub fn interface(&self) -> &Interface {
        &self.storage.interface
    }

    /// Makes tables, profiles, meters and registers equal `desired`. Packets see each table change at one
    /// instant, and a [`StateError`] leaves everything as it was. No table runs even its default action before
    /// the first sync.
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

    /// Deletes learnt entries that have aged. Packets miss them already, but they take up room. Call it every
    /// second or so; where that would take more than a twentieth of the time, some calls do nothing.
    pub fn expire(&self) -> Result<()> {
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
