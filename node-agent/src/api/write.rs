//! The two writes that are no part of a desired state: resetting a counter, and setting a register.

use p4k_artifact::interface::Cells;
use p4k_artifact::{CounterId, RegisterId};
use p4k_datapath::state::Count;
use p4k_plan::PipelineName;

use super::error::{ApiError, invalid};
use super::read::{find, kernel_state, parse_index};
use crate::engine::Engine;

/// Returns the counter's full name.
pub fn reset_counter(
    engine: &Engine,
    pipeline: &PipelineName,
    name: &str,
    index: Option<&str>,
) -> Result<String, ApiError> {
    let kernel = kernel_state(engine, pipeline)?;
    let id = CounterId(find("counter", name, &kernel.interface().counters, |counter| &counter.name)?);
    let counter = &kernel.interface().counters[id.index()];

    let cell = match &counter.cells {
        Cells::Indexed { size, index: field } => parse_index(index, field, *size)?,
        Cells::Direct(_) if index.is_some() => {
            return Err(invalid("a direct counter has no index, and is reset as a whole"));
        }
        Cells::Direct(_) => None,
    };
    match cell {
        Some(cell) => kernel.write_counter(id, cell, Count::default())?,
        None => kernel.reset_counter(id)?,
    }

    tracing::info!(%pipeline, counter = counter.name, cell, "reset a counter");
    Ok(counter.name.clone())
}

/// Sets the assigned fields, and leaves the others. With no assignment, it resets the cells to their initial
/// value. Returns the register's full name.
pub fn write_register(
    engine: &Engine,
    pipeline: &PipelineName,
    name: &str,
    index: Option<&str>,
    assignments: &[(Option<String>, String)],
) -> Result<String, ApiError> {
    let kernel = kernel_state(engine, pipeline)?;
    let id = RegisterId(find("register", name, &kernel.interface().registers, |register| &register.name)?);
    let register = &kernel.interface().registers[id.index()];

    let mut changes = Vec::new();
    for (field, text) in assignments {
        let position = match field {
            Some(field) => find("field", field, &register.fields, |field| &field.name)? as usize,
            None if register.fields.len() == 1 => 0,
            None => {
                return Err(invalid(format_args!(
                    "`{}` has several fields, so write FIELD=VALUE",
                    register.name
                )));
            }
        };
        changes.push((position, register.fields[position].parse(text).map_err(invalid)?));
    }

    let cell = parse_index(index, &register.index, register.size)?;
    let cells = cell.map_or(0..register.size, |cell| cell..cell + 1);
    if changes.is_empty() {
        kernel.fill_register(id, cells, &register.initial)?;
    } else {
        kernel.edit_register(id, cells, &changes)?;
    }

    tracing::info!(%pipeline, register = register.name, cell, "wrote a register");
    Ok(register.name.clone())
}
