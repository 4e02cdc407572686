//! Commands about counters, registers, meters and digests.

use p4k_artifact::interface::{Cells, Counter, CounterUnit, Field, FieldKind, Register};
use p4k_artifact::state::MeterRates;
use p4k_artifact::{CounterId, DigestId, MeterId, RegisterId};
use p4k_model::CellIndex;

use super::error::{ParseError, ParseResult};
use super::words::{self, Call, Words};
use super::{Parser, find, tables};
use crate::script::{Expectation, Probe, RELATIONS, Step};

pub fn check_counter(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let Call { name, mut arguments, suffix } = words.take_call("a counter's cell, such as `hits(1)`")?;
    let (counter, cell) = read_counter(parser, &name, &mut arguments)?;
    arguments.finish().and(Words::split(&suffix)?.finish())?;
    if words.peek().is_none() {
        return Ok(());
    }

    let units: &[&str] = match counter.unit {
        CounterUnit::Packets => &["packets"],
        CounterUnit::Bytes => &["bytes"],
        CounterUnit::PacketsAndBytes => &["packets", "bytes"],
    };
    let (position, unit) = find("unit", &words.take("a unit")?.to_lowercase(), units, |unit| unit)?;
    expect_count(parser, words, format!("{}({cell}) {unit}", counter.name), position as usize)
}

pub fn counter_read(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    read_counter(parser, &words.take("a counter")?, words).map(drop)
}

fn read_counter<'a>(
    parser: &mut Parser<'a>,
    name: &str,
    words: &mut Words,
) -> ParseResult<(&'a Counter, String)> {
    let (id, counter) = find("counter", name, &parser.interface.counters, |counter| &counter.name)?;
    let word = words.take("an index or an entry's label")?;
    let cell = match counter.cells {
        Cells::Indexed { size, .. } => CellIndex::Index(index(&word, size)?),
        Cells::Direct(_) if word == "default" => CellIndex::DefaultAction,
        Cells::Direct(table) => match parser.entries.labelled(&word)? {
            (owner, entry) if *owner == table => CellIndex::Entry(entry.clone()),
            _ => return Err(ParseError::EntryOfAnotherTable { label: word, counter: name.into() }),
        },
    };

    parser.step(Step::Read(Probe::Counter(CounterId(id), cell)));
    Ok((counter, word))
}

pub fn check_register(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let Call { name, mut arguments, suffix } = words.take_call("a register's cell, such as `seen(1)`")?;
    let RegisterCell { id, register, index } = register_cell(parser, &name, &mut arguments)?;
    arguments.finish()?;
    let (position, field) = match register.fields.as_slice() {
        [only] if suffix.is_empty() => (0, only),
        fields => find("field", suffix.trim_start_matches('.'), fields, |field| &field.name)?,
    };

    parser.step(Step::Read(Probe::Register(id, index)));
    expect_reading(parser, words, format!("{}({index}){suffix}", register.name), position as usize, field)
}

pub fn register_read(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let RegisterCell { id, index, .. } = register_cell(parser, &words.take("a register")?, words)?;
    parser.step(Step::Read(Probe::Register(id, index)));
    Ok(())
}

pub fn register_write(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let RegisterCell { id, register, index } = register_cell(parser, &words.take("a register")?, words)?;
    let mut values = Vec::new();
    for field in &register.fields {
        values.push(field.parse(&words.take("a value for each field")?)?);
    }

    parser.step(Step::WriteRegister(id, index, values));
    Ok(())
}

pub fn register_reset(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (id, _) = find("register", &words.take("a register")?, &parser.interface.registers, |r| &r.name)?;
    parser.step(Step::ResetRegister(RegisterId(id)));
    Ok(())
}

struct RegisterCell<'a> {
    id: RegisterId,
    register: &'a Register,
    index: u32,
}

fn register_cell<'a>(parser: &Parser<'a>, name: &str, words: &mut Words) -> ParseResult<RegisterCell<'a>> {
    let (id, register) = find("register", name, &parser.interface.registers, |register| &register.name)?;
    let index = index(&words.take("an index")?, register.size)?;
    Ok(RegisterCell { id: RegisterId(id), register, index })
}

pub fn meter_set_rates(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (id, size) = indexed_meter(parser, words)?;
    let index = index(&words.take("an index")?, size)?;
    parser.state.meters.entry(id).or_default().cells.insert(index, rates(words)?);
    parser.note_change();
    Ok(())
}

pub fn meter_array_set_rates(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (id, _) = indexed_meter(parser, words)?;
    let settings = parser.state.meters.entry(id).or_default();
    settings.all = Some(rates(words)?);
    settings.cells.clear();
    parser.note_change();
    Ok(())
}

/// In bmv2 this only prints the rates, so here it only checks its arguments.
pub fn meter_get_rates(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (_, size) = indexed_meter(parser, words)?;
    index(&words.take("an index")?, size).map(drop)
}

fn indexed_meter(parser: &Parser, words: &mut Words) -> ParseResult<(MeterId, u32)> {
    let (id, meter) = find("meter", &words.take("a meter")?, &parser.interface.meters, |meter| &meter.name)?;
    match meter.cells {
        Cells::Indexed { size, .. } => Ok((MeterId(id), size)),
        Cells::Direct(_) => Err(ParseError::MeterIsDirect(meter.name.clone())),
    }
}

/// Reads the committed and the peak `RATE:BURST`. As in bmv2, a rate is per microsecond.
pub fn rates(words: &mut Words) -> ParseResult<MeterRates> {
    let (committed_rate, committed_burst) = rate_and_burst(words)?;
    let (peak_rate, peak_burst) = rate_and_burst(words)?;
    if peak_rate < committed_rate {
        return Err(ParseError::PeakBelowCommitted);
    }
    Ok(MeterRates { committed_rate, committed_burst, peak_rate, peak_burst })
}

/// Returns the rate per second.
fn rate_and_burst(words: &mut Words) -> ParseResult<(u64, u64)> {
    let (rate, burst) = words.take_pair().ok_or(ParseError::MissingRates)?;

    let per_second = match rate.parse::<f64>().map(|rate| rate * 1e6) {
        Ok(per_second) if (0.0..1e19).contains(&per_second) => per_second,
        _ => return Err(ParseError::NotARate(rate)),
    };
    if per_second > 0.0 && per_second.round() == 0.0 {
        return Err(ParseError::RateTooLow(rate));
    }

    Ok((per_second.round() as u64, words::number(&burst, "a burst size")?))
}

pub fn expect_digest(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (id, digest) =
        find("digest", &words.take("a digest")?, &parser.interface.digests, |digest| &digest.name)?;
    let fields = match (digest.fields.as_slice(), words.peek()) {
        ([only], Some(_)) if only.name.is_empty() => {
            vec![Some(only.parse(&words.take("a value")?)?)]
        }
        (fields, _) => tables::named_values("field", fields, words)?,
    };

    parser.expect(Expectation::Digest { id: DigestId(id), name: digest.name.clone(), fields });
    Ok(())
}

fn index(word: &str, size: u32) -> ParseResult<u32> {
    let index = words::number(word, "an index")?;
    if index < size { Ok(index) } else { Err(ParseError::IndexOutOfRange { index, size }) }
}

/// Reads a comparison, such as `>= 2`, of the count at `position` of what this line reads.
pub fn expect_count(
    parser: &mut Parser,
    words: &mut Words,
    what: String,
    position: usize,
) -> ParseResult<()> {
    let count = Field { name: String::new(), width: 64, kind: FieldKind::Unsigned, type_name: None };
    expect_reading(parser, words, what, position, &count)
}

fn expect_reading(
    parser: &mut Parser,
    words: &mut Words,
    what: String,
    position: usize,
    field: &Field,
) -> ParseResult<()> {
    let text = words.rest().concat();
    let (relation, value) = RELATIONS
        .iter()
        .find_map(|relation| Some((*relation, text.strip_prefix(relation.symbol)?)))
        .ok_or(ParseError::MissingComparison)?;
    let value = field.parse(value)?;

    let sign_bit = field.width.checked_sub(1).filter(|_| field.kind == FieldKind::Signed);
    parser.expect(Expectation::Reading { what, position, relation, value, sign_bit });
    Ok(())
}
