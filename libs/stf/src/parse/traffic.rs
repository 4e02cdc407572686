//! Commands about frames.

use std::time::Duration;

use p4k_artifact::{PortId, ports};
use p4k_model::DropCause;

use super::error::{ParseError, ParseResult};
use super::words::{self, Words};
use super::{Parser, externs, find};
use crate::Sink;
use crate::pattern::Pattern;
use crate::script::{Expectation, MAX_MTU, MAX_SLEEP, MIN_MTU, Probe, Source, Step};

const ETHERNET_BYTES: usize = 14;
const DROP_CAUSES: [(&str, DropCause); 5] = [
    ("program", DropCause::Program),
    ("assertion", DropCause::Assertion),
    ("no_port", DropCause::NoPort),
    ("loop", DropCause::Loop),
    ("mtu", DropCause::Mtu),
];

pub fn packet(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let word = words.take("a port")?;
    let (port, source): (_, fn(PortId) -> Source) = match word.strip_prefix("host:") {
        Some(port) => (port, Source::Host),
        None => (word.as_str(), Source::Port),
    };
    let Sink::Port(port) = watch(parser, port)? else {
        return Err(ParseError::NotASource(port.into()));
    };

    let frame = Pattern::parse(&words.rest().join(" "))?.to_frame()?;
    if let Some(mtu) = parser.script.stated_mtu.filter(|&mtu| frame.len() > mtu as usize + ETHERNET_BYTES) {
        return Err(ParseError::ExceedsMtu { bytes: frame.len(), mtu });
    }

    parser.step(Step::Send(source(port), frame));
    parser.last_packet_line = Some(parser.line);
    Ok(())
}

pub fn expect(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let sink = watch(parser, &words.take("a port")?)?;
    let pattern = Pattern::parse(&words.rest().join(" "))?;
    if pattern.is_empty() {
        parser.unchecked.insert(sink);
    } else {
        parser.expect(Expectation::Frame(sink, pattern));
    }
    Ok(())
}

pub fn no_packet(parser: &mut Parser, _: &mut Words) -> ParseResult<()> {
    let packet_line = parser.last_packet_line.ok_or(ParseError::NoPacketYet)?;
    parser.expect(Expectation::NoFrame { packet_line });
    Ok(())
}

pub fn ports(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    parser.lists_ports = true;
    words.rest().iter().try_for_each(|word| watch(parser, word).map(drop))
}

pub fn mtu(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let mtu = words.number("an MTU")?;
    if !(MIN_MTU..=MAX_MTU).contains(&mtu) {
        return Err(ParseError::MtuOutOfRange);
    }
    if parser.last_packet_line.is_some() {
        return Err(ParseError::MtuTooLate);
    }

    parser.script.stated_mtu = Some(mtu);
    Ok(())
}

pub fn check_drops(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (_, &(name, cause)) = find("reason", &words.take("a reason")?, &DROP_CAUSES, |(name, _)| name)?;
    parser.step(Step::Read(Probe::Drops(cause)));
    externs::expect_count(parser, words, format!("`{name}` drops"), 0)
}

pub fn sleep(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let time = Duration::from_millis(words.number("milliseconds")?);
    if time > MAX_SLEEP {
        return Err(ParseError::SleepTooLong);
    }

    parser.step(Step::Sleep(time));
    Ok(())
}

/// Reads a sink, and marks it as one where every frame must be expected.
fn watch(parser: &mut Parser, word: &str) -> ParseResult<Sink> {
    let sink = match word {
        "pass" => Sink::PassOn,
        "controller" => Sink::Controller,
        _ => Sink::Port(real_port(parser, word)?),
    };
    parser.script.watched.insert(sink);
    Ok(sink)
}

/// Reads a port that has an interface, and gives the pipeline that port.
pub fn real_port(parser: &mut Parser, word: &str) -> ParseResult<PortId> {
    let port = if word == "cpu" { ports::CPU } else { PortId(words::number(word, "a port")?) };
    let port = parser.interface.replica_port(port);
    if port > ports::MAX_ID && port != ports::CPU {
        return Err(ParseError::PortTooLarge { port });
    }

    parser.script.ports.insert(port);
    Ok(port)
}
