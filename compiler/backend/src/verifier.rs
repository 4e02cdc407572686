//! Estimates the verifier's work on a program whose variables are all in registers and on the stack.
//!
//! The verifier merges two paths only where it knows the same of each live variable on both. So this follows
//! the graph as it would, with a set of states for each block.
//!
//! ```text
//! if a { x = 1 }        2 states follow: x is 0 or 1
//! if b { y = 1 }        4 states
//! if c { z = 1 }        8 states
//! use(x, y, z)          is verified 8 times; after it the three are dead, and 1 state is left
//! ```
//!
//! The work is the sum, over the blocks, of their visits times their estimated instructions.
//!
//! A block is visited once in each state only while it has few. The verifier drops a remembered state that
//! fails to match a few times running, so among many states it finds none again, and follows every path.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};

use p4k_ir::{BinaryOp, Expr, ExprKind, VarId, evaluate};

use crate::graph::{Block, BlockId, Effect, Exit, Graph, Inst};
use crate::optimise::Liveness;

/// A third of the instructions that the verifier will follow, since it merges less often than it could.
const MAX_WORK: u64 = 330_000;
/// With more states than this at a block, the verifier is taken to merge no paths there.
const MAX_REMEMBERED_STATES: usize = 8;
/// Bounds the estimate's own time. States that add up to this are too large for the stack anyway.
const MAX_FACTS: usize = 2_000_000;
/// A lookup or an insertion has several paths, so the verifier follows more instructions than it has.
const TABLE_CALL_WORK: u64 = 800;
const TABLE_CALL_LENGTH: u64 = 200;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Knowledge {
    Value(u64),
    /// A hash of the tests that have narrowed it down. Equal hashes stand for equal bounds.
    Bounds(u64),
}

/// Nothing is known of a variable that is absent.
type State = BTreeMap<VarId, Knowledge>;

/// The states in which each block is reached. They are counted as they are added, since one block can multiply
/// them past the limits.
struct EntryStates {
    liveness: Liveness,
    block_costs: Vec<u64>,
    /// Each with the number of paths that arrive in it.
    states: Vec<HashMap<State, u64>>,
    work: u64,
    facts: usize,
}

impl EntryStates {
    fn add(&mut self, target: BlockId, mut state: State, paths: u64) {
        state.retain(|&var, _| self.liveness.at_start(target).contains(var));

        let facts = state.len();
        let arrivals = self.states[target].entry(state).or_insert_with(|| {
            self.work += self.block_costs[target];
            self.facts += facts;
            0
        });
        *arrivals += paths;
    }

    /// A block's states, each with how often the verifier goes through the block in it.
    fn visits(&mut self, block: BlockId) -> HashMap<State, u64> {
        let mut states = std::mem::take(&mut self.states[block]);
        if states.len() <= MAX_REMEMBERED_STATES {
            states.values_mut().for_each(|visits| *visits = 1);
        }

        // `add` has counted the first visit in each state.
        self.work += states.values().map(|visits| (visits - 1) * self.block_costs[block]).sum::<u64>();
        states
    }

    fn is_within_limits(&self, sharers: usize) -> bool {
        self.work * sharers as u64 <= MAX_WORK && self.facts <= MAX_FACTS
    }
}

/// Whether the verifier's work stays within its limit, of which each of `sharers` programs gets an equal part.
pub fn is_within_budget(graph: &Graph, sharers: usize) -> bool {
    let liveness = Liveness::of(graph);
    let zeros = liveness.at_start(0).iter().map(|var| (var, Knowledge::Value(0))).collect();
    let mut entry_states = EntryStates {
        liveness,
        block_costs: graph.blocks.iter().map(block_cost).collect(),
        states: vec![HashMap::new(); graph.blocks.len()],
        work: 0,
        facts: 0,
    };
    entry_states.add(0, zeros, 1);

    for (id, block) in graph.blocks.iter().enumerate() {
        for (mut state, visits) in entry_states.visits(id) {
            for inst in &block.insts {
                if let Some(target) = inst.otherwise {
                    entry_states.add(target, state.clone(), visits);
                }
                step(&mut state, inst);
            }
            leave(&block.exit, id, state, &mut |target, state| entry_states.add(target, state, visits));

            if !entry_states.is_within_limits(sharers) {
                return false;
            }
        }
    }
    true
}

/// Roughly how many instructions the program has.
pub fn estimated_length(graph: &Graph) -> u64 {
    let work: u64 = graph.blocks.iter().map(block_cost).sum();
    let table_calls =
        graph.blocks.iter().flat_map(|block| &block.insts).filter(|inst| is_table_call(inst)).count();

    work - table_calls as u64 * (TABLE_CALL_WORK - TABLE_CALL_LENGTH)
}

fn block_cost(block: &Block) -> u64 {
    block.insts.iter().map(inst_cost).sum::<u64>() + exit_cost(&block.exit)
}

fn bounds(value: impl Hash) -> Knowledge {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    Knowledge::Bounds(hasher.finish())
}

fn value(state: &State, expr: &Expr) -> Option<u64> {
    let mut leaf = |leaf: &Expr| match leaf.kind {
        ExprKind::Var(var) => match state.get(&var)? {
            Knowledge::Value(value) => Some((*value).into()),
            Knowledge::Bounds(_) => None,
        },
        _ => None,
    };
    evaluate(expr, &mut leaf)?.try_into().ok()
}

/// A value that is computed from something known has bounds, even if it is no constant.
fn knowledge_of(state: &State, expr: &Expr) -> Option<Knowledge> {
    if let Some(value) = value(state, expr) {
        return Some(Knowledge::Value(value));
    }

    let mut inputs = Vec::new();
    expr.for_each_var(&mut |var| inputs.extend(state.get(&var).copied()));
    (!inputs.is_empty() || expr.as_const().is_some()).then(|| bounds((expr, inputs)))
}

fn step(state: &mut State, inst: &Inst) {
    let known = match (&inst.effect, &inst.args[..]) {
        (Effect::Assign, [expr]) => knowledge_of(state, expr),
        _ => None,
    };

    for var in inst.defined() {
        match known {
            Some(known) => state.insert(var, known),
            None => state.remove(&var),
        };
    }
}

fn leave(exit: &Exit, from: BlockId, state: State, arrive: &mut impl FnMut(BlockId, State)) {
    let Exit::Branch(condition, then, otherwise) = exit else {
        for target in exit.targets() {
            arrive(target, state.clone());
        }
        return;
    };

    if let Some(holds) = value(&state, condition) {
        return arrive(if holds == 1 { *then } else { *otherwise }, state);
    }

    // Each test within the condition is a way into both arms, and leaves its own bounds on the variables.
    for (way, target) in (0..branch_count(condition)).flat_map(|way| [(way, *then), (way, *otherwise)]) {
        let mut state = state.clone();
        condition.for_each_var(&mut |var| {
            let earlier = state.get(&var).copied();
            if !matches!(earlier, Some(Knowledge::Value(_))) {
                state.insert(var, bounds((earlier, from, way, target)));
            }
        });
        arrive(target, state);
    }
}

fn exit_cost(exit: &Exit) -> u64 {
    match exit {
        Exit::Branch(condition, ..) => expr_cost(condition),
        Exit::End(..) => 150,
        Exit::Jump(_) | Exit::Switch(..) => 2,
    }
}

fn is_table_call(inst: &Inst) -> bool {
    matches!(inst.effect, Effect::Lookup(_) | Effect::Insert { .. })
}

fn inst_cost(inst: &Inst) -> u64 {
    let own = match inst.effect {
        _ if is_table_call(inst) => TABLE_CALL_WORK,
        Effect::Assign | Effect::Peek { .. } | Effect::Save(..) | Effect::Restore(..) => 1,
        _ => 20,
    };
    own + 3 * inst.results.iter().flatten().count() as u64 + inst.args.iter().map(expr_cost).sum::<u64>()
}

/// Roughly how many instructions an expression takes.
fn expr_cost(expr: &Expr) -> u64 {
    let mut instructions = 0;
    expr.walk(&mut |part| {
        let limbs = u64::from(part.width.div_ceil(64));
        instructions += match &part.kind {
            ExprKind::Crc(_, _, data) => u64::from(data.width),
            ExprKind::Binary(BinaryOp::Div | BinaryOp::Rem, ..) if limbs > 1 => 2000 * limbs * limbs,
            ExprKind::Binary(..) => 8 * limbs * limbs - 6,
            _ => 2 * limbs,
        }
    });
    instructions
}

/// How many branches a condition may become.
fn branch_count(condition: &Expr) -> u64 {
    match &condition.kind {
        ExprKind::Not(inner) => branch_count(inner),
        ExprKind::Binary(_, a, b) if condition.width == 1 => branch_count(a).saturating_add(branch_count(b)),
        _ => 1,
    }
}
