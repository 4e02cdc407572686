//! The commands that write meters, registers, counters and value sets.

use p4k_artifact::interface::{Cells, Meter, Register};
use p4k_artifact::names::quote;
use p4k_artifact::state::{CellSettings, MeterRates};
use p4k_artifact::{Interface, MeterId, RegisterId, TableId, Value};

use super::words::Words;
use super::{Played, tables};
use crate::Finding;
use crate::bmv2::config::Config;
use crate::bmv2::values;

/// The index of a direct meter is an entry's handle.
pub fn set_rates(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, meter) = meter(interface, words)?;
    if let Cells::Direct(table) = meter.cells {
        let entry = tables::entry(config, table, words)?;
        entry.meter = Some(rates(words)?);
        return Ok(());
    }

    let index = words.number("an index")?;
    let rates = rates(words)?;
    config.meters.entry(id).or_default().cells.insert(index, words.lined(rates));
    Ok(())
}

pub fn set_all_rates(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, meter) = meter(interface, words)?;
    let rates = rates(words)?;

    if let Cells::Direct(table) = meter.cells {
        let entries = config.tables.get_mut(&table).into_iter().flat_map(|table| table.entries.items_mut());
        entries.for_each(|entry| entry.item.meter = Some(rates));
    } else {
        config.meters.insert(id, CellSettings { all: Some(words.lined(rates)), ..CellSettings::default() });
    }
    Ok(())
}

pub fn write_register(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, register) = register(interface, words)?;
    let [field] = &register.fields[..] else {
        return Err(words.says(format_args!("{} has several fields; use a Register resource", register.name)));
    };

    let index = words.number("an index")?;
    let value = words.value(field)?;
    config.registers.entry(id).or_default().insert(index, words.lined(value));
    Ok(())
}

pub fn reset_register(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    config.registers.remove(&register(interface, words)?.0);
    Ok(())
}

/// Counters start at zero, so this only checks the name.
pub fn reset_counter(_: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let find = |name: &str| values::find("counter", name, &interface.counters, |counter| &counter.name);
    words.named("a counter", find).map(drop)
}

pub fn add_to_set(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, member) = set_member(interface, words)?;
    config.value_sets.entry(id).or_default().insert(member, words.lined(()).line);
    Ok(())
}

pub fn remove_from_set(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, member) = set_member(interface, words)?;
    config.value_sets.entry(id).or_default().remove(&member);
    Ok(())
}

pub fn clear_set(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, _) = words.named("a value set", |name| values::find_value_set(interface, name))?;
    config.value_sets.remove(&id);
    Ok(())
}

/// A member is written as one number, with the set's first field in its highest bits.
fn set_member(interface: &Interface, words: &mut Words) -> Result<(TableId, Vec<Value>), Finding> {
    let (id, set) = words.named("a value set", |name| values::find_value_set(interface, name))?;
    let mut below: u32 = set.keys.iter().map(|key| key.field.width).sum();
    let whole = words.value(&values::unsigned(below))?;

    let mut fields = Vec::new();
    for key in &set.keys {
        below -= key.field.width;
        fields.push(Value((&whole.0 >> below) & Value::ones(key.field.width).0));
    }
    Ok((id, fields))
}

fn meter<'a>(interface: &'a Interface, words: &mut Words) -> Result<(MeterId, &'a Meter), Finding> {
    let find = |name: &str| values::find("meter", name, &interface.meters, |meter| &meter.name);
    words.named("a meter", find).map(|(id, meter)| (MeterId(id), meter))
}

fn register<'a>(interface: &'a Interface, words: &mut Words) -> Result<(RegisterId, &'a Register), Finding> {
    let find = |name: &str| values::find("register", name, &interface.registers, |register| &register.name);
    words.named("a register", find).map(|(id, register)| (RegisterId(id), register))
}

fn rates(words: &mut Words) -> Result<MeterRates, Finding> {
    let (committed_rate, committed_burst) = rate_and_burst(words)?;
    let (peak_rate, peak_burst) = rate_and_burst(words)?;
    Ok(MeterRates { committed_rate, committed_burst, peak_rate, peak_burst })
}

/// The command gives a rate per microsecond, and this returns it per second.
fn rate_and_burst(words: &mut Words) -> Result<(u64, u64), Finding> {
    let word = words.take("a committed and a peak RATE:BURST")?;
    let malformed = || words.says(format_args!("{} is not RATE:BURST, such as 0.001:100", quote(word)));
    let (rate, burst) = word.split_once(':').ok_or_else(malformed)?;

    let per_second = rate.parse::<f64>().map_err(|_| malformed())? * 1e6;
    if per_second != 0.0 && !(0.5..1e18).contains(&per_second) {
        return Err(words.says(format_args!("the rate {} is not from 0.000001 to 1e12", quote(rate))));
    }
    Ok((per_second.round() as u64, words.parse_number("a burst size", burst)?.into()))
}
