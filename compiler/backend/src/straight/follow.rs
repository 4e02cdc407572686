//! Runs the general program on what is known at compile time, and writes code for the rest.
//!
//! Each block is run once for each *version*: a state in which all offsets are constants. A version that meets
//! something it cannot do returns to the general program; see `leave`.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use p4k_ir::{BinaryOp, Expr, ExprKind, VarId};

use super::bits::{self, Bit};
use super::facts::Facts;
use super::general::{self, General, is_unrepeatable};
use super::leave::Checkpoints;
use super::state::{Combination, InstId, Reparse, Slot, State};
use super::values::{Name, Using};
use crate::graph::{BlockId, Builder, Effect, Exit, Graph, Inst, MIN_FRAME_BYTES};

/// No straight path reaches further into a frame, or makes it longer than this.
const MAX_FRAME_BYTES: u32 = 256;
/// How many versions of one block are followed. Any more return to the general program.
const MAX_VERSIONS: usize = 48;

/// A state, and the block where its code is to be appended.
pub struct Edge {
    pub state: State,
    pub block: BlockId,
}

/// The version cannot go on along a straight path.
pub struct Stuck;

pub struct Follower<'a> {
    pub general: &'a General,
    /// Empty if the task is only to find the parser's combinations.
    chosen: &'a [Combination],
    /// The general program's blocks, and then those of the straight paths.
    pub out: Builder,
    pub names: BTreeMap<(Name, u32), VarId>,
    /// The position in the frame of each `Name::Peeked` variable.
    pub peeked: BTreeMap<VarId, u32>,
    pub checkpoints: Checkpoints,
    /// The edges into each block of the general program.
    waiting: Vec<Vec<Edge>>,
    /// The combinations that the parser has been seen to end with.
    found: BTreeSet<Combination>,
    /// The chosen combinations whose frames can get to the end of their edits.
    pub finished: BTreeSet<usize>,
    /// Whether a version was stuck where it could not return to the general program.
    pub has_failed: bool,
}

/// The combinations that the parser can make of a frame with these bits.
pub fn combinations(general: &General, facts: Facts) -> BTreeSet<Combination> {
    Follower::run(general, &[], facts).found
}

/// The program with a straight path for each combination, if each can have one.
pub fn straight_paths(general: &General, chosen: &[Combination]) -> Option<Graph> {
    let follower = Follower::run(general, chosen, Facts::default());
    (!follower.has_failed && follower.finished.len() == chosen.len()).then_some(follower.out.graph)
}

impl<'a> Follower<'a> {
    fn run(general: &'a General, chosen: &'a [Combination], facts: Facts) -> Self {
        let mut graph = general.graph.clone();
        let entry = graph.add_block();
        graph.blocks[0].retarget(|target| if target == general.start { entry } else { target });

        let mut this = Self {
            general,
            chosen,
            out: Builder { graph, current: entry },
            names: BTreeMap::new(),
            peeked: BTreeMap::new(),
            checkpoints: Checkpoints::default(),
            waiting: general.graph.blocks.iter().map(|_| Vec::new()).collect(),
            found: BTreeSet::new(),
            finished: BTreeSet::new(),
            has_failed: false,
        };
        this.waiting[general.start].push(Edge { state: State { facts, ..State::default() }, block: entry });

        for id in general.start..general.graph.blocks.len() {
            let edges = mem::take(&mut this.waiting[id]);
            for (number, Edge { mut state, block }) in this.join(id, edges).into_iter().enumerate() {
                this.out.current = block;
                this.note_checkpoint(id, &mut state);
                if number >= MAX_VERSIONS || this.block(id, &mut state).is_err() {
                    this.go_back(&state);
                }
            }
        }
        this
    }

    fn block(&mut self, id: BlockId, state: &mut State) -> Result<(), Stuck> {
        let general = self.general;
        if !general.touches_frame[id] && general.may_resize[id] {
            self.end_parser(state)?;
            self.finish(id, state);
            return Ok(());
        }

        for (index, inst) in general.graph.blocks[id].insts.iter().enumerate() {
            self.inst(state, inst, (id, index))?;
        }
        self.exit(&general.graph.blocks[id].exit, mem::take(state));
        Ok(())
    }

    fn inst(&mut self, state: &mut State, inst: &Inst, inst_id: InstId) -> Result<(), Stuck> {
        use Effect::*;
        if let Some(offset) = general::offset(inst) {
            let offset = self.rewrite(state, offset, Using::AllFacts).as_u64();
            let offset = offset.and_then(|offset| u32::try_from(offset).ok()).ok_or(Stuck)?;
            return self.frame_inst(state, inst, inst_id, offset);
        }

        match inst.effect {
            Assign => self.assignment(state, inst, inst_id),
            Truncate if self.rewrite(state, &inst.args[0], Using::AllFacts).as_u64() == Some(0) => {}
            AfterEdit => {
                let past_ethernet = self.rewrite(state, &inst.args[0], Using::FactsButOfFrame);
                let before = self.expr_of(&state.value(Slot::EditedPastEthernet, 1));
                self.set(
                    state,
                    Slot::EditedPastEthernet,
                    before.binary(BinaryOp::Or, past_ethernet),
                    inst_id,
                );
                state.values.insert(Slot::Edited, bits::filled(true, 1));
            }
            FrameLength => {
                let length = self.var(Name::Result(inst_id, 1), 32);
                self.out.push(Inst::new(FrameLength, Vec::new(), [length]));
                state.at_least.insert(length, state.reached);
                for var in inst.defined() {
                    self.set(state, Slot::Var(var), grown(self.out.graph.read(length), state), inst_id);
                }
            }
            Now
            | Random
            | RequirePort
            | PortMtu
            | Queue(_)
            | Lookup(_)
            | Params(..)
            | Count(..)
            | Meter(..)
            | RegisterRead(_)
            | RegisterWrite(_)
            | Lock
            | Unlock
            | Digest(_)
            | Insert { .. }
            | Delete(_)
            | SetIdleTime(_) => {
                return self.copy(state, inst, inst_id);
            }
            _ => return Err(Stuck),
        }
        Ok(())
    }

    /// Runs an instruction on the frame that the program sees. The real one is left alone.
    fn frame_inst(
        &mut self,
        state: &mut State,
        inst: &Inst,
        inst_id: InstId,
        offset: u32,
    ) -> Result<(), Stuck> {
        let bit_at = |position: u32| (8 * offset + position) as usize;

        match &inst.effect {
            Effect::Pull => {
                state.pulled = state.pulled.max(offset.saturating_add_signed(-state.growth()));
                state.reparse = Reparse { stage: (inst_id.0, state.growth()), ..Reparse::default() };
            }
            Effect::Require => self.require(state, offset, Some(inst_id))?,
            Effect::Load { bytes, positions } => {
                self.require(state, offset.saturating_add(*bytes), inst.otherwise.and(Some(inst_id)))?;
                note_header(state, (offset, *bytes), inst.otherwise.is_some());

                for (var, &position) in inst.results.iter().zip(positions) {
                    let Some(var) = *var else { continue };
                    let field =
                        &state.frame[bit_at(position)..bit_at(position + self.general.graph.width(var))];
                    state.values.insert(Slot::Var(var), field.into());
                }
            }
            Effect::Store { bytes, positions } => {
                self.end_parser(state)?;
                self.require(state, offset.saturating_add(*bytes), None)?;
                state.headers.retain(|&(start, size)| start + size <= offset || start >= offset + bytes);
                state.headers.insert((offset, *bytes));

                for (number, (value, position)) in inst.args[1..].iter().zip(positions).enumerate() {
                    let value = self.compute(state, value, Name::Result(inst_id, number));
                    state.frame[bit_at(8 * position)..][..value.len()].copy_from_slice(&value);
                    if offset + position < MIN_FRAME_BYTES {
                        state.values.insert(Slot::EthernetWritten, bits::filled(true, 1));
                    }
                }
            }
            _ => {
                self.end_parser(state)?;
                // The general program pads a frame that would be too short.
                let bytes = state.frame_bytes().saturating_add_signed(offset as i32);
                if !(MIN_FRAME_BYTES..=MAX_FRAME_BYTES).contains(&bytes) {
                    return Err(Stuck);
                }
                state.resize(offset as i32);
                state.values.insert(Slot::EthernetWritten, bits::filled(true, 1));
            }
        }
        Ok(())
    }

    /// Makes sure of the frame's first `bytes`. `check` is the instruction, if it is a bounds check of a parser.
    fn require(&mut self, state: &mut State, bytes: u32, check: Option<InstId>) -> Result<(), Stuck> {
        if state.chosen.is_some() {
            return if bytes <= state.frame_bytes() { Ok(()) } else { Err(Stuck) };
        }

        state.parsed.checks.extend(check);
        state.parsed.bytes = state.parsed.bytes.max(bytes).max(MIN_FRAME_BYTES);

        // One check serves for as many bytes as all the combinations that are still possible have.
        let possible = self.chosen.iter().filter(|it| it.checks.starts_with(&state.parsed.checks));
        let shortest =
            possible.map(|it| it.bytes).min().or(self.chosen.is_empty().then_some(0)).ok_or(Stuck)?;
        let wanted = shortest.max(state.parsed.bytes);
        if wanted > MAX_FRAME_BYTES {
            return Err(Stuck);
        }

        if wanted > state.reached {
            self.out.push(reach(wanted).or_else(self.general.start));
            state.frame.extend((8 * state.reached..8 * wanted).map(Bit::Frame));
            state.reached = wanted;
        }
        Ok(())
    }

    /// The first parser is over at the first edit or unrepeatable effect. Only chosen combinations go on.
    fn end_parser(&mut self, state: &mut State) -> Result<(), Stuck> {
        if state.chosen.is_some() {
            return Ok(());
        }

        self.found.insert(state.parsed.clone());
        let position = self.chosen.iter().position(|it| *it == state.parsed).ok_or(Stuck)?;
        state.chosen = Some(position);

        let combination = self.var(Name::Combination, 8);
        self.out.assign(combination, Expr::constant(8, position));
        Ok(())
    }

    fn assignment(&mut self, state: &mut State, inst: &Inst, inst_id: InstId) {
        for var in inst.defined() {
            let value = self.compute(state, &inst.args[0], Name::Result(inst_id, 0));
            state.values.insert(Slot::Var(var), value);
        }
    }

    /// The bits of a general expression, which goes into the variable `name` unless it only moves bits.
    fn compute(&mut self, state: &mut State, expr: &Expr, name: Name) -> bits::Bits {
        let plain = self.rewrite(state, expr, Using::NoFacts);
        self.bits_of(&plain).unwrap_or_else(|| {
            let value = self.rewrite(state, expr, Using::FactsButOfFrame);
            self.bind(state, value, name)
        })
    }

    fn set(&mut self, state: &mut State, slot: Slot, value: Expr, inst_id: InstId) {
        let value = self.bind(state, value, Name::Result(inst_id, 0));
        state.values.insert(slot, value);
    }

    /// Like [`Self::compute`], for an expression of the straight path.
    fn bind(&mut self, state: &mut State, value: Expr, name: Name) -> bits::Bits {
        let value = crate::optimise::simplify(&value).unwrap_or(value);
        if let Some(bits) = self.bits_of(&value) {
            return bits;
        }

        let var = self.var(name, value.width);
        if let ExprKind::Binary(BinaryOp::Add, length, growth) = &value.kind
            && let (ExprKind::Var(length), Some(growth)) = (&length.kind, growth.as_u64())
            && (growth as i32).unsigned_abs() <= MAX_FRAME_BYTES
            && let Some(least) =
                state.at_least.get(length).and_then(|it| it.checked_add_signed(growth as i32))
        {
            state.at_least.insert(var, least);
        }

        let bits = bits::of_var(var, value.width);
        self.push(Inst::assign(var, value));
        bits
    }

    /// Writes an instruction that has nothing to do with the frame's bytes.
    fn copy(&mut self, state: &mut State, inst: &Inst, inst_id: InstId) -> Result<(), Stuck> {
        if is_unrepeatable(&inst.effect) {
            self.end_parser(state)?;
            state.checkpoint = None;
        }

        let mut args: Vec<Expr> =
            inst.args.iter().map(|arg| self.rewrite(state, arg, Using::FactsButOfFrame)).collect();
        if let (Effect::Count(..) | Effect::Meter(..), Some(omitted_bytes)) = (&inst.effect, args.last_mut())
        {
            *omitted_bytes = grown(omitted_bytes.clone(), state);
        }
        let otherwise = inst.otherwise.map(|target| self.fork(target, state.clone()));

        let mut results = inst.results.clone();
        for (number, result) in results.iter_mut().enumerate() {
            let Some(general) = *result else { continue };
            let width = self.general.graph.width(general);
            let var = self.var(Name::Result(inst_id, number), width);
            state.values.insert(Slot::Var(general), bits::of_var(var, width));
            *result = Some(var);
        }

        self.push(Inst { effect: inst.effect.clone(), args, results, otherwise });
        Ok(())
    }

    fn exit(&mut self, exit: &Exit, state: State) {
        let block = self.out.current;
        let targets = exit.targets();
        let decided = exit.args().first().map(|value| self.rewrite(&state, value, Using::AllFacts).as_u64());

        let (value, targets) = match (exit, decided.flatten()) {
            (Exit::Branch(condition, ..), None) => (condition, targets),
            (Exit::Switch(value, _), None) => (value, targets),
            (Exit::Branch(..), Some(holds)) => {
                return self.waiting[targets[usize::from(holds == 0)]].push(Edge { state, block });
            }
            (_, case) => {
                let target = targets[(case.unwrap_or(0) as usize).min(targets.len() - 1)];
                return self.waiting[target].push(Edge { state, block });
            }
        };

        let value = self.rewrite(&state, value, Using::FactsButOfFrame);
        self.peek(std::slice::from_ref(&value));

        self.out.graph.blocks[block].exit = if let Exit::Branch(_, then, otherwise) = *exit {
            let [then, otherwise] = [(then, true), (otherwise, false)].map(|(target, holds)| {
                let mut state = state.clone();
                state.facts.assume(&value, holds, &|part| self.bits_of(part));
                self.fork(target, state)
            });
            Exit::Branch(value, then, otherwise)
        } else {
            let distinct: BTreeSet<BlockId> = targets.iter().copied().collect();
            let forks: BTreeMap<_, _> =
                distinct.into_iter().map(|it| (it, self.fork(it, state.clone()))).collect();
            Exit::Switch(value, targets.iter().map(|target| forks[target]).collect())
        };
    }

    /// Makes a block for an edge into the general program's `target`.
    fn fork(&mut self, target: BlockId, state: State) -> BlockId {
        let block = self.out.graph.add_block();
        self.waiting[target].push(Edge { state, block });
        block
    }
}

pub fn reach(bytes: u32) -> Inst {
    Inst::new(Effect::Reach { bytes }, Vec::new(), [])
}

/// Corrects a length for the resizes that have been put off.
fn grown(length: Expr, state: &State) -> Expr {
    length.binary(BinaryOp::Add, Expr::constant(32, state.growth() as u32))
}

/// The first parser's loads show where the headers are, and a later parser's are scored by that.
fn note_header(state: &mut State, header: (u32, u32), is_parsed: bool) {
    let (hits, misses) = &mut state.reparse.score;
    match state.chosen {
        None => _ = state.headers.insert(header),
        Some(_) if !is_parsed => {}
        Some(_) if state.headers.contains(&header) => *hits += 1,
        Some(_) => *misses -= 1,
    }
}
