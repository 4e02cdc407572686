//! Reads tables and cells from the kernel, and finds who asked for each entry.

use std::collections::HashMap;

use p4k_artifact::interface::{Cells, Field};
use p4k_artifact::state::{PipelineState, TableState};
use p4k_artifact::{CounterId, MeterId, RegisterId, TableId, names};
use p4k_datapath::state::{Count, InstalledEntry, State};
use p4k_inspect::{OwnedEntry, Pick, Selection, Snapshot, TableContents, owners};
use p4k_plan::PipelineName;

use super::{Refusal, invalid, status};
use crate::engine::Engine;

/// Most cells are as they started, so a large array is sifted in parts.
const CELLS_AT_ONCE: u32 = 4096;

pub fn kernel<'a>(engine: &'a Engine, name: &PipelineName) -> Result<&'a State, Refusal> {
    engine.datapath().state(name).ok_or_else(|| Refusal::NotHere(name.clone()))
}

pub fn snapshot(engine: &Engine, name: &PipelineName, selection: &Selection) -> Result<Snapshot, Refusal> {
    let (kernel, index) = (kernel(engine, name)?, selection.index.as_deref());
    let (interface, mut wanted) =
        (kernel.interface(), engine.running(name).map(|it| it.declared.clone()).unwrap_or_default());
    if let Some(device) = engine.devices().find(|device| device.name == *name) {
        device.store.borrow().overlay(&mut wanted);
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
        pick("table", &selection.tables, &interface.tables, |it| &it.name)?.map(TableId).collect();
    let mut cells_or_table = |name: &str, cells: &Cells| match (cells, index) {
        (Cells::Indexed { size, index: field }, _) => Ok(Some((*size, cell(index, field, *size)?))),
        (Cells::Direct(_), Some(_)) => {
            Err(invalid(format_args!("`{name}` is direct: it has a cell for each entry, and no index")))
        }
        (Cells::Direct(table), None) => {
            tables.push(*table);
            Ok(None)
        }
    };
    for id in pick("counter", &selection.counters, &interface.counters, |it| &it.name)?.map(CounterId) {
        let counter = &interface.counters[id.index()];
        let cells = cells_or_table(&counter.name, &counter.cells)?;
        snapshot.counters.insert(id, sift(cells, &Count::default(), |range| kernel.counter(id, range))?);
    }
    for id in pick("meter", &selection.meters, &interface.meters, |it| &it.name)?.map(MeterId) {
        let meter = &interface.meters[id.index()];
        let cells = cells_or_table(&meter.name, &meter.cells)?;
        snapshot.meters.insert(id, sift(cells, &None, |range| kernel.meter(id, range))?);
    }
    for id in pick("register", &selection.registers, &interface.registers, |it| &it.name)?.map(RegisterId) {
        let register = &interface.registers[id.index()];
        let cells = Some((register.size, cell(index, &register.index, register.size)?));
        snapshot.registers.insert(id, sift(cells, &register.initial, |range| kernel.register(id, range))?);
    }
    for id in tables {
        snapshot.tables.insert(id, table(kernel, id, wanted.tables.get(&id))?);
    }
    let PipelineState { profiles, clone_sessions, multicast_groups, .. } = wanted;
    Ok(Snapshot { profiles, clone_sessions, multicast_groups, ..snapshot })
}

pub fn find<T>(
    what: &'static str,
    name: &str,
    all: &[T],
    name_of: fn(&T) -> &String,
) -> Result<u32, Refusal> {
    names::find(what, name, all.iter().map(|it| name_of(it).as_str())).map(|at| at as u32).map_err(invalid)
}

fn pick<T>(
    what: &'static str,
    pick: &Pick,
    all: &[T],
    name_of: fn(&T) -> &String,
) -> Result<std::ops::Range<u32>, Refusal> {
    match pick {
        Pick::Nothing => Ok(0..0),
        Pick::All => Ok(0..all.len() as u32),
        Pick::Named(name) => find(what, name, all, name_of).map(|at| at..at + 1),
    }
}

pub fn cell(text: Option<&str>, field: &Field, size: u32) -> Result<Option<u32>, Refusal> {
    let Some(text) = text else { return Ok(None) };
    let index = field.parse(text).map_err(|error| invalid(format_args!("the index: {error}")))?.to_u64();
    let index = index.filter(|index| *index < size.into());
    Ok(Some(
        index.ok_or_else(|| invalid(format_args!("there are {size} cells, and so no cell {text}")))? as u32
    ))
}

/// Of so many cells the one that is named, or else those that are not `blank`.
fn sift<T: PartialEq>(
    cells: Option<(u32, Option<u32>)>,
    blank: &T,
    read: impl Fn(std::ops::Range<u32>) -> Result<Vec<T>, p4k_datapath::Error>,
) -> Result<Vec<(u32, T)>, Refusal> {
    let (size, named) = cells.unwrap_or_default();
    if let Some(index) = named {
        return Ok((index..).zip(read(index..index + 1)?).collect());
    }
    let mut found = Vec::new();
    for first in (0..size).step_by(CELLS_AT_ONCE as usize) {
        found.extend(
            (first..)
                .zip(read(first..first.saturating_add(CELLS_AT_ONCE))?)
                .filter(|(_, cell)| cell != blank),
        );
    }
    Ok(found)
}

fn table(kernel: &State, id: TableId, wanted: Option<&TableState>) -> Result<TableContents, Refusal> {
    let in_text = kernel.interface().tables[id.index()].entries.iter().map(|entry| (entry, owners::PROGRAM));
    let batches = wanted.into_iter().flat_map(|state| &state.batches);
    let given = batches.flat_map(|batch| batch.entries.iter().map(|entry| (entry, &*batch.owner)));
    let known: HashMap<_, _> =
        in_text.chain(given).map(|(entry, owner)| ((&entry.key, entry.priority), owner)).collect();
    let own = |installed: InstalledEntry| {
        let owner =
            known.get(&(&installed.entry.key, installed.entry.priority)).copied().unwrap_or(owners::UNKNOWN);
        OwnedEntry { owner: if installed.is_learnt { owners::DATA_PLANE } else { owner }.into(), installed }
    };
    Ok(TableContents {
        entries: kernel.entries(id)?.into_iter().map(own).collect(),
        default: kernel.default_action(id)?,
        default_owner: wanted
            .and_then(|state| state.default_owner.as_deref())
            .unwrap_or(owners::PROGRAM)
            .into(),
    })
}
