//! `Meter` and `Register`.

use std::collections::BTreeMap;

use p4k_artifact::interface::{Cells, Field, Register};
use p4k_artifact::state::CellSettings;
use p4k_artifact::{MeterId, RegisterId, Value};
use p4k_crds::{ForEachPod, MeterSpec, RegisterSpec, Scalar, Scalars};

use super::references::{Fault, Scope};
use super::{Content, Resolver, action, find};
use crate::Problem;
use crate::spec::one_of;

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
        let cells = spec.cells.iter().map(|cell| (&cell.index, cell.for_each_pod.as_ref(), cell));
        let cells = self.cells(index, *size, cells, |_, cell| Ok(action::rates("rates", &cell.rates)?))?;
        Ok(Content::Meter(MeterId(id), CellSettings { all, cells }))
    }

    pub(super) fn register(&mut self, spec: &RegisterSpec) -> Result<Content, Problem> {
        let registers = self.interface.registers.iter().enumerate();
        let (id, register) =
            find("spec.register", "register", &spec.register, registers, |register| &register.name)?;
        self.select_node(spec.node_selector.as_ref())?;
        let mut all = None;
        if let Some(given) = &spec.default {
            all = self
                .expand("spec.default", None, |scope| values(scope, register, &given.value, &given.fields))?
                .pop();
        }
        let cells = spec.cells.iter().map(|cell| (&cell.index, cell.for_each_pod.as_ref(), cell));
        let cells = self.cells(&register.index, register.size, cells, |scope, cell| {
            values(scope, register, &cell.value, &cell.fields)
        })?;
        Ok(Content::Register(RegisterId(id), CellSettings { all, cells }))
    }

    fn cells<'c, C: 'c, T>(
        &mut self,
        field: &Field,
        size: u32,
        cells: impl Iterator<Item = (&'c Scalar, Option<&'c ForEachPod>, &'c C)>,
        setting: impl Fn(&mut Scope, &C) -> Result<T, Fault>,
    ) -> Result<BTreeMap<u32, T>, Problem> {
        let (mut settings, mut fixed) = (BTreeMap::new(), BTreeMap::new());
        for (position, (text, each, cell)) in cells.enumerate() {
            let path = format!("spec.cells[{position}]");
            let expanded = self.expand(&path, each, |scope| {
                let index = scope.value("index", field, text)?;
                let Some(index) = index.to_u64().filter(|index| *index < size.into()) else {
                    let message =
                        format!("{} is out of range; valid: 0..{}", index.0, size.saturating_sub(1));
                    return Err(Problem::invalid("index", message).into());
                };
                Ok((index as u32, setting(scope, cell)?))
            })?;
            for (index, setting) in expanded {
                if each.is_none()
                    && !text.0.contains("$(")
                    && let Some(first) = fixed.insert(index, position)
                {
                    return Err(
                        Problem::invalid("index", format!("cells[{first}] has the same index")).under(path)
                    );
                }
                settings.entry(index).or_insert(setting);
            }
        }
        Ok(settings)
    }
}

fn values(
    scope: &mut Scope,
    register: &Register,
    value: &Option<Scalar>,
    fields: &Scalars,
) -> Result<Vec<Value>, Fault> {
    one_of(&[("value", value.is_some()), ("fields", !fields.is_empty())])?;
    match (value, register.fields.as_slice()) {
        (Some(value), [field]) => Ok(vec![scope.value("value", field, value)?]),
        (Some(_), all) => {
            let names: Vec<&str> = all.iter().map(|field| field.name.as_str()).collect();
            Err(Problem::invalid("value", format!("use `fields` with the register's: {}", names.join(", ")))
                .into())
        }
        (None, [only]) if only.name.is_empty() => {
            Err(Problem::invalid("fields", "the register has none; use `value`").into())
        }
        (None, all) => {
            let given = action::by_position("fields", "field", fields, all.iter())?;
            let value = |((field, initial), given): ((_, &Value), Option<&(String, Scalar)>)| match given {
                Some((name, text)) => scope.value(format_args!("fields.{name}"), field, text),
                None => Ok(initial.clone()),
            };
            all.iter().zip(&register.initial).zip(given).map(value).collect()
        }
    }
}
