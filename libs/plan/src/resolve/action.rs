//! Action calls and meter rates.

use p4k_artifact::ActionId;
use p4k_artifact::interface::{Action, ActionScope, Field, Table};
use p4k_artifact::state::{ActionCall, MeterRates};
use p4k_crds::{Rates, Scalars};

use super::lookup::{NamedValue, find, in_field_order};
use super::references::{ItemError, Scope};
use crate::Problem;
use crate::spec::within;

/// `usage` says whether the call is for an entry or for the default action.
pub fn call(
    scope: &mut Scope,
    table: &Table,
    usage: ActionScope,
    name: &str,
    params: &Scalars,
) -> Result<ActionCall, ItemError> {
    let (id, action) =
        find("action", "action", name, table.actions.iter().enumerate(), |action| &action.name)?;
    if action.scope != ActionScope::Any && action.scope != usage {
        let only =
            if action.scope == ActionScope::DefaultOnly { "the default action" } else { "an entry's action" };
        return Err(Problem::invalid("action", format!("{} can only be {only}", action.name)).into());
    }

    let given = in_field_order("params", "parameter", params, action.params.iter())?;
    let mut values = Vec::with_capacity(given.len());
    for (param, given) in action.params.iter().zip(given) {
        let NamedValue { name, text } = given.ok_or_else(|| missing_parameter(action, param))?;
        values.push(scope.parse_value(format_args!("params.{name}"), param, text)?);
    }

    Ok(ActionCall { action: ActionId(id), params: values })
}

fn missing_parameter(action: &Action, missing: &Field) -> Problem {
    let all: Vec<String> =
        action.params.iter().map(|param| format!("{} {}", param.type_text(), param.name)).collect();

    let message = format!("`{}` is missing; {} takes: {}", missing.name, action.name, all.join(", "));
    Problem::invalid("params", message)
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
