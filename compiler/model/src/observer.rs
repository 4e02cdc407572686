//! The steps of a frame's way, for tools that explain it.

use p4k_artifact::state::{ActionCall, Entry};
use p4k_artifact::{PortId, TableId, Value};
use p4k_ir::{Label, Path, SegmentId, VarId};

use crate::outcome::{Digest, DropCause, Output};

pub trait Observer {
    fn observe(&mut self, event: Event<'_>);

    /// The run came to a label, such as one that marks a point for coverage.
    fn passed(&mut self, _label: Label) {}

    /// The bytes of the segment that the next [`Event::Emitted`] is about.
    fn emitting(&mut self, _segment: SegmentId, _bytes: &[u8]) {}
}

impl<F: FnMut(Event<'_>)> Observer for F {
    fn observe(&mut self, event: Event<'_>) {
        self(event);
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// A copy's stages begin and end inside the stage that made the copy.
    StageBegan {
        stage: StageKind,
        path: Path,
        egress_port: PortId,
        instance: u16,
        frame: &'a [u8],
    },
    StageEnded,
    /// The parser came to a state.
    Entered {
        state: &'a str,
    },
    /// One value for each of the segment's fields. A lookahead has not `advanced`.
    Extracted {
        segment: SegmentId,
        fields: &'a [Value],
        advanced: bool,
    },
    /// The frame ended before what the parser wanted, which is a segment unless it was skipping bytes.
    TooShort {
        segment: Option<SegmentId>,
    },
    /// An assignment gave a variable, such as a header's field or validity, another value.
    Changed {
        var: VarId,
        from: &'a Value,
        to: &'a Value,
    },
    LookedUp(Lookup<'a>),
    /// Follows the steps of a lookup's action, if it has one.
    ActionEnded,
    Emitted {
        segment: SegmentId,
    },
    Digested(&'a Digest),
    Left(&'a Output),
    Dropped(DropCause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StageKind {
    Ingress,
    Egress,
}

#[derive(Clone, Copy, Debug)]
pub struct Lookup<'a> {
    pub table: TableId,
    pub key: &'a [Value],
    /// `None` on a miss.
    pub hit: Option<(&'a Entry, Origin<'a>)>,
    /// What runs: the entry's action, the chosen member's, or the default one.
    pub action: Option<&'a ActionCall>,
}

/// Who put an entry in its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin<'a> {
    /// The owner of the entry's batch.
    ControlPlane(&'a str),
    ProgramText,
    DataPlane,
}
