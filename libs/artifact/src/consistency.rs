//! The rules that an interface keeps, so that whoever reads one can index by its ids.

use crate::Value;
use crate::interface::{Cells, Field, Interface, MatchKind, Table};
use crate::state::{ActionCall, Entry, Match, Target};

pub const MAX_FIELD_BITS: u32 = 1 << 15;
/// The limit for all fields together. It keeps the sizes that are derived from them far from overflow.
const MAX_TOTAL_BITS: u64 = 1 << 26;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{name}` has {fault}")]
pub struct Inconsistency {
    name: String,
    fault: &'static str,
}

type Checked = Result<(), Inconsistency>;

fn require(holds: bool, name: &str, fault: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(Inconsistency { name: name.into(), fault }) }
}

impl Interface {
    /// Checks that every id refers to something, and that every value fits its field.
    pub fn check(&self) -> Checked {
        let mut total_bits = 0;
        for field in self.fields() {
            total_bits += u64::from(field.width);
            let is_in_bounds = field.width <= MAX_FIELD_BITS && total_bits <= MAX_TOTAL_BITS;
            require(is_in_bounds, &field.name, "too many bits")?;
        }

        self.tables.iter().try_for_each(|table| self.check_table(table))?;

        for (name, cells) in self.cells() {
            let has_table = !matches!(cells, Cells::Direct(table) if table.index() >= self.tables.len());
            require(has_table, name, "an unknown table")?;
        }

        self.registers.iter().try_for_each(|register| {
            require(fit(&register.initial, &register.fields), &register.name, "an unfit initial value")
        })
    }

    fn check_table(&self, table: &Table) -> Checked {
        let has_profile = table.profile.is_none_or(|id| id.index() < self.profiles.len());
        require(has_profile, &table.name, "an unknown action profile")?;

        let mut calls = table.default_action.iter().chain(&table.empty_group_action);
        require(calls.all(|call| can_call(table, call)), &table.name, "an unfit default action")?;

        require(table.entries.iter().all(|entry| can_hold(table, entry)), &table.name, "an unfit entry")
    }

    fn cells(&self) -> impl Iterator<Item = (&str, &Cells)> {
        let counters = self.counters.iter().map(|counter| (counter.name.as_str(), &counter.cells));
        counters.chain(self.meters.iter().map(|meter| (meter.name.as_str(), &meter.cells)))
    }

    fn fields(&self) -> impl Iterator<Item = &Field> {
        let keys = self.tables.iter().flat_map(|table| &table.keys).map(|key| &key.field);
        let params = self.tables.iter().flat_map(|table| &table.actions).flat_map(|action| &action.params);
        let indexes = self.cells().filter_map(|(_, cells)| match cells {
            Cells::Indexed { index, .. } => Some(index),
            Cells::Direct(_) => None,
        });
        let registers =
            self.registers.iter().flat_map(|register| register.fields.iter().chain([&register.index]));
        let digests = self.digests.iter().flat_map(|digest| &digest.fields);
        let headers = self.controller_headers.iter().flat_map(|header| &header.fields);

        keys.chain(params).chain(indexes).chain(registers).chain(digests).chain(headers)
    }
}

fn fit(values: &[Value], fields: &[Field]) -> bool {
    values.len() == fields.len() && values.iter().zip(fields).all(|(value, field)| value.fits(field.width))
}

fn can_call(table: &Table, call: &ActionCall) -> bool {
    table.actions.get(call.action.index()).is_some_and(|action| fit(&call.params, &action.params))
}

fn can_hold(table: &Table, entry: &Entry) -> bool {
    let keys_fit = table.keys.iter().zip(&entry.key).all(|(key, wanted)| {
        let width = key.field.width;
        match (key.kind, wanted) {
            (MatchKind::Exact, Match::Exact(value)) => value.fits(width),
            (MatchKind::Lpm, Match::Prefix { value, length }) => value.fits(width) && *length <= width,
            (MatchKind::Ternary | MatchKind::Optional, Match::Masked { value: a, mask: b })
            | (MatchKind::Range, Match::Range { low: a, high: b }) => a.fits(width) && b.fits(width),
            _ => false,
        }
    });

    let target_fits = match &entry.target {
        Target::Action(call) => can_call(table, call),
        Target::Nothing => true,
        Target::Member(_) | Target::Group(_) => false,
    };

    entry.key.len() == table.keys.len() && keys_fit && target_fits
}
