//! Counters and registers as the datapath keeps them.

use p4k_artifact::interface::Cells;
use p4k_artifact::{CounterId, RegisterId, Value};
use p4k_datapath::state::State;
use p4k_model::{CellIndex, Count};

use crate::engine::Played;

pub fn counter(state: &State, id: CounterId, cell: &CellIndex) -> Played<Count> {
    let direct = match (cell, &state.interface().counters[id.index()].cells) {
        (&CellIndex::Index(index), _) => {
            state.counter(id, index..index + 1)?.into_iter().map(|it| (id, it)).collect()
        }
        (CellIndex::DefaultAction, &Cells::Direct(table)) => state.default_action(table)?.counters,
        (CellIndex::Entry(wanted), &Cells::Direct(table)) => (state.entries(table)?.into_iter())
            .find(|installed| {
                installed.entry.key == wanted.key && installed.entry.priority == wanted.priority
            })
            .map_or(Vec::new(), |installed| installed.counters),
        (_, Cells::Indexed { .. }) => Vec::new(),
    };
    let count =
        direct.into_iter().find(|(counter, _)| *counter == id).map(|(_, count)| count).unwrap_or_default();
    Ok(Count { packets: count.packets, bytes: count.bytes })
}

pub fn register(state: &State, id: RegisterId, index: u32) -> Played<Vec<Value>> {
    Ok(state.register(id, index..index + 1)?.pop().unwrap_or_default())
}

pub fn reset_register(state: &State, id: RegisterId) -> Played<()> {
    let declared = &state.interface().registers[id.index()];
    Ok((0..declared.size).try_for_each(|index| state.write_register(id, index, &declared.initial))?)
}
