//! Counters and registers as the datapath keeps them.

use p4k_artifact::interface::Cells;
use p4k_artifact::{CounterId, RegisterId, Value};
use p4k_datapath::state::State;
use p4k_model::{CellIndex, Count};

use crate::engine::RunResult;

pub fn counter(state: &State, id: CounterId, cell: &CellIndex) -> RunResult<Count> {
    let is_ours = |(counter, _): &(CounterId, _)| *counter == id;
    let count = match (cell, &state.interface().counters[id.index()].cells) {
        (&CellIndex::Index(index), _) => state.counter(id, index..index + 1)?.into_iter().next(),
        (CellIndex::DefaultAction, &Cells::Direct(table)) => {
            let counters = state.default_action(table)?.counters;
            counters.into_iter().find(is_ours).map(|(_, count)| count)
        }
        (CellIndex::Entry(wanted), &Cells::Direct(table)) => {
            let mut entries = state.entries(table)?.into_iter();
            let installed =
                entries.find(|it| it.entry.key == wanted.key && it.entry.priority == wanted.priority);
            installed.and_then(|it| it.counters.into_iter().find(is_ours)).map(|(_, count)| count)
        }
        (_, Cells::Indexed { .. }) => None,
    };

    let count = count.unwrap_or_default();
    Ok(Count { packets: count.packets, bytes: count.bytes })
}

pub fn register(state: &State, id: RegisterId, index: u32) -> RunResult<Vec<Value>> {
    Ok(state.register(id, index..index + 1)?.pop().unwrap_or_default())
}

pub fn reset_register(state: &State, id: RegisterId) -> RunResult<()> {
    let declared = &state.interface().registers[id.index()];
    for index in 0..declared.size {
        state.write_register(id, index, &declared.initial)?;
    }
    Ok(())
}
