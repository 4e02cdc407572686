//! Reads a spec into its type, and checks the fields that all kinds share.

use std::fmt::Display;
use std::ops::RangeInclusive;

use p4k_artifact::names::{NameError, quote};
use p4k_crds::{LabelOperator, LabelSelector, Number, Object};
use serde::de::DeserializeOwned;

use crate::Problem;

pub fn parse<S: DeserializeOwned>(object: &Object) -> Result<S, Problem> {
    let text = object.spec.as_str();
    // Tracking the path allocates for every field, so only a spec that fails pays for it.
    serde_json::from_str(text).or_else(|_| {
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text)).map_err(|error| {
            let path = if error.path().iter().len() == 0 { String::new() } else { error.path().to_string() };
            Problem::invalid(path, explain(error.inner())).under("spec")
        })
    })
}

/// Rewords serde's message for someone who wrote YAML.
fn explain(error: &serde_json::Error) -> String {
    let full = error.to_string();
    let message = full.rsplit_once(" at line ").map_or(full.as_str(), |(message, _)| message);
    for (opening, what) in [("unknown field `", "field"), ("unknown variant `", "value")] {
        if let Some((name, valid)) =
            message.strip_prefix(opening).and_then(|rest| rest.rsplit_once("`, expected "))
        {
            return NameError::unknown(what, name, valid.split('`').skip(1).step_by(2)).to_string();
        }
    }
    let message = message
        .split_once("expected struct ")
        .map_or(message.into(), |(start, _)| format!("{start}expected a map"));
    let is_unquoted = message.ends_with("expected a string")
        && !["map", "sequence", "null"].iter().any(|it| message.contains(it));
    message.replace("sequence", "list") + if is_unquoted { "; quote it" } else { "" }
}

pub fn within<T>(field: &str, number: Number, valid: RangeInclusive<T>) -> Result<T, Problem>
where
    T: TryFrom<i64> + PartialOrd + Display,
{
    T::try_from(number.0).ok().filter(|number| valid.contains(number)).ok_or_else(|| {
        Problem::invalid(
            field,
            format!("{} is out of range; valid: {}..{}", number.0, valid.start(), valid.end()),
        )
    })
}

/// Fails unless exactly one of the named fields is set.
pub fn one_of(fields: &[(&str, bool)]) -> Result<(), Problem> {
    if fields.iter().filter(|(_, set)| *set).count() == 1 {
        return Ok(());
    }
    let names: Vec<&str> = fields.iter().map(|(name, _)| *name).collect();
    Err(Problem::invalid("", format!("set exactly one of: {}", names.join(", "))))
}

pub fn check_selector(field: &str, selector: Option<&LabelSelector>) -> Result<(), Problem> {
    let Some(selector) = selector else { return Ok(()) };
    for (key, value) in &selector.match_labels {
        check_label(key, [value]).map_err(|problem| problem.under(format_args!("{field}.matchLabels")))?;
    }
    for (index, term) in selector.match_expressions.iter().enumerate() {
        let at = |problem: Problem| problem.under(format_args!("{field}.matchExpressions[{index}]"));
        check_label(&term.key, &term.values).map_err(at)?;
        if matches!(term.operator, LabelOperator::In | LabelOperator::NotIn) == term.values.is_empty() {
            return Err(at(Problem::invalid(
                "values",
                "In and NotIn need values, and the other operators take none",
            )));
        }
    }
    Ok(())
}

/// A label that no object can carry, such as `web*`, would silently select nothing.
fn check_label<'a>(key: &'a String, values: impl IntoIterator<Item = &'a String>) -> Result<(), Problem> {
    let legal = |text: &str, extra| {
        text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c) || c == extra)
    };
    let bad_key = Some(key).filter(|key| key.is_empty() || !legal(key, '/'));
    match bad_key.or_else(|| values.into_iter().find(|value| !legal(value, '-'))) {
        Some(text) => Err(Problem::invalid(
            "",
            format!("{} cannot be in a label; valid: letters, digits, - _ .", quote(text)),
        )),
        None => Ok(()),
    }
}
