//! Finds out where emitted segments come from and go to, by following each combination of valid headers.
//! Most programs turn out never to move a byte, and their deparsers shrink to a few stores.
//!
//! For a parser that extracts `ethernet`, perhaps a 4-byte `tag`, and `ipv4`, and a control that removes the
//! tag:
//!
//! ```text
//! emission     origin        position      moves
//! ethernet     Always(0)     Always(0)     Varies           (only if there was a tag)
//! tag          Never         Never         Never            (it is never emitted)
//! ipv4         Varies        Always(14)    Always(false)
//!
//! growth of the frame: Varies (0 or -4)
//! ```
//!
//! This is an abstract interpretation. A `PathState` holds the validity bits, the cursor and the output of one
//! path, and each block is run once for each distinct state that reaches it.

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::{BinaryOp, Expr, ExprKind, Program, SegmentId, VarId, evaluate};

use crate::flatten::Flat;
use crate::graph::{BlockId, Effect, Exit, Inst, KeptFrame, MIN_FRAME_BYTES, Stage};
use crate::optimise::Liveness;

/// Past either of these the analysis gives up, and everything is decided at run time.
const MAX_STEPS: usize = 300_000;
const MAX_STATES_OF_A_BLOCK: usize = 1000;

/// An instruction's block and its position there.
pub type InstId = (BlockId, usize);

/// What is known of a value across all the paths to one instruction. `Never` means that no path gets there.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Seen<T> {
    #[default]
    Never,
    Always(T),
    Varies,
}

impl<T: PartialEq + Copy> Seen<T> {
    fn note(&mut self, value: Option<T>) {
        *self = match (*self, value) {
            (Self::Never, Some(value)) => Self::Always(value),
            (Self::Always(earlier), Some(value)) if earlier == value => *self,
            _ => Self::Varies,
        };
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct EmitFacts {
    /// Whether the segment's bytes are not already where they must end up.
    pub moves: Seen<bool>,
    /// Where it was extracted, in the cases where it was.
    pub origin: Seen<u32>,
    /// Whether it is emitted without having been extracted.
    pub is_new: Seen<bool>,
    /// Its offset in the new frame.
    pub position: Seen<u32>,
}

#[derive(Default)]
pub struct Layout {
    emits: BTreeMap<InstId, EmitFacts>,
    /// How many bytes each deparser adds to the frame.
    growths: BTreeMap<InstId, Seen<i64>>,
    gave_up: bool,
}

impl Layout {
    pub fn of(program: &Program, flat: &Flat) -> Self {
        let mut analysis = Analysis {
            program,
            flat,
            tracked: tracked_bits(flat),
            liveness: Liveness::of(&flat.graph),
            copies: BTreeSet::new(),
            layout: Self::default(),
            steps: 0,
        };

        // Copies made in egress come back to its start, so their states may need more rounds.
        loop {
            let known_copies = analysis.copies.len();
            if analysis.sweep().is_none() {
                return Self { gave_up: true, ..Self::default() };
            }
            if analysis.copies.len() == known_copies {
                return analysis.layout;
            }
        }
    }

    pub fn emit(&self, inst_id: InstId) -> EmitFacts {
        if self.gave_up {
            return EmitFacts {
                moves: Seen::Varies,
                origin: Seen::Varies,
                is_new: Seen::Varies,
                position: Seen::Varies,
            };
        }

        self.emits.get(&inst_id).copied().unwrap_or_default()
    }

    pub fn growth(&self, deparse: InstId) -> Seen<i64> {
        if self.gave_up { Seen::Varies } else { self.growths.get(&deparse).copied().unwrap_or_default() }
    }
}

/// The one-bit variables that decide what is emitted, and those that they are computed from.
fn tracked_bits(flat: &Flat) -> BTreeSet<VarId> {
    let is_bit = |var: &VarId| flat.graph.width(*var) == 1;
    let mut tracked: BTreeSet<VarId> = flat.emit_guards.iter().copied().filter(is_bit).collect();

    loop {
        let count = tracked.len();
        for inst in flat.graph.blocks.iter().rev().flat_map(|block| block.insts.iter().rev()) {
            let targets = match inst.effect {
                Effect::Assign => inst.defined().collect(),
                Effect::SaveCarried(stage, _) => flat.carried_vars.of(stage).to_vec(),
                _ => continue,
            };
            for (target, value) in targets.iter().zip(&inst.args) {
                if tracked.contains(target) {
                    value.for_each_var(&mut |var| tracked.extend(Some(var).filter(is_bit)));
                }
            }
        }

        if tracked.len() == count {
            return tracked;
        }
    }
}

/// A number of bytes: a constant, plus sizes that are known only at run time.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Offset {
    bytes: u64,
    /// Each such size is named by the instruction that found it, so that equal sizes can cancel out.
    unknowns: Vec<InstId>,
}

impl Offset {
    fn plus(&self, other: &Self) -> Self {
        let mut unknowns = [&self.unknowns[..], &other.unknowns].concat();
        unknowns.sort_unstable();
        Self { bytes: self.bytes + other.bytes, unknowns }
    }

    fn fixed(bytes: u64) -> Self {
        Self { bytes, unknowns: Vec::new() }
    }

    fn unknown(inst_id: InstId) -> Self {
        Self { bytes: 0, unknowns: vec![inst_id] }
    }

    fn as_u32(&self) -> Option<u32> {
        u32::try_from(self.bytes).ok().filter(|_| self.unknowns.is_empty())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Emitted {
    inst_id: InstId,
    /// Where the segment was extracted, if it was.
    origin: Option<Offset>,
    position: Offset,
}

/// What one path has done to the frame so far.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct PathState {
    /// The tracked bits that are not zero: `true` for one, `false` for unknown.
    bits: BTreeMap<VarId, bool>,
    cursor: Offset,
    origins: BTreeMap<SegmentId, Offset>,
    /// The extraction that gave each varbit's length variable its present value.
    lengths: BTreeMap<VarId, InstId>,
    output: Offset,
    emitted: Vec<Emitted>,
}

impl PathState {
    fn set(&mut self, bit: VarId, value: Option<bool>) {
        match value {
            Some(false) => self.bits.remove(&bit),
            _ => self.bits.insert(bit, value.is_some()),
        };
    }

    fn keep_frame(&mut self, kept: &KeptFrame) {
        self.origins.retain(|segment, _| kept.segments.binary_search(segment).is_ok());
        self.output = Offset::default();
        self.emitted.clear();

        if !kept.cursor {
            self.cursor = Offset::default();
            self.lengths.clear();
        }
    }
}

struct Analysis<'a> {
    program: &'a Program,
    flat: &'a Flat,
    tracked: BTreeSet<VarId>,
    liveness: Liveness,
    /// The states in which copies start.
    copies: BTreeSet<PathState>,
    layout: Layout,
    steps: usize,
}

impl Analysis<'_> {
    /// Runs every block on each state that reaches it. Returns `None` if that passes a limit.
    fn sweep(&mut self) -> Option<()> {
        let blocks = &self.flat.graph.blocks;
        let mut entry_states = vec![BTreeSet::new(); blocks.len()];
        entry_states[0].insert(PathState::default());

        for (id, block) in blocks.iter().enumerate() {
            let mut states: Vec<PathState> = std::mem::take(&mut entry_states[id]).into_iter().collect();
            for (index, inst) in block.insts.iter().enumerate() {
                if matches!(inst.effect, Effect::RestoreCarried(Stage::Egress)) {
                    states = self.copies.iter().cloned().collect();
                    continue;
                }
                for state in &mut states {
                    if let Some(target) = inst.otherwise
                        && self.may_fail(state, inst)
                    {
                        self.arrive(&mut entry_states, target, state.clone())?;
                    }
                    self.step(state, inst, (id, index));
                }
            }

            for state in states {
                for (target, state) in self.leave(&block.exit, state) {
                    self.arrive(&mut entry_states, target, state)?;
                }
            }
        }

        Some(())
    }

    /// Extraction within the first 14 bytes cannot fail, since every frame holds an Ethernet header.
    fn may_fail(&self, state: &PathState, inst: &Inst) -> bool {
        let Effect::Extract { segment, .. } = inst.effect else { return true };

        let end = state.cursor.plus(&self.size(state, segment, InstId::default()));
        end.as_u32().is_none_or(|end| end > MIN_FRAME_BYTES)
    }

    fn arrive(
        &mut self,
        entry_states: &mut [BTreeSet<PathState>],
        target: BlockId,
        mut state: PathState,
    ) -> Option<()> {
        state.bits.retain(|&bit, _| self.liveness.at_start(target).contains(bit));
        self.steps += 1 + (state.origins.len() + state.emitted.len()) / 8;

        entry_states[target].insert(state);
        (self.steps < MAX_STEPS && entry_states[target].len() <= MAX_STATES_OF_A_BLOCK).then_some(())
    }

    /// The blocks that `exit` can lead to from this state, each with the state on that edge.
    fn leave(&self, exit: &Exit, state: PathState) -> Vec<(BlockId, PathState)> {
        let Exit::Branch(condition, then, otherwise) = exit else {
            return exit.targets().into_iter().map(|target| (target, state.clone())).collect();
        };

        if let Some(holds) = self.bit(&state, condition) {
            return vec![(if holds { *then } else { *otherwise }, state)];
        }

        let assuming = |holds| {
            let mut state = state.clone();
            if let ExprKind::Var(bit) = condition.kind
                && self.tracked.contains(&bit)
            {
                state.set(bit, Some(holds));
            }
            state
        };
        vec![(*then, assuming(true)), (*otherwise, assuming(false))]
    }

    /// The value of a one-bit expression, if the tracked bits decide it.
    fn bit(&self, state: &PathState, expr: &Expr) -> Option<bool> {
        match &expr.kind {
            ExprKind::Not(inner) => return self.bit(state, inner).map(|value| !value),
            // One known operand can be enough.
            ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b) => {
                let decisive = *op == BinaryOp::Or;
                let operands = [self.bit(state, a), self.bit(state, b)];
                return if operands.contains(&Some(decisive)) {
                    Some(decisive)
                } else {
                    operands[0].and(operands[1])
                };
            }
            _ => {}
        }

        let value = evaluate(expr, &mut |leaf| match leaf.kind {
            ExprKind::Var(bit) if self.tracked.contains(&bit) => match state.bits.get(&bit) {
                None => Some(0u8.into()),
                Some(known) => known.then(|| 1u8.into()),
            },
            _ => None,
        });
        value.map(|value| value.bit(0))
    }

    fn step(&mut self, state: &mut PathState, inst: &Inst, inst_id: InstId) {
        for var in inst.defined() {
            state.lengths.remove(&var);
            if self.tracked.contains(&var) {
                let value = match inst.effect {
                    Effect::Assign => self.bit(state, &inst.args[0]),
                    Effect::NewStage(_) => Some(false),
                    _ => None,
                };
                state.set(var, value);
            }
        }

        match &inst.effect {
            Effect::Extract { segment, advance } => {
                if let Some(length) = self.program.segment(*segment).length {
                    state.lengths.insert(length, inst_id);
                }
                state.origins.insert(*segment, state.cursor.clone());
                if *advance {
                    state.cursor = state.cursor.plus(&self.size(state, *segment, inst_id));
                }
            }
            Effect::Skip { advance: true } => {
                let skipped = inst.args[0].as_u64().map_or(Offset::unknown(inst_id), Offset::fixed);
                state.cursor = state.cursor.plus(&skipped);
            }
            Effect::Emit(segment) => {
                let origin = state.origins.get(segment).cloned();
                state.emitted.push(Emitted { inst_id, origin, position: state.output.clone() });
                state.output = state.output.plus(&self.size(state, *segment, inst_id));
            }
            Effect::Deparse => {
                self.record(state, inst_id);
                state.keep_frame(&KeptFrame::default());
            }
            Effect::NewStage(kept) => state.keep_frame(kept),
            Effect::SaveCarried(Stage::Egress, kept) => {
                let mut copy = PathState { bits: BTreeMap::new(), ..state.clone() };
                copy.keep_frame(kept);
                for (var, value) in self.flat.carried_vars.egress.iter().zip(&inst.args) {
                    if self.tracked.contains(var) {
                        copy.set(*var, self.bit(state, value));
                    }
                }
                self.copies.insert(copy);
            }
            _ => {}
        }
    }

    fn size(&self, state: &PathState, segment: SegmentId, inst_id: InstId) -> Offset {
        match self.program.segment(segment).length {
            Some(length) => Offset::unknown(state.lengths.get(&length).copied().unwrap_or(inst_id)),
            None => Offset::fixed(self.program.segment_bytes(segment).into()),
        }
    }

    /// Adds what one path shows of a deparser and its emissions to the layout.
    fn record(&mut self, state: &PathState, deparse: InstId) {
        let PathState { cursor, output, .. } = state;
        let growth = (output.unknowns == cursor.unknowns).then(|| output.bytes as i64 - cursor.bytes as i64);
        self.layout.growths.entry(deparse).or_default().note(growth);

        for Emitted { inst_id, origin, position } in &state.emitted {
            let facts = self.layout.emits.entry(*inst_id).or_default();
            facts.position.note(position.as_u32());
            facts.is_new.note(Some(origin.is_none()));
            let Some(origin) = origin else {
                facts.moves.note(Some(true));
                continue;
            };

            facts.origin.note(origin.as_u32());

            // A segment stays in place if it is as far from the payload as it was, that is, if
            // `cursor - origin == output - position`.
            let before = origin.plus(output);
            let after = position.plus(cursor);
            facts.moves.note((before.unknowns == after.unknowns).then_some(before.bytes != after.bytes));
        }
    }
}
