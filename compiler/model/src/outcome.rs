//! What came of one frame.

use p4k_artifact::{DigestId, PortId, Value};

/// Each list is in the order in which things happened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub outputs: Vec<Output>,
    pub drops: Vec<DropCause>,
    pub digests: Vec<Digest>,
    /// The ports that it was sent to although they do not exist.
    pub missing_ports: Vec<PortId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    pub destination: Destination,
    pub class_of_service: u8,
    pub frame: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Port(PortId),
    Controller,
    /// Skips `skip` pipelines of the chain and goes to the next, or else wherever the frame was going.
    PassOn {
        skip: u8,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropCause {
    Program,
    Assertion,
    /// Sent to a port that does not exist, or passed on as a copy that was going nowhere.
    NoPort,
    /// Too many resubmissions, recirculations or generations of copies.
    Loop,
    /// Longer than the outgoing port's MTU.
    Mtu,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Digest {
    pub id: DigestId,
    pub fields: Vec<Value>,
}
