//! Commands about frames.

use std::time::Duration;

use p4k_artifact::names::quote;
use p4k_artifact::{PortId, ports};
use p4k_model::DropCause;

use super::words::{self, Words};
use super::{Parsed, Reader, externs, find};
use crate::Sink;
use crate::pattern::Pattern;
use crate::script::{Expectation, MAX_MTU, MIN_MTU, Probe, Source, Step};

const ETHERNET_BYTES: usize = 14;
const MAX_SLEEP: Duration = Duration::from_secs(3600);
const DROP_CAUSES: [(&str, DropCause); 5] = [
    ("program", DropCause::Program),
    ("assertion", DropCause::Assertion),
    ("no_port", DropCause::NoPort),
    ("loop", DropCause::Loop),
    ("mtu", DropCause::Mtu),
];

pub fn packet(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let word = words.take("a port")?;
    let (port, source): (_, fn(PortId) -> Source) = match word.strip_prefix("host:") {
        Some(port) => (port, Source::Host),
        None => (word.as_str(), Source::Port),
    };
    let Sink::Port(port) = watch(reader, port)? else {
        return Err(format!(
            "no frame can come from {}; write a port's number, `cpu` or `host:PORT`",
            quote(port)
        ));
    };
    let frame = Pattern::parse(&words.rest().join(" "))?.to_frame()?;
    if let Some(mtu) = reader.script.stated_mtu.filter(|&mtu| frame.len() > mtu as usize + ETHERNET_BYTES) {
        return Err(format!("a frame of {} bytes cannot arrive where the MTU is {mtu}", frame.len()));
    }
    reader.step(Step::Send(source(port), frame));
    reader.last_packet_line = Some(reader.line);
    Ok(())
}

pub fn expect(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let sink = watch(reader, &words.take("a port")?)?;
    let pattern = Pattern::parse(&words.rest().join(" "))?;
    if pattern.is_empty() {
        reader.unchecked.insert(sink);
    } else {
        reader.expect(Expectation::Frame(sink, pattern));
    }
    Ok(())
}

pub fn no_packet(reader: &mut Reader, _: &mut Words) -> Parsed<()> {
    let packet_line =
        reader.last_packet_line.ok_or("`no_packet` must follow the `packet` that it is about")?;
    reader.expect(Expectation::NoFrame { packet_line });
    Ok(())
}

pub fn ports(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    reader.lists_ports = true;
    words.rest().iter().try_for_each(|word| watch(reader, word).map(drop))
}

pub fn mtu(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let mtu = words.number("an MTU")?;
    if !(MIN_MTU..=MAX_MTU).contains(&mtu) {
        return Err(format!("an MTU is from {MIN_MTU} to {MAX_MTU} bytes"));
    }
    if reader.last_packet_line.is_some() {
        return Err("`mtu` must come before the first `packet`".into());
    }

    reader.script.stated_mtu = Some(mtu);
    Ok(())
}

pub fn check_drops(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (_, &(name, cause)) = find("reason", &words.take("a reason")?, &DROP_CAUSES, |(name, _)| name)?;
    reader.step(Step::Read(Probe::Drops(cause)));
    externs::expect_count(reader, words, format!("`{name}` drops"), 0)
}

pub fn sleep(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let time = Duration::from_millis(words.number("milliseconds")?);
    if time > MAX_SLEEP {
        return Err(format!("a sleep lasts at most {} milliseconds", MAX_SLEEP.as_millis()));
    }
    reader.step(Step::Sleep(time));
    Ok(())
}

fn watch(reader: &mut Reader, word: &str) -> Parsed<Sink> {
    let sink = match word {
        "pass" => Sink::PassOn,
        "controller" => Sink::Controller,
        _ => Sink::Port(real_port(reader, word)?),
    };
    reader.script.watched.insert(sink);
    Ok(sink)
}

/// Reads a port that has an interface, and gives the pipeline that port.
pub fn real_port(reader: &mut Reader, word: &str) -> Parsed<PortId> {
    let port = if word == "cpu" { ports::CPU } else { PortId(words::number(word, "a port")?) };
    if port > ports::MAX_ID && port != ports::CPU {
        return Err(format!("{port} is too large for a port; the greatest is {}", ports::MAX_ID));
    }
    reader.script.ports.insert(port);
    Ok(port)
}
