//! Reads a spec into its type, and checks the fields that all kinds share.

use std::fmt::Display;
use std::ops::RangeInclusive;

use p4k_artifact::names::{NameError, quote};
use p4k_crds::{LabelOperator, LabelSelector, Number, Object};
use serde::de::DeserializeOwned;

use crate::Problem;

pub fn parse<S: DeserializeOwned>(object: &Object) -> Result<S, Problem> {
    let text = object.spec.as_str();
    if let Ok(spec) = serde_json::from_str(text) {
        return Ok(spec);
    }

    // Tracking the path allocates for every field, so only a spec that has failed is parsed this way.
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text)).map_err(|error| {
        let is_at_root = error.path().iter().len() == 0;
        let path = if is_at_root { String::new() } else { error.path().to_string() };
        Problem::invalid(path, explain(error.inner())).under("spec")
    })
}

/// Rewords serde's message for someone who wrote YAML.
fn explain(error: &serde_json::Error) -> String {
    // The line and column are those of the compact JSON, which the user has never seen.
    let full = error.to_string();
    let message = full.rsplit_once(" at line ").map_or(full.as_str(), |(message, _)| message);

    // serde writes: unknown field `prot`, expected one of `source`, `ports`
    for (opening, what) in [("unknown field `", "field"), ("unknown variant `", "value")] {
        if let Some(rest) = message.strip_prefix(opening)
            && let Some((name, expected)) = rest.rsplit_once("`, expected ")
        {
            let valid_names = expected.split('`').skip(1).step_by(2);
            return NameError::unknown(what, name, valid_names).to_string();
        }
    }

    let message = match message.split_once("expected struct ") {
        Some((start, _)) => format!("{start}expected a map"),
        None => message.into(),
    };
    let needs_quotes = message.ends_with("expected a string")
        && !["map", "sequence", "null"].iter().any(|found| message.contains(found));

    message.replace("sequence", "list") + if needs_quotes { "; quote it" } else { "" }
}

/// Converts `number`, or fails if it is outside `valid`.
pub fn within<T>(field: &str, number: Number, valid: RangeInclusive<T>) -> Result<T, Problem>
where
    T: TryFrom<i64> + PartialOrd + Display,
{
    T::try_from(number.0).ok().filter(|number| valid.contains(number)).ok_or_else(|| {
        let message = format!("{} is out of range; valid: {}..{}", number.0, valid.start(), valid.end());
        Problem::invalid(field, message)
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
        let in_term = |problem: Problem| problem.under(format_args!("{field}.matchExpressions[{index}]"));
        check_label(&term.key, &term.values).map_err(in_term)?;

        let needs_values = matches!(term.operator, LabelOperator::In | LabelOperator::NotIn);
        let has_values = !term.values.is_empty();
        if needs_values != has_values {
            let message = "In and NotIn need values, and the other operators take none";
            return Err(in_term(Problem::invalid("values", message)));
        }
    }
    Ok(())
}

/// A label that no object can carry, such as `web*`, would silently select nothing.
fn check_label<'a>(key: &str, values: impl IntoIterator<Item = &'a String>) -> Result<(), Problem> {
    let is_legal = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let invalid = |text: &str| {
        let message = format!("{} cannot be in a label; valid: letters, digits, - _ .", quote(text));
        Err(Problem::invalid("", message))
    };

    if key.is_empty() || !key.chars().all(|c| is_legal(c) || c == '/') {
        return invalid(key);
    }
    match values.into_iter().find(|value| !value.chars().all(is_legal)) {
        Some(value) => invalid(value),
        None => Ok(()),
    }
}
