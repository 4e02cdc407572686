//! The back end's form of a program: an acyclic control-flow graph of basic blocks.
//!
//! Every instruction has the same shape, `results = effect(args) else block`, so a pass can follow reads,
//! writes and edges without knowing each [`Effect`]. It is not SSA: a variable may be assigned many times.

use std::sync::Arc;

use p4k_artifact::{ActionId, CounterId, DigestId, MeterId, RegisterId, TableId};
use p4k_ir::{DropReason, Expr, ExprKind, Path, SegmentId, VarId};

/// No frame is shorter than an Ethernet header.
pub const MIN_FRAME_BYTES: u32 = 14;

pub type BlockId = usize;

/// Block 0 is the entry, and after [`Graph::simplify_cfg`] every edge leads to a later block.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    /// Each variable's width. All are zero at the entry.
    pub widths: Vec<u32>,
    pub blocks: Vec<Block>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Block {
    pub insts: Vec<Inst>,
    pub exit: Exit,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Inst {
    pub effect: Effect,
    pub args: Vec<Expr>,
    /// `None` where nothing reads the result.
    pub results: Vec<Option<VarId>>,
    /// Where to go, with no result set, if the effect fails.
    pub otherwise: Option<BlockId>,
}

/// One `apply()` of a table in the program. Later instructions use it to refer to the entry that matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ApplySite {
    pub table: TableId,
    pub number: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stage {
    Ingress,
    Egress,
}

/// Where a value is saved for another run of a BPF program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum SaveArea {
    /// This frame's, for its next pass and for its copies.
    Own,
    /// That of the frame which this one is a copy of.
    Parent,
    /// That of a hand-over from XDP to TC, which the frame finds by its ticket number.
    Ticket,
}

/// What a stage knows of the frame that it takes over.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct KeptFrame {
    /// Whether the parser's cursor is carried.
    pub cursor: bool,
    /// The carried segments, whose fields still stand for the bytes that they were extracted from.
    pub segments: Vec<SegmentId>,
    /// The carried variables that are in none of those segments.
    pub other_vars: Vec<VarId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReplicaKind {
    Session,
    Multicast,
    Flood,
}

/// What an instruction does. Each comment reads `arguments → results`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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
    /// → the variables that the new stage starts as zero. This does not count as writing a header's fields.
    NewStage(Arc<KeptFrame>),
    /// one value for each variable that the stage's `RestoreCarried` sets
    SaveCarried(Stage, Arc<KeptFrame>),
    /// → the carried variables
    RestoreCarried(Stage),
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
    /// how many bytes `Load` and `Store` must be able to reach, as for `bpf_skb_pull_data`
    Pull,
    /// growth, in two's complement
    Resize,
    /// offset → sum
    SumFrom,
    /// whether the edit reached past the Ethernet header
    AfterEdit,
    /// value. The variable names the slot.
    Save(SaveArea, VarId),
    /// → value
    Restore(SaveArea, VarId),

    // These exist only on straight paths; see `crate::straight`.
    /// Lets `Peek` and `Poke` use the frame's first `bytes`, until something resizes or pulls it. It fails if the
    /// frame lacks them.
    Reach {
        bytes: u32,
    },
    /// → the field at a bit position, which lies within the first `bytes`
    Peek {
        bytes: u32,
        position: u32,
    },
    /// a value of whole bytes for each byte position
    Poke {
        positions: Vec<u32>,
    },

    // These exist only in the program for samples of a GSO batch; see `crate::batch`.
    /// → whether the sample is of several segments
    IsBatch,
    /// condition. If it holds, the run ends as with `End::Split`.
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
    /// port → depth or delay
    Queue(p4k_ir::QueueMeasure),
    /// key, selector hash → hit, action
    Lookup(ApplySite),
    /// → the action's parameters
    Params(ApplySite, ActionId),
    /// index, unless direct; the bytes of a bridged header that is not in the frame
    Count(CounterId, Option<ApplySite>),
    /// index, unless direct; colour; bytes as for `Count` → colour
    Meter(MeterId, Option<ApplySite>),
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
    SetIdleTime(ApplySite),
    /// id, class of service
    Replicate(ReplicaKind, Path),
}

/// A block's terminator.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Exit {
    Jump(BlockId),
    Branch(Expr, BlockId, BlockId),
    /// To the target at the value's position, or to the last one.
    Switch(Expr, Vec<BlockId>),
    End(End, Vec<Expr>),
}

/// How a run of the program ends. Comments give the arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum End {
    Drop(DropReason),
    NoPort,
    Consume,
    /// skip
    PassOn,
    /// port, class of service
    Send,
    /// Resubmission or recirculation, by a tail call.
    Restart(Path),
    /// XDP passes the frame to TC, which resumes at the hand-over with this number.
    HandOver(u32),
    /// A run on a sample gives up, so that the batch is segmented and the program runs on each segment.
    Split,
}

impl Default for Exit {
    fn default() -> Self {
        Self::End(End::Consume, Vec::new())
    }
}

impl Effect {
    /// Whether it has no side effects, and so can be removed if nothing reads its results.
    pub fn is_pure(&self) -> bool {
        use Effect::*;
        matches!(
            self,
            Assign
                | Entry
                | Load { .. }
                | Peek { .. }
                | LoadBytes
                | IsBatch
                | LoadLabels { .. }
                | LoadVarbitLabels
                | PortMtu
                | Queue(_)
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
    pub fn predecessor_counts(&self) -> Vec<usize> {
        let mut arrivals = vec![0; self.blocks.len()];
        for target in self.blocks.iter().flat_map(Block::successors) {
            arrivals[target] += 1;
        }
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

    /// Copies `value` into a new variable, so that later assignments do not change it.
    pub fn snapshot(&mut self, value: Expr) -> Expr {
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

    /// Appends `if condition { body }`.
    pub fn when(&mut self, condition: Expr, body: impl FnOnce(&mut Self)) {
        let then = self.graph.add_block();
        let after = self.graph.add_block();

        self.finish(Exit::Branch(condition, then, after), then);
        body(self);
        self.finish(Exit::Jump(after), after);
    }
}
