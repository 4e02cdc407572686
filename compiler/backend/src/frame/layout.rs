//! Finds out where emitted segments come from and go to, by following each combination of valid headers.
//! Most programs turn out never to move a byte, and their deparsers shrink to a few stores.

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::{BinaryOp, Expr, ExprKind, Program, SegmentId, VarId, evaluate};

use crate::flatten::Flat;
use crate::graph::{BlockId, Effect, Exit, Inst, KeptFrame, MIN_FRAME_BYTES, Stage};
use crate::optimise::Liveness;

/// Past either of these the analysis gives up, and everything is decided at run time.
const MAX_STEPS: usize = 300_000;
const MAX_STATES_OF_A_BLOCK: usize = 1000;

/// An instruction's block and its position there.
pub type Place = (BlockId, usize);

/// What is known of a number across all the ways to one place.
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
    pub is_new: Seen<bool>,
    pub position: Seen<u32>,
}

#[derive(Default)]
pub struct Layout {
    emits: BTreeMap<Place, EmitFacts>,
    growths: BTreeMap<Place, Seen<i64>>,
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

    pub fn emit(&self, place: Place) -> EmitFacts {
        if self.gave_up {
            return EmitFacts {
                moves: Seen::Varies,
                origin: Seen::Varies,
                is_new: Seen::Varies,
                position: Seen::Varies,
            };
        }
        self.emits.get(&place).copied().unwrap_or_default()
    }

    pub fn growth(&self, deparse: Place) -> Seen<i64> {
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
                Effect::Bequeath(stage, _) => flat.inherited.of(stage).to_vec(),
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

/// A number of bytes: a constant plus the sizes, known only at run time, that some instructions found.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Offset {
    bytes: u64,
    unknowns: Vec<Place>,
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

    fn unknown(place: Place) -> Self {
        Self { bytes: 0, unknowns: vec![place] }
    }

    fn as_u32(&self) -> Option<u32> {
        u32::try_from(self.bytes).ok().filter(|_| self.unknowns.is_empty())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    /// The tracked bits that are not zero: `true` for one, `false` for unknown.
    bits: BTreeMap<VarId, bool>,
    cursor: Offset,
    origins: BTreeMap<SegmentId, Offset>,
    /// The extraction that gave each varbit's length variable its present value.
    lengths: BTreeMap<VarId, Place>,
    output: Offset,
    /// Each emission, its origin and its position.
    emitted: Vec<(Place, Option<Offset>, Offset)>,
}

impl State {
    fn set(&mut self, bit: VarId, value: Option<bool>) {
        match value {
            Some(false) => self.bits.remove(&bit),
            _ => self.bits.insert(bit, value.is_some()),
        };
    }

    fn keep_frame(&mut self, kept: &KeptFrame) {
        self.origins.retain(|segment, _| kept.segments.binary_search(segment).is_ok());
        (self.output, self.emitted) = Default::default();
        if !kept.cursor {
            (self.cursor, self.lengths) = Default::default();
        }
    }
}

struct Analysis<'a> {
    program: &'a Program,
    flat: &'a Flat,
    tracked: BTreeSet<VarId>,
    liveness: Liveness,
    /// The states in which copies start.
    copies: BTreeSet<State>,
    layout: Layout,
    steps: usize,
}

impl Analysis<'_> {
    fn sweep(&mut self) -> Option<()> {
        let blocks = &self.flat.graph.blocks;
        let mut arrivals = vec![BTreeSet::new(); blocks.len()];
        arrivals[0].insert(State::default());
        for (id, block) in blocks.iter().enumerate() {
            let mut states: Vec<State> = std::mem::take(&mut arrivals[id]).into_iter().collect();
            for (index, inst) in block.insts.iter().enumerate() {
                if matches!(inst.effect, Effect::Inherit(Stage::Egress)) {
                    states = self.copies.iter().cloned().collect();
                    continue;
                }
                for state in &mut states {
                    if let Some(target) = inst.otherwise
                        && self.may_fail(state, inst)
                    {
                        self.arrive(&mut arrivals, target, state.clone())?;
                    }
                    self.step(state, inst, (id, index));
                }
            }
            for state in states {
                for (target, state) in self.leave(&block.exit, state) {
                    self.arrive(&mut arrivals, target, state)?;
                }
            }
        }
        Some(())
    }

    /// Every frame holds an Ethernet header.
    fn may_fail(&self, state: &State, inst: &Inst) -> bool {
        let Effect::Extract { segment, .. } = inst.effect else { return true };
        let end = state.cursor.plus(&self.size(state, segment, Place::default()));
        end.as_u32().is_none_or(|end| end > MIN_FRAME_BYTES)
    }

    fn arrive(&mut self, arrivals: &mut [BTreeSet<State>], target: BlockId, mut state: State) -> Option<()> {
        state.bits.retain(|&bit, _| self.liveness.at_start(target).contains(bit));
        self.steps += 1 + (state.origins.len() + state.emitted.len()) / 8;
        arrivals[target].insert(state);
        (self.steps < MAX_STEPS && arrivals[target].len() <= MAX_STATES_OF_A_BLOCK).then_some(())
    }

    fn leave(&self, exit: &Exit, state: State) -> Vec<(BlockId, State)> {
        let Exit::Branch(condition, then, otherwise) = exit else {
            return exit.targets().into_iter().map(|target| (target, state.clone())).collect();
        };
        match self.bit(&state, condition) {
            Some(holds) => vec![(if holds { *then } else { *otherwise }, state)],
            None => [(*then, true), (*otherwise, false)]
                .map(|(target, holds)| {
                    let mut state = state.clone();
                    if let ExprKind::Var(bit) = condition.kind
                        && self.tracked.contains(&bit)
                    {
                        state.set(bit, Some(holds));
                    }
                    (target, state)
                })
                .into(),
        }
    }

    fn bit(&self, state: &State, expr: &Expr) -> Option<bool> {
        match &expr.kind {
            ExprKind::Not(inner) => return self.bit(state, inner).map(|value| !value),
            // One known operand can be enough.
            ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b) => {
                let (decisive, operands) = (*op == BinaryOp::Or, [self.bit(state, a), self.bit(state, b)]);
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

    fn step(&mut self, state: &mut State, inst: &Inst, place: Place) {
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
                    state.lengths.insert(length, place);
                }
                state.origins.insert(*segment, state.cursor.clone());
                if *advance {
                    state.cursor = state.cursor.plus(&self.size(state, *segment, place));
                }
            }
            Effect::Skip { advance: true } => {
                state.cursor =
                    state.cursor.plus(&inst.args[0].as_u64().map_or(Offset::unknown(place), Offset::fixed));
            }
            Effect::Emit(segment) => {
                state.emitted.push((place, state.origins.get(segment).cloned(), state.output.clone()));
                state.output = state.output.plus(&self.size(state, *segment, place));
            }
            Effect::Deparse => {
                self.record(state, place);
                state.keep_frame(&KeptFrame::default());
            }
            Effect::NewStage(kept) => state.keep_frame(kept),
            Effect::Bequeath(Stage::Egress, kept) => {
                let mut copy = State { bits: BTreeMap::new(), ..state.clone() };
                copy.keep_frame(kept);
                for (var, value) in self.flat.inherited.egress.iter().zip(&inst.args) {
                    if self.tracked.contains(var) {
                        copy.set(*var, self.bit(state, value));
                    }
                }
                self.copies.insert(copy);
            }
            _ => {}
        }
    }

    fn size(&self, state: &State, segment: SegmentId, place: Place) -> Offset {
        match self.program.segment(segment).length {
            Some(length) => Offset::unknown(state.lengths.get(&length).copied().unwrap_or(place)),
            None => Offset::fixed(self.program.segment_bytes(segment).into()),
        }
    }

    fn record(&mut self, state: &State, deparse: Place) {
        let State { cursor, output, .. } = state;
        let growth = (output.unknowns == cursor.unknowns).then(|| output.bytes as i64 - cursor.bytes as i64);
        self.layout.growths.entry(deparse).or_default().note(growth);
        for (place, origin, position) in &state.emitted {
            let facts = self.layout.emits.entry(*place).or_default();
            facts.position.note(position.as_u32());
            facts.is_new.note(Some(origin.is_none()));
            let Some(origin) = origin else {
                facts.moves.note(Some(true));
                continue;
            };
            facts.origin.note(origin.as_u32());
            // It stays if it is as far from the payload as it was.
            let (before, after) = (origin.plus(output), position.plus(cursor));
            facts.moves.note((before.unknowns == after.unknowns).then_some(before.bytes != after.bytes));
        }
    }
}
