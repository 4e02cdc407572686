//! Action calls, meter rates, and maps of named values.

use p4k_artifact::ActionId;
use p4k_artifact::interface::{ActionScope, Field, Table};
use p4k_artifact::names;
use p4k_artifact::state::{ActionCall, MeterRates};
use p4k_crds::{Rates, Scalar, Scalars};

use super::find;
use super::references::{Fault, Scope};
use crate::Problem;
use crate::spec::within;

/// `usage` is the scope that the action must allow.
pub fn call(
    scope: &mut Scope,
    table: &Table,
    usage: ActionScope,
    name: &str,
    params: &Scalars,
) -> Result<ActionCall, Fault> {
    let (id, action) =
        find("action", "action", name, table.actions.iter().enumerate(), |action| &action.name)?;
    if action.scope != ActionScope::Any && action.scope != usage {
        let only =
            if action.scope == ActionScope::DefaultOnly { "the default action" } else { "an entry's action" };
        return Err(Problem::invalid("action", format!("{} can only be {only}", action.name)).into());
    }
    let given = by_position("params", "parameter", params, action.params.iter())?;
    let mut values = Vec::with_capacity(given.len());
    for (param, given) in action.params.iter().zip(given) {
        let Some((name, text)) = given else {
            let all: Vec<String> =
                action.params.iter().map(|param| format!("{} {}", param.type_text(), param.name)).collect();
            let message = format!("`{}` is missing; {} takes: {}", param.name, action.name, all.join(", "));
            return Err(Problem::invalid("params", message).into());
        };
        values.push(scope.value(format_args!("params.{name}"), param, text)?);
    }
    Ok(ActionCall { action: ActionId(id), params: values })
}

/// For each of `fields`, the name and the value that `given`, written at `path`, has for it.
pub fn by_position<'a, 'f>(
    path: &str,
    what: &'static str,
    given: &'a Scalars,
    fields: impl ExactSizeIterator<Item = &'f Field> + Clone,
) -> Result<Vec<Option<&'a (String, Scalar)>>, Problem> {
    let mut placed = vec![None; fields.len()];
    for pair @ (name, _) in &given.0 {
        let wrong = |message: String| Problem::invalid(format!("{path}.{name:.100}"), message);
        let position = names::find(what, name, fields.clone().map(|field| field.name.as_str()))
            .map_err(|error| wrong(error.to_string()))?;
        if let Some((other, _)) = placed[position].replace(pair) {
            return Err(wrong(format!("`{other}` names the same {what}")));
        }
    }
    Ok(placed)
}

pub fn rates(path: &str, rates: &Rates) -> Result<MeterRates, Problem> {
    let read = |field, number, least| {
        within(field, number, least..=i64::MAX as u64).map_err(|problem| problem.under(path))
    };
    let committed_rate = read("committedRate", rates.committed_rate, 0)?;
    Ok(MeterRates {
        committed_rate,
        committed_burst: read("committedBurst", rates.committed_burst, 0)?,
        peak_rate: read("peakRate", rates.peak_rate.unwrap_or(rates.committed_rate), committed_rate)?,
        peak_burst: read("peakBurst", rates.peak_burst.unwrap_or(rates.committed_burst), 0)?,
    })
}
