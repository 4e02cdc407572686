//! A test with every name resolved.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{CounterId, DigestId, PortId, RegisterId, Value};
use p4k_model::{CellIndex, DropCause};

use crate::pattern::Pattern;

/// The range of MTUs that Linux allows on a veth.
pub(crate) const MIN_MTU: u32 = 68;
pub(crate) const MAX_MTU: u32 = 65_535;
pub(crate) const MAX_SLEEP: Duration = Duration::from_secs(3600);
/// The largest MTU at which native XDP on a veth keeps a frame in one buffer, with a margin for other kernels.
const SINGLE_BUFFER_MTU: u32 = 3400;

/// A parsed STF test.
#[derive(Clone, Debug, Default)]
pub struct Script {
    pub(crate) stated_mtu: Option<u32>,
    pub(crate) ports: BTreeSet<PortId>,
    /// The sinks where an unexpected frame fails the test. As in p4c's runner, frames that go elsewhere are ignored.
    pub(crate) watched: BTreeSet<Sink>,
    /// Each step and each expectation comes with its line.
    pub(crate) steps: Vec<(usize, Step)>,
    pub(crate) expectations: Vec<(usize, Expectation)>,
}

/// What is wrong with a line of the file, or what did not happen as that line says.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub line: usize,
    pub message: String,
}

/// What an engine does.
#[derive(Clone, Debug)]
pub enum Step {
    Configure(PipelineState),
    Send(Source, Vec<u8>),
    Sleep(Duration),
    Read(Probe),
    WriteRegister(RegisterId, u32, Vec<Value>),
    ResetRegister(RegisterId),
}

/// Where a frame enters the pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Port(PortId),
    /// The node sends the frame towards this port.
    Host(PortId),
}

/// Where a frame can end up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sink {
    Port(PortId),
    /// The controller, while the script has no CPU port.
    Controller,
    /// On to the node's network stack.
    PassOn,
}

/// State that can be read as a list of numbers.
#[derive(Clone, Debug)]
pub enum Probe {
    /// Packets, then bytes. What the counter does not count is left out.
    Counter(CounterId, CellIndex),
    Register(RegisterId, u32),
    Drops(DropCause),
}

#[derive(Clone, Debug)]
pub enum Expectation {
    Frame(Sink, Pattern),
    /// The `packet` on this line leads to no frame at all.
    NoFrame {
        packet_line: usize,
    },
    /// A field that is `None` may have any value.
    Digest {
        id: DigestId,
        name: String,
        fields: Vec<Option<Value>>,
    },
    /// Compares the number at `position` of what the same line reads with `value`.
    Reading {
        what: String,
        position: usize,
        relation: Relation,
        value: Value,
        sign_bit: Option<u32>,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Relation {
    pub symbol: &'static str,
    pub holds: fn(Ordering) -> bool,
}

/// `<=` and `>=` come before `<` and `>`, since the first symbol that is a prefix is taken.
pub const RELATIONS: [Relation; 6] = [
    Relation { symbol: "==", holds: Ordering::is_eq },
    Relation { symbol: "!=", holds: Ordering::is_ne },
    Relation { symbol: "<=", holds: Ordering::is_le },
    Relation { symbol: ">=", holds: Ordering::is_ge },
    Relation { symbol: "<", holds: Ordering::is_lt },
    Relation { symbol: ">", holds: Ordering::is_gt },
];

impl Script {
    /// How many frames, digests and readings the script expects.
    pub fn checks(&self) -> usize {
        self.expectations.len()
    }

    pub fn ports(&self) -> impl Iterator<Item = PortId> {
        self.ports.iter().copied()
    }

    /// The MTU of every port: the one that the script states, or else one that all its frames fit.
    pub fn mtu(&self) -> u32 {
        let sent = self.frames().map(|(_, frame)| frame.len());
        let expected = self.expectations.iter().filter_map(|(_, expectation)| match expectation {
            Expectation::Frame(_, pattern) => Some(pattern.bytes()),
            _ => None,
        });

        let is_small = sent.chain(expected).all(|bytes| bytes <= SINGLE_BUFFER_MTU as usize);
        self.stated_mtu.unwrap_or(if is_small { SINGLE_BUFFER_MTU } else { MAX_MTU })
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.steps.iter().map(|(_, step)| step)
    }

    /// The frames that the script sends, each with its line.
    pub fn frames(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.steps.iter().filter_map(|(line, step)| match step {
            Step::Send(_, frame) => Some((*line, frame.as_slice())),
            _ => None,
        })
    }
}

/// As an `expect` line writes it.
impl fmt::Display for Sink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port(p4k_artifact::ports::CPU) => f.write_str("cpu"),
            Self::Port(port) => port.fmt(f),
            Self::Controller => f.write_str("controller"),
            Self::PassOn => f.write_str("pass"),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.line, self.message)
    }
}
