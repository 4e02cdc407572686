//! `p4k table add`, `modify` and `delete`, which go where a P4Runtime controller's writes go.

use p4k_artifact::interface::{Field, Table, TableRole};
use p4k_artifact::state::{ActionCall, Match};
use p4k_artifact::{ActionId, TableId};
use p4k_inspect::{EntryChange, EntryEdit};
use p4k_p4runtime::{Edit, EntryName, Pipeline};
use p4k_plan::PipelineName;

use super::error::{ApiError, invalid};
use super::read::{find, kernel_state};
use crate::engine::Engine;

/// Returns the table's full name.
pub fn edit_entry(engine: &mut Engine, name: &PipelineName, edit: &EntryEdit) -> Result<String, ApiError> {
    kernel_state(engine, name)?;
    let Some(device) = engine.devices().find(|device| device.name == *name) else {
        return Err(invalid(format_args!(
            "only resources may write to {name}; `p4runtime.enabled` lets controllers and this command do so too"
        )));
    };

    let mut outcome = Err(ApiError::NotRunning(name.clone()));
    engine.with_device(&device, |pipeline| outcome = write(pipeline, edit));
    outcome.inspect(|table| tracing::info!(pipeline = %name, table, "edited a table"))
}

fn write(pipeline: &mut dyn Pipeline, edit: &EntryEdit) -> Result<String, ApiError> {
    let tables = &pipeline.store().interface().tables;
    let id = TableId(find("table", &edit.table, tables, |table| &table.name)?);
    let table = &tables[id.index()];
    if matches!(table.role, TableRole::ValueSet | TableRole::Map) {
        return Err(invalid(format_args!("`{}` is not a table", table.name)));
    }

    let entry = match edit.is_default {
        true => EntryName::Default,
        false => EntryName::Keyed { key: key(table, &edit.matches)?, priority: edit.priority.unwrap_or(0) },
    };
    let change = match &edit.change {
        EntryChange::Add { action, params } => Edit::Add(call(table, action, params)?),
        EntryChange::Modify { action, params } => Edit::Modify(call(table, action, params)?),
        EntryChange::Delete => Edit::Delete,
    };

    let name = table.name.clone();
    p4k_p4runtime::edit_entry(pipeline, id, &entry, &change).map_err(|status| invalid(status.message()))?;
    Ok(name)
}

fn key(table: &Table, given: &[(String, String)]) -> Result<Vec<Match>, ApiError> {
    let texts = in_order("key", given, &table.keys, |key| &key.field.name)?;

    let mut matches = Vec::new();
    for (key, text) in table.keys.iter().zip(texts) {
        matches.push(match text {
            Some(text) => key.parse(text).map_err(|error| in_field(&key.field, error))?,
            None => key.wildcard().ok_or_else(|| in_field(&key.field, "an exact key needs a value"))?,
        });
    }
    Ok(matches)
}

fn call(table: &Table, action: &str, given: &[(String, String)]) -> Result<ActionCall, ApiError> {
    let id = ActionId(find("action", action, &table.actions, |action| &action.name)?);
    let fields = &table.actions[id.index()].params;
    let texts = in_order("parameter", given, fields, |field| &field.name)?;

    let mut params = Vec::new();
    for (field, text) in fields.iter().zip(texts) {
        let text = text.ok_or_else(|| in_field(field, "the parameter needs a value"))?;
        params.push(field.parse(text).map_err(|error| in_field(field, error))?);
    }
    Ok(ActionCall { action: id, params })
}

/// Puts named values into the order of `all`.
fn in_order<'a, T>(
    what: &'static str,
    given: &'a [(String, String)],
    all: &[T],
    name_of: fn(&T) -> &String,
) -> Result<Vec<Option<&'a str>>, ApiError> {
    let mut ordered = vec![None; all.len()];
    for (name, text) in given {
        if ordered[find(what, name, all, name_of)? as usize].replace(text.as_str()).is_some() {
            return Err(invalid(format_args!("the {what} `{name}` is given twice")));
        }
    }
    Ok(ordered)
}

fn in_field(field: &Field, problem: impl std::fmt::Display) -> ApiError {
    invalid(format_args!("{}: {problem}", field.name))
}
