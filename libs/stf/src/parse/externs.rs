//! Commands about counters, registers, meters and digests.

use p4k_artifact::interface::{Cells, Counter, CounterUnit, Field, FieldKind, Register};
use p4k_artifact::names::quote;
use p4k_artifact::state::MeterRates;
use p4k_artifact::{CounterId, DigestId, MeterId, RegisterId};
use p4k_model::CellIndex;

use super::words::{self, Words};
use super::{Parsed, Reader, find, tables};
use crate::script::{Expectation, Probe, RELATIONS, Step};

pub fn check_counter(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (name, mut inside, after) = words.take_call("a counter's cell, such as `hits(1)`")?;
    let (counter, cell) = read_counter(reader, &name, &mut inside)?;
    inside.finish().and(Words::split(&after)?.finish())?;
    if words.peek().is_none() {
        return Ok(());
    }
    let units: &[&str] = match counter.unit {
        CounterUnit::Packets => &["packets"],
        CounterUnit::Bytes => &["bytes"],
        CounterUnit::PacketsAndBytes => &["packets", "bytes"],
    };
    let (position, unit) = find("unit", &words.take("a unit")?.to_lowercase(), units, |unit| unit)?;
    expect_count(reader, words, format!("{}({cell}) {unit}", counter.name), position as usize)
}

pub fn counter_read(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    read_counter(reader, &words.take("a counter")?, words).map(drop)
}

fn read_counter<'a>(reader: &mut Reader<'a>, name: &str, words: &mut Words) -> Parsed<(&'a Counter, String)> {
    let (id, counter) = find("counter", name, &reader.interface.counters, |counter| &counter.name)?;
    let word = words.take("an index or an entry's label")?;
    let cell = match counter.cells {
        Cells::Indexed { size, .. } => CellIndex::Index(index(&word, size)?),
        Cells::Direct(_) if word == "default" => CellIndex::DefaultAction,
        Cells::Direct(table) => match reader.entries.labelled(&word)? {
            (owner, entry) if *owner == table => CellIndex::Entry(entry.clone()),
            _ => return Err(format!("{} is not an entry of the table that `{name}` counts", quote(&word))),
        },
    };
    reader.step(Step::Read(Probe::Counter(CounterId(id), cell)));
    Ok((counter, word))
}

pub fn check_register(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (name, mut inside, after) = words.take_call("a register's cell, such as `seen(1)`")?;
    let (id, register, index) = register_cell(reader, &name, &mut inside)?;
    inside.finish()?;
    let (position, field) = match register.fields.as_slice() {
        [only] if after.is_empty() => (0, only),
        fields => find("field", after.trim_start_matches('.'), fields, |field| &field.name)?,
    };
    reader.step(Step::Read(Probe::Register(id, index)));
    expect_reading(reader, words, format!("{}({index}){after}", register.name), position as usize, field)
}

pub fn register_read(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, _, index) = register_cell(reader, &words.take("a register")?, words)?;
    reader.step(Step::Read(Probe::Register(id, index)));
    Ok(())
}

pub fn register_write(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, register, index) = register_cell(reader, &words.take("a register")?, words)?;
    let value =
        |field: &Field| field.parse(&words.take("a value for each field")?).map_err(|e| e.to_string());
    reader.step(Step::WriteRegister(id, index, register.fields.iter().map(value).collect::<Parsed<_>>()?));
    Ok(())
}

pub fn register_reset(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, _) = find("register", &words.take("a register")?, &reader.interface.registers, |r| &r.name)?;
    reader.step(Step::ResetRegister(RegisterId(id)));
    Ok(())
}

fn register_cell<'a>(
    reader: &Reader<'a>,
    name: &str,
    words: &mut Words,
) -> Parsed<(RegisterId, &'a Register, u32)> {
    let (id, register) = find("register", name, &reader.interface.registers, |register| &register.name)?;
    Ok((RegisterId(id), register, index(&words.take("an index")?, register.size)?))
}

pub fn meter_set_rates(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, size) = indexed_meter(reader, words)?;
    let index = index(&words.take("an index")?, size)?;
    reader.state.meters.entry(id).or_default().cells.insert(index, rates(words)?);
    reader.note_change();
    Ok(())
}

pub fn meter_array_set_rates(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, _) = indexed_meter(reader, words)?;
    let settings = reader.state.meters.entry(id).or_default();
    settings.all = Some(rates(words)?);
    settings.cells.clear();
    reader.note_change();
    Ok(())
}

/// In bmv2 this only prints the rates.
pub fn meter_get_rates(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (_, size) = indexed_meter(reader, words)?;
    index(&words.take("an index")?, size).map(drop)
}

fn indexed_meter(reader: &Reader, words: &mut Words) -> Parsed<(MeterId, u32)> {
    let (id, meter) = find("meter", &words.take("a meter")?, &reader.interface.meters, |meter| &meter.name)?;
    match meter.cells {
        Cells::Indexed { size, .. } => Ok((MeterId(id), size)),
        Cells::Direct(_) => {
            Err(format!("`{}` is direct; end an `add` with `meter RATE:BURST RATE:BURST`", meter.name))
        }
    }
}

/// Reads the committed and the peak `RATE:BURST`. As in bmv2, a rate is per microsecond.
pub fn rates(words: &mut Words) -> Parsed<MeterRates> {
    let mut pair = || {
        let (rate, burst) = words.take_pair().ok_or("expected the committed and the peak `RATE:BURST`")?;
        let per_second =
            rate.parse::<f64>().ok().map(|rate| rate * 1e6).filter(|rate| (0.0..1e19).contains(rate));
        let per_second = per_second.ok_or_else(|| format!("{} is not a rate", quote(&rate)))?;
        if per_second > 0.0 && per_second.round() == 0.0 {
            return Err(format!("{} is below the least rate, 0.000001 per microsecond", quote(&rate)));
        }
        Ok((per_second.round() as u64, words::number(&burst, "a burst size")?))
    };
    let ((committed_rate, committed_burst), (peak_rate, peak_burst)) = (pair()?, pair()?);
    if peak_rate < committed_rate {
        return Err("the peak rate, which comes second, is below the committed rate".into());
    }
    Ok(MeterRates { committed_rate, committed_burst, peak_rate, peak_burst })
}

pub fn expect_digest(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, digest) =
        find("digest", &words.take("a digest")?, &reader.interface.digests, |digest| &digest.name)?;
    let fields = match (digest.fields.as_slice(), words.peek()) {
        ([only], Some(_)) if only.name.is_empty() => {
            vec![Some(only.parse(&words.take("a value")?).map_err(|error| error.to_string())?)]
        }
        (fields, _) => tables::named_values("field", fields, words)?,
    };
    reader.expect(Expectation::Digest { id: DigestId(id), name: digest.name.clone(), fields });
    Ok(())
}

fn index(word: &str, size: u32) -> Parsed<u32> {
    let index = words::number(word, "an index")?;
    if index < size { Ok(index) } else { Err(format!("index {index} is out of range; the size is {size}")) }
}

/// Reads a comparison, such as `>= 2`, of the count at `position` of what this line reads.
pub fn expect_count(reader: &mut Reader, words: &mut Words, what: String, position: usize) -> Parsed<()> {
    let count = Field { name: String::new(), width: 64, kind: FieldKind::Unsigned, type_name: None };
    expect_reading(reader, words, what, position, &count)
}

fn expect_reading(
    reader: &mut Reader,
    words: &mut Words,
    what: String,
    position: usize,
    field: &Field,
) -> Parsed<()> {
    let text = words.rest().concat();
    let (relation, value) = (RELATIONS.iter())
        .find_map(|relation| Some((*relation, text.strip_prefix(relation.symbol)?)))
        .ok_or("expected ==, !=, <, <=, > or >=, and a value")?;
    let value = field.parse(value).map_err(|error| error.to_string())?;
    let sign_bit = field.width.checked_sub(1).filter(|_| field.kind == FieldKind::Signed);
    reader.expect(Expectation::Reading { what, position, relation, value, sign_bit });
    Ok(())
}
