//! Reads tables and cells from the kernel, and finds who asked for each entry.

use std::collections::HashMap;
use std::ops::Range;

use p4k_artifact::interface::{Cells, Field};
use p4k_artifact::state::{PipelineState, TableState};
use p4k_artifact::{CounterId, MeterId, RegisterId, TableId, names};
use p4k_datapath::state::{Count, InstalledEntry, State};
use p4k_inspect::{OwnedEntry, Pick, Selection, Snapshot, TableContents, owners};
use p4k_plan::PipelineName;

use super::error::{ApiError, invalid};
use super::status;
use crate::engine::Engine;

/// Most cells keep their initial value and are left out, so reading a large array in parts saves memory.
const CELLS_AT_ONCE: u32 = 4096;

/// Which cells of an array to read.
enum CellSelection {
    /// A direct counter or meter has no array. Its cells are read with its table's entries.
    None,
    One(u32),
    /// Those that differ from their initial value.
    Changed {
        size: u32,
    },
}

impl CellSelection {
    fn new(index: Option<&str>, field: &Field, size: u32) -> Result<Self, ApiError> {
        Ok(parse_index(index, field, size)?.map_or(Self::Changed { size }, Self::One))
    }
}

pub fn kernel_state<'a>(engine: &'a Engine, name: &PipelineName) -> Result<&'a State, ApiError> {
    engine.datapath().state(name).ok_or_else(|| ApiError::NotRunning(name.clone()))
}

pub fn snapshot(engine: &Engine, name: &PipelineName, selection: &Selection) -> Result<Snapshot, ApiError> {
    let kernel = kernel_state(engine, name)?;
    let interface = kernel.interface();
    let index = selection.index.as_deref();

    // The kernel does not know who wrote an entry, but the desired state does.
    let mut desired = engine.running(name).map(|running| running.declared.clone()).unwrap_or_default();
    if let Some(device) = engine.devices().find(|device| device.name == *name) {
        device.store.borrow().overlay(&mut desired);
    }

    let artifact = engine.datapath().artifact(name).filter(|_| selection.ir);
    let ir = artifact.map(|artifact| artifact.ir.clone()).unwrap_or_default();
    let mut snapshot = Snapshot {
        status: status::of(engine, name),
        interface: interface.clone(),
        ir,
        ..Snapshot::default()
    };

    let mut tables: Vec<_> =
        pick("table", &selection.tables, &interface.tables, |table| &table.name)?.map(TableId).collect();
    let mut select_cells = |name: &str, cells: &Cells| match (cells, index) {
        (Cells::Indexed { size, index: field }, _) => CellSelection::new(index, field, *size),
        (Cells::Direct(_), Some(_)) => {
            Err(invalid(format_args!("`{name}` is direct: it has a cell for each entry, and no index")))
        }
        (Cells::Direct(table), None) => {
            tables.push(*table);
            Ok(CellSelection::None)
        }
    };

    for id in
        pick("counter", &selection.counters, &interface.counters, |counter| &counter.name)?.map(CounterId)
    {
        let counter = &interface.counters[id.index()];
        let cells = select_cells(&counter.name, &counter.cells)?;
        snapshot
            .counters
            .insert(id, read_cells(cells, &Count::default(), |range| kernel.counter(id, range))?);
    }
    for id in pick("meter", &selection.meters, &interface.meters, |meter| &meter.name)?.map(MeterId) {
        let meter = &interface.meters[id.index()];
        let cells = select_cells(&meter.name, &meter.cells)?;
        snapshot.meters.insert(id, read_cells(cells, &None, |range| kernel.meter(id, range))?);
    }
    for id in pick("register", &selection.registers, &interface.registers, |register| &register.name)?
        .map(RegisterId)
    {
        let register = &interface.registers[id.index()];
        let cells = CellSelection::new(index, &register.index, register.size)?;
        snapshot
            .registers
            .insert(id, read_cells(cells, &register.initial, |range| kernel.register(id, range))?);
    }

    for id in tables {
        snapshot.tables.insert(id, read_table(kernel, id, desired.tables.get(&id))?);
    }

    let PipelineState { profiles, clone_sessions, multicast_groups, .. } = desired;
    Ok(Snapshot { profiles, clone_sessions, multicast_groups, ..snapshot })
}

/// The position in `all` of the object that `name` refers to. `what` names its kind in errors.
pub fn find<T>(
    what: &'static str,
    name: &str,
    all: &[T],
    name_of: fn(&T) -> &String,
) -> Result<u32, ApiError> {
    let names = all.iter().map(|object| name_of(object).as_str());

    Ok(names::find(what, name, names).map_err(invalid)? as u32)
}

/// The positions in `all` of the objects that were asked for.
fn pick<T>(
    what: &'static str,
    pick: &Pick,
    all: &[T],
    name_of: fn(&T) -> &String,
) -> Result<Range<u32>, ApiError> {
    match pick {
        Pick::Nothing => Ok(0..0),
        Pick::All => Ok(0..all.len() as u32),
        Pick::Named(name) => find(what, name, all, name_of).map(|at| at..at + 1),
    }
}

pub fn parse_index(text: Option<&str>, field: &Field, size: u32) -> Result<Option<u32>, ApiError> {
    let Some(text) = text else { return Ok(None) };
    let value = field.parse(text).map_err(|error| invalid(format_args!("the index: {error}")))?;

    match value.to_u64() {
        Some(index) if index < u64::from(size) => Ok(Some(index as u32)),
        _ => Err(invalid(format_args!("there are {size} cells, and so no cell {text}"))),
    }
}

fn read_cells<T: PartialEq>(
    selection: CellSelection,
    initial: &T,
    read: impl Fn(Range<u32>) -> Result<Vec<T>, p4k_datapath::Error>,
) -> Result<Vec<(u32, T)>, ApiError> {
    let size = match selection {
        CellSelection::None => return Ok(Vec::new()),
        CellSelection::One(index) => return Ok((index..).zip(read(index..index + 1)?).collect()),
        CellSelection::Changed { size } => size,
    };

    let mut changed = Vec::new();
    for first in (0..size).step_by(CELLS_AT_ONCE as usize) {
        let cells = read(first..first.saturating_add(CELLS_AT_ONCE))?;
        changed.extend((first..).zip(cells).filter(|(_, cell)| cell != initial));
    }
    Ok(changed)
}

fn read_table(kernel: &State, id: TableId, desired: Option<&TableState>) -> Result<TableContents, ApiError> {
    let mut owner_by_key = HashMap::new();
    for entry in &kernel.interface().tables[id.index()].entries {
        owner_by_key.insert((&entry.key, entry.priority), owners::PROGRAM);
    }
    for batch in desired.into_iter().flat_map(|state| &state.batches) {
        for entry in batch.entries.iter() {
            owner_by_key.insert((&entry.key, entry.priority), &*batch.owner);
        }
    }

    let with_owner = |installed: InstalledEntry| {
        let owner = if installed.is_learnt {
            owners::DATA_PLANE
        } else {
            let key = (&installed.entry.key, installed.entry.priority);
            owner_by_key.get(&key).copied().unwrap_or(owners::UNKNOWN)
        };
        OwnedEntry { owner: owner.into(), installed }
    };
    let default_owner = desired.and_then(|state| state.default_owner.as_deref()).unwrap_or(owners::PROGRAM);

    Ok(TableContents {
        entries: kernel.entries(id)?.into_iter().map(with_owner).collect(),
        default: kernel.default_action(id)?,
        default_owner: default_owner.into(),
    })
}
