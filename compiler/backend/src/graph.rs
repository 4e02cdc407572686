//! The back end's form of a program: an acyclic graph of blocks whose instructions all have one shape.

use std::sync::Arc;

use p4k_artifact::{ActionId, CounterId, DigestId, MeterId, RegisterId, TableId};
use p4k_ir::{DropReason, Expr, ExprKind, Path, SegmentId, VarId};

/// No frame is shorter than an Ethernet header.
pub const MIN_FRAME_BYTES: u32 = 14;

pub type BlockId = usize;

/// Block 0 is the entry, and after [`Graph::tidy`] every edge leads to a later block.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    /// Each variable's width. All are zero at the entry.
    pub widths: Vec<u32>,
    pub blocks: Vec<Block>,
}

#[derive(Clone, Debug, Default)]
pub struct Block {
    pub insts: Vec<Inst>,
    pub exit: Exit,
}

#[derive(Clone, Debug)]
pub struct Inst {
    pub effect: Effect,
    pub args: Vec<Expr>,
    /// `None` where nothing reads the result.
    pub results: Vec<Option<VarId>>,
    /// Where to go, with no result set, if the effect fails.
    pub otherwise: Option<BlockId>,
}

/// One application of a table, whose match later instructions refer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Site {
    pub table: TableId,
    pub number: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Ingress,
    Egress,
}

/// Where a value waits for another run of a BPF program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Area {
    /// This frame's, for its next pass and for its copies.
    Own,
    /// That of the frame which this one is a copy of.
    Parent,
    /// That of a hand-over from XDP to TC.
    Ticket,
}

/// What a stage knows of the frame that it takes over.
#[derive(Debug, Default)]
pub struct KeptFrame {
    pub cursor: bool,
    /// These still mirror the bytes that they were extracted from.
    pub segments: Vec<SegmentId>,
    /// Carried variables that mirror no bytes.
    pub loose: Vec<VarId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicaKind {
    Session,
    Multicast,
    Flood,
}

/// Comments give the arguments, then the results.
#[derive(Clone, Debug)]
pub enum Effect {
    /// value → variable
    Assign,
    /// → 0 for a new frame, 1 for a copy, or 2 + n for hand-over n
    Entry,
    /// What follows cannot run in XDP.
    NeedsTc,
    /// Picks the ticket for the hand-over that follows.
    TakeTicket,

    // These exist until `frame::lower` replaces them.
    /// → the segment's fields
    Extract {
        segment: SegmentId,
        advance: bool,
    },
    /// bytes
    Skip {
        advance: bool,
    },
    Emit(SegmentId),
    /// → optionally, the new frame's length before any padding
    Deparse,
    /// → variables that become zero, which is no edit of a header
    NewStage(Arc<KeptFrame>),
    /// one value for each variable that the stage's `Inherit` sets
    Bequeath(Stage, Arc<KeptFrame>),
    /// → the carried variables
    Inherit(Stage),
    /// → sum
    PayloadSum,

    /// offset → a field for each bit position. It fails if the frame lacks `bytes` there.
    Load {
        bytes: u32,
        positions: Vec<u32>,
    },
    /// offset, a value of whole bytes for each byte position
    Store {
        bytes: u32,
        positions: Vec<u32>,
    },
    /// offset, length → the bytes, as a value's most significant
    LoadBytes,
    /// offset, length, value
    StoreBytes,
    /// length (64 bits). It fails if the frame is shorter.
    Require,
    /// how many bytes `Load` and `Store` must be able to reach
    Pull,
    /// growth, in two's complement
    Resize,
    /// offset → sum
    SumFrom,
    /// whether the edit reached past the Ethernet header
    AfterEdit,
    /// value. The variable names the slot.
    Save(Area, VarId),
    /// → value
    Restore(Area, VarId),

    // These exist only in a run on a sample of a batch. Labels move as the bytes do that they belong to.
    /// → whether the sample is of several segments
    IsBatch,
    /// condition
    SplitIf,
    LoadLabels {
        bytes: u32,
        positions: Vec<u32>,
    },
    StoreLabels {
        bytes: u32,
        positions: Vec<u32>,
    },
    LoadVarbitLabels,
    StoreVarbitLabels,

    /// limit
    Truncate,
    /// → length
    FrameLength,
    Now,
    Random,
    /// port. It fails if the egress stage does not run for that port.
    RequirePort,
    /// port → MTU
    PortMtu,
    /// key, selector hash → hit, action
    Lookup(Site),
    /// → the action's parameters
    Params(Site, ActionId),
    /// index, unless direct; bytes that the frame is short of its length in P4
    Count(CounterId, Option<Site>),
    /// index, unless direct; colour; bytes as for `Count` → colour
    Meter(MeterId, Option<Site>),
    /// index → fields
    RegisterRead(RegisterId),
    /// index, fields
    RegisterWrite(RegisterId),
    Lock,
    Unlock,
    /// fields
    Digest(DigestId),
    /// key, parameters, idle time → done
    Insert {
        table: TableId,
        keys: usize,
        action: ActionId,
    },
    /// key
    Delete(TableId),
    /// idle time
    SetIdleTime(Site),
    /// id, class of service
    Replicate(ReplicaKind, Path),
}

#[derive(Clone, Debug)]
pub enum Exit {
    Jump(BlockId),
    Branch(Expr, BlockId, BlockId),
    /// To the target at the value's position, or to the last one.
    Switch(Expr, Vec<BlockId>),
    End(End, Vec<Expr>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Drop(DropReason),
    NoPort,
    Consume,
    /// skip
    PassOn,
    /// port, class of service
    Send,
    Restart(Path),
    HandOver(u32),
    /// A run on a sample gives up, so that the program runs on each segment.
    Split,
}

impl Default for Exit {
    fn default() -> Self {
        Self::End(End::Consume, Vec::new())
    }
}

impl Effect {
    /// Whether only its results matter.
    pub fn is_pure(&self) -> bool {
        use Effect::*;
        matches!(
            self,
            Assign
                | Entry
                | Load { .. }
                | LoadBytes
                | IsBatch
                | LoadLabels { .. }
                | LoadVarbitLabels
                | PortMtu
                | SumFrom
                | Restore(..)
                | FrameLength
                | Now
                | Random
                | Params(..)
                | RegisterRead(_)
        )
    }
}

impl Inst {
    pub fn new(effect: Effect, args: Vec<Expr>, results: impl IntoIterator<Item = VarId>) -> Self {
        Self { effect, args, results: results.into_iter().map(Some).collect(), otherwise: None }
    }

    pub fn assign(var: VarId, value: Expr) -> Self {
        Self::new(Effect::Assign, vec![value], [var])
    }

    pub fn or_else(self, target: BlockId) -> Self {
        Self { otherwise: Some(target), ..self }
    }

    pub fn defined(&self) -> impl Iterator<Item = VarId> {
        self.results.iter().flatten().copied()
    }
}

impl Exit {
    pub fn args(&self) -> &[Expr] {
        match self {
            Self::Jump(_) => &[],
            Self::Branch(value, ..) | Self::Switch(value, _) => std::slice::from_ref(value),
            Self::End(_, args) => args,
        }
    }

    pub fn args_mut(&mut self) -> &mut [Expr] {
        match self {
            Self::Jump(_) => &mut [],
            Self::Branch(value, ..) | Self::Switch(value, _) => std::slice::from_mut(value),
            Self::End(_, args) => args,
        }
    }

    pub fn targets(&self) -> Vec<BlockId> {
        match self {
            Self::Jump(target) => vec![*target],
            Self::Branch(_, then, otherwise) => vec![*then, *otherwise],
            Self::Switch(_, targets) => targets.clone(),
            Self::End(..) => Vec::new(),
        }
    }
}

impl Block {
    pub fn successors(&self) -> Vec<BlockId> {
        self.insts.iter().filter_map(|inst| inst.otherwise).chain(self.exit.targets()).collect()
    }

    pub fn retarget(&mut self, mut map: impl FnMut(BlockId) -> BlockId) {
        let exits = match &mut self.exit {
            Exit::Jump(target) => vec![target],
            Exit::Branch(_, then, otherwise) => vec![then, otherwise],
            Exit::Switch(_, targets) => targets.iter_mut().collect(),
            Exit::End(..) => Vec::new(),
        };
        for target in self.insts.iter_mut().filter_map(|inst| inst.otherwise.as_mut()).chain(exits) {
            *target = map(*target);
        }
    }
}

impl Graph {
    pub fn add_var(&mut self, width: u32) -> VarId {
        self.widths.push(width);
        VarId(self.widths.len() as u32 - 1)
    }

    pub fn add_block(&mut self) -> BlockId {
        self.blocks.push(Block::default());
        self.blocks.len() - 1
    }

    pub fn width(&self, var: VarId) -> u32 {
        self.widths[var.0 as usize]
    }

    pub fn read(&self, var: VarId) -> Expr {
        Expr { width: self.width(var), kind: ExprKind::Var(var) }
    }

    pub fn insts(&self) -> impl Iterator<Item = &Inst> {
        self.blocks.iter().flat_map(|block| &block.insts)
    }

    /// How many edges lead to each block.
    pub fn arrivals(&self) -> Vec<usize> {
        let mut arrivals = vec![0; self.blocks.len()];
        self.blocks.iter().flat_map(Block::successors).for_each(|target| arrivals[target] += 1);
        arrivals
    }

    pub fn has(&self, wanted: impl Fn(&Effect) -> bool) -> bool {
        self.insts().any(|inst| wanted(&inst.effect))
    }
}

/// Appends to one block of a graph at a time.
pub struct Builder {
    pub graph: Graph,
    pub current: BlockId,
}

impl Builder {
    pub fn push(&mut self, inst: Inst) {
        self.graph.blocks[self.current].insts.push(inst);
    }

    pub fn effect(&mut self, effect: Effect, args: Vec<Expr>) {
        self.push(Inst::new(effect, args, []));
    }

    pub fn assign(&mut self, var: VarId, value: Expr) {
        self.push(Inst::assign(var, value));
    }

    /// A new variable that holds `value` as it is now.
    pub fn hold(&mut self, value: Expr) -> Expr {
        let var = self.graph.add_var(value.width);
        self.assign(var, value);
        self.graph.read(var)
    }

    /// Ends the present block, and goes on in `next`.
    pub fn finish(&mut self, exit: Exit, next: BlockId) {
        self.graph.blocks[self.current].exit = exit;
        self.current = next;
    }

    /// Ends the present block; nothing reaches what is appended next.
    pub fn leave(&mut self, exit: Exit) {
        let next = self.graph.add_block();
        self.finish(exit, next);
    }

    pub fn when(&mut self, condition: Expr, body: impl FnOnce(&mut Self)) {
        let (then, after) = (self.graph.add_block(), self.graph.add_block());
        self.finish(Exit::Branch(condition, then, after), then);
        body(self);
        self.finish(Exit::Jump(after), after);
    }
}
