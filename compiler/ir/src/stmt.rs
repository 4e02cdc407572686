//! Statements.

use p4k_artifact::{ActionId, CounterId, DigestId, MeterId, RegisterId, TableId};
use serde::{Deserialize, Serialize};

use crate::expr::Expr;
use crate::ids::{Label, SegmentId, VarId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Stmt {
    Assign(VarId, Expr),
    If(Expr, Vec<Stmt>, Vec<Stmt>),
    Apply(Box<Apply>),
    Op(Op),
    /// A label occurs only once in the whole program.
    Label(Label),
    /// Jumps forwards, to a label in this list or in one around it.
    Goto(Label),
    Verdict(Verdict),
}

/// Looks a key up, sets `hit`, and runs the arm of the entry's action or of the default one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Apply {
    pub table: TableId,
    /// One for each key of the table.
    pub key: Vec<Expr>,
    /// 32 bits, present if the table has an action selector.
    pub selector_hash: Option<Expr>,
    pub hit: VarId,
    /// One for each action of the table. A miss with no default action runs none.
    pub arms: Vec<Arm>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Arm {
    /// These receive the entry's parameters.
    pub params: Vec<VarId>,
    pub body: Vec<Stmt>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Op {
    /// Jumps if the frame has fewer than `bytes` (32 bits) past the cursor.
    Require {
        bytes: Expr,
        too_short: Label,
    },
    /// Fills the segment's fields from the cursor on, or jumps with nothing changed. A lookahead is
    /// an extraction that does not `advance`.
    Extract {
        segment: SegmentId,
        advance: bool,
        too_short: Label,
    },
    /// Moves the cursor by `bytes` (32 bits), or jumps with nothing changed.
    Advance {
        bytes: Expr,
        too_short: Label,
    },
    /// Appends the segment's present value to the output.
    Emit(SegmentId),
    /// The output, followed by what lies past the cursor, becomes the frame. A frame shorter than an
    /// Ethernet header cannot exist, so one is padded with zeros to 14 bytes.
    /// No extraction or emission follows in the same stage.
    Deparse,
    /// Cuts the frame to at most this many bytes (32 bits), but never below 14; zero cuts nothing. It comes
    /// before the stage's first extraction or after `Deparse`.
    Truncate(Expr),
    /// The frame's present length in bytes (32 bits).
    FrameLength(VarId),
    /// The ones' complement sum (16 bits) of the bytes past the cursor.
    PayloadSum(VarId),
    /// Nanoseconds (64 bits) on a monotonic clock.
    Now(VarId),
    /// Uniformly random bits, at most 32.
    Random(VarId),
    /// The MTU (32 bits) of a port (32 bits), or zero if the port is not an interface.
    PortMtu {
        port: Expr,
        mtu: VarId,
    },
    /// Counts one frame of the present length.
    Count {
        counter: CounterId,
        cell: Cell,
    },
    /// `colour` and `result` are [`Colour`]s of 2 bits. A colour-blind meter is given green.
    Meter {
        meter: MeterId,
        cell: Cell,
        colour: Expr,
        result: VarId,
    },
    /// An index (32 bits) out of range reads zeros and writes nothing.
    RegisterRead {
        register: RegisterId,
        index: Expr,
        fields: Vec<VarId>,
    },
    RegisterWrite {
        register: RegisterId,
        index: Expr,
        fields: Vec<Expr>,
    },
    /// Excludes every other CPU until `Unlock`. Pairs do not nest, and hold no replication or verdict.
    Lock,
    Unlock,
    Digest {
        digest: DigestId,
        fields: Vec<Expr>,
    },
    /// Adds or replaces an entry of a table that the data plane writes; `done` is 0 if it is full.
    /// The entry goes once it has not been hit for `idle_ns` (64 bits), unless that is zero.
    Insert {
        table: TableId,
        key: Vec<Expr>,
        action: ActionId,
        params: Vec<Expr>,
        idle_ns: Expr,
        done: VarId,
    },
    Delete {
        table: TableId,
        key: Vec<Expr>,
    },
    /// Sets the idle timeout of the entry that the enclosing arm of `table` runs for.
    SetIdleTime {
        table: TableId,
        idle_ns: Expr,
    },
    /// Runs the egress stage on copies of the present frame, one after another, and then goes on.
    Replicate {
        copies: Copies,
        carry: Carry,
    },
    /// Measures (32 bits) the queue at a port (32 bits). It is zero if the port has no rate.
    Queue {
        port: Expr,
        measure: QueueMeasure,
        result: VarId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum QueueMeasure {
    /// The frames that are waiting.
    Depth,
    /// Microseconds until they will have left.
    Delay,
}

/// Which cell of a counter or meter. An index out of range counts nothing and meters green.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Cell {
    /// 32 bits.
    Index(Expr),
    /// That of the entry, or default action, that the enclosing arm of the extern's table runs for.
    Direct,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Colour {
    Green = 0,
    Yellow = 1,
    Red = 2,
}

/// Ids have 32 bits, and classes of service 8. An unknown id makes no copies, and nor does a replica
/// whose port does not exist.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Copies {
    /// A clone session. The copies' path is `CloneOfIngress` or `CloneOfEgress`, by the stage that makes
    /// them.
    Session(Expr),
    Multicast {
        group: Expr,
        class_of_service: Expr,
    },
    /// A multicast to every port but the ingress port, with instance 0.
    Flood {
        class_of_service: Expr,
    },
}

/// What is carried into the next stage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Carry {
    pub vars: Vec<VarId>,
    /// Whether the cursor is carried too, for an egress stage that deparses what ingress extracted. The
    /// output is never carried.
    pub cursor: bool,
}

/// What becomes of the frame at the end of a stage. Ports have 32 bits, and classes of service 8.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Verdict {
    Drop(DropReason),
    /// Ends a frame that lives on in its multicast copies.
    Consume,
    /// Skips `skip` (8 bits) pipelines of the chain and goes to the next, or else wherever the frame was
    /// going.
    PassOn {
        skip: Expr,
    },
    /// Out of a port, or to the controller. Any other number drops the frame.
    Send {
        port: Expr,
        class_of_service: Expr,
    },
    /// From ingress to egress. The frame is dropped here unless `Send` would take the port, or it is the
    /// recirculation port.
    Egress {
        port: Expr,
        class_of_service: Expr,
        carry: Carry,
    },
    /// The present frame goes to ingress. These two never carry the cursor.
    Resubmit(Carry),
    Recirculate(Carry),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum DropReason {
    /// The program asked for it.
    Program,
    /// An `assert` or `assume` did not hold.
    Assertion,
}

/// Writes a method once for shared and once for exclusive access.
macro_rules! expression_accessors {
    ($name:ident $(, $mutability:tt)?) => {
        impl Stmt {
            /// The expressions of this statement, not those of statements inside it.
            pub fn $name(&$($mutability)? self) -> Vec<&$($mutability)? Expr> {
                match self {
                    Self::Assign(_, expr) | Self::If(expr, ..) => vec![expr],
                    Self::Apply(apply) => {
                        let Apply { key, selector_hash, .. } = &$($mutability)? **apply;
                        key.into_iter().chain(selector_hash).collect()
                    }
                    Self::Op(op) => op.$name(),
                    Self::Verdict(Verdict::PassOn { skip }) => vec![skip],
                    Self::Verdict(
                        Verdict::Send { port, class_of_service } | Verdict::Egress { port, class_of_service, .. },
                    ) => vec![port, class_of_service],
                    Self::Verdict(_) | Self::Label(_) | Self::Goto(_) => Vec::new(),
                }
            }
        }

        impl Op {
            fn $name(&$($mutability)? self) -> Vec<&$($mutability)? Expr> {
                match self {
                    Self::Require { bytes: expr, .. }
                    | Self::Advance { bytes: expr, .. }
                    | Self::Truncate(expr)
                    | Self::PortMtu { port: expr, .. }
                    | Self::Queue { port: expr, .. }
                    | Self::Count { cell: Cell::Index(expr), .. }
                    | Self::Meter { cell: Cell::Direct, colour: expr, .. }
                    | Self::RegisterRead { index: expr, .. }
                    | Self::SetIdleTime { idle_ns: expr, .. }
                    | Self::Replicate { copies: Copies::Session(expr) | Copies::Flood { class_of_service: expr }, .. } => {
                        vec![expr]
                    }
                    Self::Meter { cell: Cell::Index(first), colour: second, .. }
                    | Self::Replicate { copies: Copies::Multicast { group: first, class_of_service: second }, .. } => {
                        vec![first, second]
                    }
                    Self::RegisterWrite { index, fields, .. } => [index].into_iter().chain(fields).collect(),
                    Self::Digest { fields: exprs, .. } | Self::Delete { key: exprs, .. } => exprs.into_iter().collect(),
                    Self::Insert { key, params, idle_ns, .. } => key.into_iter().chain(params).chain([idle_ns]).collect(),
                    Self::Extract { .. }
                    | Self::Emit(_)
                    | Self::Deparse
                    | Self::FrameLength(_)
                    | Self::PayloadSum(_)
                    | Self::Now(_)
                    | Self::Random(_)
                    | Self::Count { cell: Cell::Direct, .. }
                    | Self::Lock
                    | Self::Unlock => Vec::new(),
                }
            }
        }
    };
}

expression_accessors!(exprs);
expression_accessors!(exprs_mut, mut);

impl Stmt {
    pub fn blocks(&self) -> Vec<&Vec<Stmt>> {
        match self {
            Self::If(_, then, otherwise) => vec![then, otherwise],
            Self::Apply(apply) => apply.arms.iter().map(|arm| &arm.body).collect(),
            _ => Vec::new(),
        }
    }

    pub fn blocks_mut(&mut self) -> Vec<&mut Vec<Stmt>> {
        match self {
            Self::If(_, then, otherwise) => vec![then, otherwise],
            Self::Apply(apply) => apply.arms.iter_mut().map(|arm| &mut arm.body).collect(),
            _ => Vec::new(),
        }
    }

    /// The variables that this statement itself may set, other than by extraction.
    pub fn results(&self) -> Vec<VarId> {
        match self {
            Self::Apply(apply) => {
                apply.arms.iter().flat_map(|arm| &arm.params).copied().chain([apply.hit]).collect()
            }
            Self::Op(Op::RegisterRead { fields, .. }) => fields.clone(),
            Self::Assign(var, _)
            | Self::Op(
                Op::FrameLength(var)
                | Op::PayloadSum(var)
                | Op::Now(var)
                | Op::Random(var)
                | Op::PortMtu { mtu: var, .. }
                | Op::Queue { result: var, .. }
                | Op::Meter { result: var, .. }
                | Op::Insert { done: var, .. },
            ) => vec![*var],
            _ => Vec::new(),
        }
    }

    /// Where this statement itself may jump.
    pub fn target(&self) -> Option<Label> {
        match self {
            Self::Goto(label)
            | Self::Op(
                Op::Require { too_short: label, .. }
                | Op::Extract { too_short: label, .. }
                | Op::Advance { too_short: label, .. },
            ) => Some(*label),
            _ => None,
        }
    }

    pub fn carry(&self) -> Option<&Carry> {
        match self {
            Self::Op(Op::Replicate { carry, .. })
            | Self::Verdict(
                Verdict::Egress { carry, .. } | Verdict::Resubmit(carry) | Verdict::Recirculate(carry),
            ) => Some(carry),
            _ => None,
        }
    }

    /// Calls `visit` on each statement of `block` and on each one inside them, in the order of the text.
    pub fn walk<'a>(block: &'a [Stmt], visit: &mut impl FnMut(&'a Stmt)) {
        for stmt in block {
            visit(stmt);
            for inner in stmt.blocks() {
                Self::walk(inner, visit);
            }
        }
    }
}
