//! Entries, actions and rates in the words of the resources.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;

use p4k_artifact::interface::{Field, Table};
use p4k_artifact::state::{ActionCall, Entry, MeterRates, Target};
use p4k_artifact::{Value, names};
use serde::Serialize;

use super::output::Pairs;

/// An entry, or a table's default action.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct EntryText {
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub default: bool,
    /// Without the keys that match anything.
    #[serde(rename = "match", skip_serializing_if = "Pairs::is_empty")]
    pub key: Pairs,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u32>,
    #[serde(flatten)]
    pub call: CallText,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct CallText {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<String>,
    #[serde(skip_serializing_if = "Pairs::is_empty")]
    pub params: Pairs,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Rates {
    pub committed_rate: u64,
    pub committed_burst: u64,
    pub peak_rate: u64,
    pub peak_burst: u64,
}

impl EntryText {
    pub fn of(table: &Table, entry: &Entry) -> Self {
        let keys = table
            .keys
            .iter()
            .zip(&entry.key)
            .filter(|(key, matched)| key.wildcard().as_ref() != Some(matched));
        let key = Pairs(keys.map(|(key, matched)| (key.field.name.clone(), key.print(matched))).collect());

        let call = match &entry.target {
            Target::Action(call) => CallText::of(table, call),
            Target::Member(id) => CallText { member: Some(id.0), ..CallText::default() },
            Target::Group(id) => CallText { group: Some(id.0), ..CallText::default() },
            Target::Nothing => CallText::default(),
        };

        let has_priority = table.uses_priorities() && entry.target != Target::Nothing;
        Self { default: false, key, priority: has_priority.then_some(entry.priority), call }
    }

    pub fn default_of(table: &Table, call: Option<&ActionCall>) -> Self {
        Self {
            default: true,
            call: call.map(|call| CallText::of(table, call)).unwrap_or_default(),
            ..Self::default()
        }
    }

    pub fn key_text(&self) -> String {
        match self.default {
            true => "(default)".into(),
            false if self.key.is_empty() => "_".into(),
            false => self.key.joined(" "),
        }
    }
}

impl CallText {
    pub fn of(table: &Table, call: &ActionCall) -> Self {
        let Some(action) = table.actions.get(call.action.index()) else { return Self::default() };
        let name = names::shortest(&action.name, table.actions.iter().map(|it| it.name.as_str()));
        Self { action: Some(name.into()), params: fields(&action.params, &call.params), ..Self::default() }
    }
}

impl fmt::Display for CallText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.action, self.member, self.group) {
            (Some(action), ..) => write!(f, "{action}({})", self.params.joined(", ")),
            (_, Some(member), _) => write!(f, "member {member}"),
            (.., Some(group)) => write!(f, "group {group}"),
            _ => Ok(()),
        }
    }
}

impl From<MeterRates> for Rates {
    fn from(MeterRates { committed_rate, committed_burst, peak_rate, peak_burst }: MeterRates) -> Self {
        Self { committed_rate, committed_burst, peak_rate, peak_burst }
    }
}

impl fmt::Display for Rates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "cir={} cbs={} pir={} pbs={}",
            self.committed_rate, self.committed_burst, self.peak_rate, self.peak_burst
        )
    }
}

pub fn fields<'a>(fields: impl IntoIterator<Item = &'a Field>, values: &[Value]) -> Pairs {
    Pairs(
        fields
            .into_iter()
            .zip(values)
            .map(|(field, value)| (field.name.clone(), field.print(value)))
            .collect(),
    )
}

/// Folds each row into the first that has the same key.
pub fn merge<R, K: Hash + Eq>(
    rows: impl IntoIterator<Item = R>,
    key: impl Fn(&R) -> K,
    fold: impl Fn(&mut R, R),
) -> Vec<R> {
    let mut merged = Vec::new();
    let mut indexes = HashMap::new();

    for row in rows {
        let index = *indexes.entry(key(&row)).or_insert(merged.len());
        match merged.get_mut(index) {
            Some(first) => fold(first, row),
            None => merged.push(row),
        }
    }
    merged
}
