//! `Meter` and `Register`.

use std::collections::BTreeMap;

use p4k_artifact::interface::{Cells, Field, Register};
use p4k_artifact::state::CellSettings;
use p4k_artifact::{MeterId, RegisterId, Value};
use p4k_crds::{MeterSpec, RegisterSpec, Scalar, Scalars};

use super::action;
use super::content::Content;
use super::lookup::{NamedValue, find, in_field_order};
use super::loops::Repeatable;
use super::references::{ItemError, Scope, has_reference};
use super::resolver::Resolver;
use crate::Problem;
use crate::spec::one_of;

/// One element of `spec.cells`, with the fields that meters and registers share taken out.
struct GivenCell<'a, C> {
    index: &'a Scalar,
    spec: &'a C,
}

impl Resolver<'_, '_> {
    pub(super) fn meter(&mut self, spec: &MeterSpec) -> Result<Content, Problem> {
        let meters = self.interface.meters.iter().enumerate();
        let (id, meter) = find("spec.meter", "meter", &spec.meter, meters, |meter| &meter.name)?;
        let Cells::Indexed { size, index } = &meter.cells else {
            let message =
                format!("{} is a direct meter; set `meter` on the entries of its table", meter.name);
            return Err(Problem::invalid("spec.meter", message));
        };
        self.select_node(spec.node_selector.as_ref())?;

        let all = spec.default.as_ref().map(|rates| action::rates("spec.default", rates)).transpose()?;

        let given = spec.cells.iter().map(|spec| GivenCell { index: &spec.index, spec });
        let cells = self.cells(index, *size, given, |_, cell| Ok(action::rates("rates", &cell.rates)?))?;

        Ok(Content::Meter(MeterId(id), CellSettings { all, cells }))
    }

    pub(super) fn register(&mut self, spec: &RegisterSpec) -> Result<Content, Problem> {
        let registers = self.interface.registers.iter().enumerate();
        let (id, register) =
            find("spec.register", "register", &spec.register, registers, |register| &register.name)?;
        self.select_node(spec.node_selector.as_ref())?;

        let all = match &spec.default {
            Some(given) => self.resolve_once("spec.default", |scope| {
                register_values(scope, register, given.value.as_ref(), &given.fields)
            })?,
            None => None,
        };

        let given = spec.cells.iter().map(|spec| GivenCell { index: &spec.index, spec });
        let cells = self.cells(&register.index, register.size, given, |scope, cell| {
            register_values(scope, register, cell.value.as_ref(), &cell.fields)
        })?;

        Ok(Content::Register(RegisterId(id), CellSettings { all, cells }))
    }

    /// Of settings that share an index the first stays. That is a mistake only if both indexes are literal.
    fn cells<'c, C: Repeatable + 'c, T>(
        &mut self,
        index_field: &Field,
        size: u32,
        given: impl Iterator<Item = GivenCell<'c, C>>,
        setting: impl Fn(&mut Scope, &C) -> Result<T, ItemError>,
    ) -> Result<BTreeMap<u32, T>, Problem> {
        let mut settings = BTreeMap::new();
        let mut literal_indexes = BTreeMap::new();

        for (position, cell) in given.enumerate() {
            let path = format!("spec.cells[{position}]");
            let expanded = self.expand(&path, cell.spec.loops(), |scope| {
                let index = cell_index(scope, index_field, size, cell.index)?;
                Ok((index, setting(scope, cell.spec)?))
            })?;

            let is_literal = cell.spec.loops().is_empty() && !has_reference(cell.index);
            for (index, setting) in expanded {
                if is_literal && let Some(first) = literal_indexes.insert(index, position) {
                    let message = format!("cells[{first}] has the same index");
                    return Err(Problem::invalid("index", message).under(path));
                }
                settings.entry(index).or_insert(setting);
            }
        }
        Ok(settings)
    }
}

fn cell_index(scope: &mut Scope, field: &Field, size: u32, text: &Scalar) -> Result<u32, ItemError> {
    let value = scope.parse_value("index", field, text)?;

    let Some(index) = value.to_u64().filter(|index| *index < size.into()) else {
        let message = format!("{} is out of range; valid: 0..{}", value.0, size.saturating_sub(1));
        return Err(Problem::invalid("index", message).into());
    };
    Ok(index as u32)
}

/// A value for each of the register's fields, from either `value` or `fields`.
fn register_values(
    scope: &mut Scope,
    register: &Register,
    value: Option<&Scalar>,
    fields: &Scalars,
) -> Result<Vec<Value>, ItemError> {
    one_of(&[("value", value.is_some()), ("fields", !fields.is_empty())])?;

    match (value, register.fields.as_slice()) {
        (Some(value), [field]) => Ok(vec![scope.parse_value("value", field, value)?]),
        (Some(_), all) => {
            let names: Vec<&str> = all.iter().map(|field| field.name.as_str()).collect();
            let message = format!("use `fields` with the register's: {}", names.join(", "));
            Err(Problem::invalid("value", message).into())
        }
        (None, [only]) if only.name.is_empty() => {
            Err(Problem::invalid("fields", "the register has none; use `value`").into())
        }
        (None, all) => {
            let given = in_field_order("fields", "field", fields, all.iter())?;

            let mut values = Vec::with_capacity(all.len());
            for ((field, initial), given) in all.iter().zip(&register.initial).zip(given) {
                values.push(match given {
                    Some(NamedValue { name, text }) => {
                        scope.parse_value(format_args!("fields.{name}"), field, text)?
                    }
                    None => initial.clone(),
                });
            }
            Ok(values)
        }
    }
}
