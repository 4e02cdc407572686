//! Writes to the cells that the data plane owns, which no desired state describes.

use std::ops::Range;

use p4k_artifact::{CounterId, RegisterId, TableId, Value};
use p4k_datapath::state::{Count, State};

use crate::Result;
use crate::host::kernel_failure;
use crate::schema::Schema;
use crate::store::EntryKey;

#[derive(Clone, Debug)]
pub enum CellWrite {
    Counter(CounterId, Range<u32>, Count),
    /// The direct counters of an entry, or of the default action.
    DirectCounter(TableId, Option<EntryKey>, Count),
    Register(RegisterId, Range<u32>, Vec<Value>),
}

impl CellWrite {
    pub fn apply(&self, kernel: &State, schema: &Schema) -> Result<()> {
        match self {
            Self::Counter(id, range, count) if range.len() > 1 && *count == Count::default() => {
                kernel.reset_counter(*id)
            }
            Self::Counter(id, range, count) => {
                range.clone().try_for_each(|at| kernel.write_counter(*id, at, *count))
            }
            Self::Register(id, range, fields) => kernel.fill_register(*id, range.clone(), fields),
            Self::DirectCounter(table, entry, count) => {
                let cell = match entry {
                    Some((key, priority)) => kernel.entry(*table, key, *priority).map(|it| it?.cell),
                    None => kernel.default_action(*table).map(|it| Some(it.cell)),
                };

                // A later update may have deleted the entry.
                let Some(cell) = cell.map_err(kernel_failure)? else { return Ok(()) };
                schema.direct_counters(*table).try_for_each(|id| kernel.write_counter(id, cell, *count))
            }
        }
        .map_err(kernel_failure)
    }
}
