//! The two writes that are no part of a desired state: resetting a counter, and setting a register.

use p4k_artifact::interface::Cells;
use p4k_artifact::{CounterId, RegisterId};
use p4k_datapath::state::Count;
use p4k_plan::PipelineName;

use super::read::{cell, find, kernel};
use super::{Refusal, invalid};
use crate::engine::Engine;

/// Returns the counter's full name.
pub fn reset_counter(
    engine: &Engine,
    pipeline: &PipelineName,
    name: &str,
    index: Option<&str>,
) -> Result<String, Refusal> {
    let kernel = kernel(engine, pipeline)?;
    let id = CounterId(find("counter", name, &kernel.interface().counters, |it| &it.name)?);
    let counter = &kernel.interface().counters[id.index()];
    let cell = match &counter.cells {
        Cells::Indexed { size, index: field } => cell(index, field, *size)?,
        Cells::Direct(_) if index.is_some() => {
            return Err(invalid("a direct counter has no index, and is reset as a whole"));
        }
        Cells::Direct(_) => None,
    };
    cell.map_or_else(|| kernel.reset_counter(id), |cell| kernel.write_counter(id, cell, Count::default()))?;
    tracing::info!(%pipeline, counter = counter.name, cell, "reset a counter");
    Ok(counter.name.clone())
}

/// Fields that are not given keep their values, unless none is. Returns the register's full name.
pub fn write_register(
    engine: &Engine,
    pipeline: &PipelineName,
    name: &str,
    index: Option<&str>,
    given: &[(Option<String>, String)],
) -> Result<String, Refusal> {
    let kernel = kernel(engine, pipeline)?;
    let id = RegisterId(find("register", name, &kernel.interface().registers, |it| &it.name)?);
    let register = &kernel.interface().registers[id.index()];
    let mut changes = Vec::new();
    for (field, text) in given {
        let at = match field {
            Some(field) => find("field", field, &register.fields, |it| &it.name)? as usize,
            None if register.fields.len() == 1 => 0,
            None => {
                return Err(invalid(format_args!(
                    "`{}` has several fields, so write FIELD=VALUE",
                    register.name
                )));
            }
        };
        changes.push((at, register.fields[at].parse(text).map_err(invalid)?));
    }
    let cell = cell(index, &register.index, register.size)?;
    let cells = cell.map_or(0..register.size, |cell| cell..cell + 1);
    if changes.is_empty() {
        kernel.fill_register(id, cells, &register.initial)?;
    } else {
        kernel.edit_register(id, cells, &changes)?;
    }
    tracing::info!(%pipeline, register = register.name, cell, "wrote a register");
    Ok(register.name.clone())
}
