//! What can be wrong with one line of a script.

use p4k_artifact::names::{NameError, quote};
use p4k_artifact::{GroupId, MemberId, MulticastId, PortId, SessionId, ValueError, ports};

use crate::pattern::PatternError;
use crate::script::{MAX_MTU, MAX_SLEEP, MIN_MTU};

pub type ParseResult<T> = Result<T, ParseError>;

#[derive(Debug, thiserror::Error)]
pub enum ParseError {
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(transparent)]
    Value(#[from] ValueError),
    #[error(transparent)]
    Pattern(#[from] PatternError),

    // Words and numbers.
    #[error("`{0}` closes nothing")]
    UnopenedBracket(char),
    #[error("a bracket or a quote is never closed")]
    Unclosed,
    #[error("expected {0} at the end of the line")]
    EndOfLine(&'static str),
    #[error("expected {what}, found {}", quote(.found))]
    Expected { what: &'static str, found: String },
    #[error("did not expect {} here", quote(.0))]
    Unexpected(String),
    #[error("{number} is too large for {what}")]
    TooLarge { number: u64, what: &'static str },

    // Frames and ports.
    #[error("no frame can come from {}; write a port's number, `cpu` or `host:PORT`", quote(.0))]
    NotASource(String),
    #[error("a frame of {bytes} bytes cannot arrive where the MTU is {mtu}")]
    ExceedsMtu { bytes: usize, mtu: u32 },
    #[error("`no_packet` must follow the `packet` that it is about")]
    NoPacketYet,
    #[error("an MTU is from {} to {} bytes", MIN_MTU, MAX_MTU)]
    MtuOutOfRange,
    #[error("`mtu` must come before the first `packet`")]
    MtuTooLate,
    #[error("a sleep lasts at most {} milliseconds", MAX_SLEEP.as_millis())]
    SleepTooLong,
    #[error("{port} is too large for a port; the greatest is {}", ports::MAX_ID)]
    PortTooLarge { port: PortId },

    // Tables and action profiles.
    #[error("the entries of `{0}` are const")]
    ConstEntries(String),
    #[error("the default action of `{0}` is const")]
    ConstDefault(String),
    #[error("line {line} has added an entry with this key; `remove` it first")]
    DuplicateEntry { line: usize },
    #[error("no entry has the label {}; end its `add` with `= LABEL`", quote(.0))]
    UnknownLabel(String),
    #[error("{what} `{name}`: {cause}")]
    InField { what: &'static str, name: String, cause: Box<ParseError> },
    #[error("{what} `{name}` is given twice")]
    GivenTwice { what: &'static str, name: String },
    #[error("{} is not a number with `*` for some of its digits", quote(.0))]
    MalformedWildcard(String),
    #[error("{} does not fit in {type_text}", quote(.text))]
    TooWide { text: String, type_text: String },
    #[error("this kind of key cannot match {}", quote(.0))]
    UnsupportedMask(String),
    #[error("`{action}` is {annotation}")]
    ActionScope { action: String, annotation: &'static str },
    #[error("`{action}` needs a value for `{parameter}`")]
    MissingParameter { action: String, parameter: String },
    #[error("no table uses `{0}`")]
    UnusedProfile(String),
    #[error("`{0}` has no groups, because it is not an action selector")]
    NotASelector(String),
    #[error("there is no member {0}")]
    UnknownMember(MemberId),
    #[error("there is no group {0}")]
    UnknownGroup(GroupId),

    // Counters, registers and meters.
    #[error("index {index} is out of range; the size is {size}")]
    IndexOutOfRange { index: u32, size: u32 },
    #[error("{} is not an entry of the table that `{counter}` counts", quote(.label))]
    EntryOfAnotherTable { label: String, counter: String },
    #[error("expected ==, !=, <, <=, > or >=, and a value")]
    MissingComparison,
    #[error("this table has no direct meter")]
    NoDirectMeter,
    #[error("`{0}` is direct; end an `add` with `meter RATE:BURST RATE:BURST`")]
    MeterIsDirect(String),
    #[error("expected the committed and the peak `RATE:BURST`")]
    MissingRates,
    #[error("{} is not a rate", quote(.0))]
    NotARate(String),
    #[error("{} is below the least rate, 0.000001 per microsecond", quote(.0))]
    RateTooLow(String),
    #[error("the peak rate, which comes second, is below the committed rate")]
    PeakBelowCommitted,

    // Replication.
    #[error("there is no node {0}; `mc_node_create` numbers them from 0")]
    UnknownNode(usize),
    #[error("there is no multicast group {0}; `mc_mgrp_create {0}` makes it")]
    UnknownMulticastGroup(MulticastId),
    #[error("there is no session {0}")]
    UnknownSession(SessionId),
}
