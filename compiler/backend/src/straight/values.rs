//! Turns the general program's expressions into those of a straight path.

use p4k_ir::{Comparison, Expr, ExprKind, VarId};

use super::bits::{self, Bit, Bits};
use super::follow::Follower;
use super::state::{InstId, Slot, State};
use crate::graph::{BlockId, Effect, Inst, MIN_FRAME_BYTES};
use crate::optimise::simplify;

/// What a variable of a straight path is for. Paths that do the same then have the same code, and can share it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    /// One of an instruction's results.
    Result(InstId, usize),
    /// Bits of the real frame, from this position on. They are loaded anew for each use.
    Peeked(u32),
    /// A value that depends on the edge by which a block was reached.
    Joined(BlockId, Slot),
    /// The same, for bits of the frame from this position on.
    JoinedFrame(BlockId, usize),
    /// What is about to be stored at this offset.
    Poked(u32),
    /// The position of the frame's combination among the chosen ones.
    Combination,
}

/// Which of a state's facts simplify an expression.
#[derive(Clone, Copy)]
pub enum Using {
    /// A copy keeps its source, so that it is the same again where the arms of a branch join.
    NoFacts,
    FactsButOfFrame,
    AllFacts,
}

impl Follower<'_> {
    pub fn var(&mut self, name: Name, width: u32) -> VarId {
        let var = *self.names.entry((name, width)).or_insert_with(|| self.out.graph.add_var(width));
        if let Name::Peeked(position) = name {
            self.peeked.insert(var, position);
        }
        var
    }

    /// An expression of the general program, with all that is known put in.
    pub fn rewrite(&mut self, state: &State, expr: &Expr, using: Using) -> Expr {
        let graph = &self.general.graph;
        if let Some(bits) = bits::of_move(expr, &|var| state.value(Slot::Var(var), graph.width(var))) {
            let learn = |&bit: &Bit| match using {
                Using::NoFacts => bit,
                Using::FactsButOfFrame => state.facts.simplest_but_frame(bit),
                Using::AllFacts => state.facts.simplest(bit),
            };
            return self.expr_of(&bits.iter().map(learn).collect::<Vec<_>>());
        }

        let mut expr = expr.clone();
        for operand in expr.operands_mut() {
            *operand = self.rewrite(state, operand, using);
        }
        while let Some(simpler) = simplify(&expr) {
            expr = simpler;
        }

        if let ExprKind::Compare(Comparison::Less, length, limit) = &expr.kind
            && let ExprKind::Var(length) = length.kind
            && state
                .at_least
                .get(&length)
                .zip(limit.as_u64())
                .is_some_and(|(&least, limit)| u64::from(least) >= limit)
        {
            return Expr::boolean(false);
        }
        expr
    }

    pub fn expr_of(&mut self, bits: &[Bit]) -> Expr {
        let runs = bits.chunk_by(|bit, next| bit.is_followed_by(*next)).flat_map(|run| run.chunks(64));
        let parts = runs.map(|run| self.expr_of_run(run)).collect();

        let joined = Expr::concat(parts);
        simplify(&joined).unwrap_or(joined)
    }

    fn expr_of_run(&mut self, run: &[Bit]) -> Expr {
        let width = run.len() as u32;
        let (whole, start) = match run[0] {
            Bit::Known(_) => return Expr::constant(width, bits::as_u64(run).unwrap_or_default()),
            Bit::Frame(position) => {
                let var = self.var(Name::Peeked(position), width);
                (self.out.graph.read(var), 0)
            }
            Bit::Var(var, start) => (self.out.graph.read(var), start),
            Bit::Input(input, start) => (Expr::input(input), start),
        };

        let low = whole.width - start - width;
        whole.slice(low, width)
    }

    /// The inverse of [`Self::expr_of`].
    pub fn bits_of(&self, expr: &Expr) -> Option<Bits> {
        bits::of_move(expr, &|var| {
            let width = self.out.graph.width(var);
            match self.peeked.get(&var) {
                Some(&position) => (position..position + width).map(Bit::Frame).collect(),
                None => bits::of_var(var, width),
            }
        })
    }

    /// Appends an instruction, and before it the loads of the frame's bits that it reads.
    pub fn push(&mut self, inst: Inst) {
        self.peek(&inst.args);
        self.out.push(inst);
    }

    pub fn assign(&mut self, var: VarId, bits: &[Bit], state: &State) {
        let value = self.expr_of(&state.simplest(bits));
        self.push(Inst::assign(var, value));
    }

    pub fn peek(&mut self, args: &[Expr]) {
        let mut wanted = Vec::new();
        for arg in args {
            arg.for_each_var(&mut |var| {
                wanted.extend(self.peeked.get(&var).map(|&position| (var, position)))
            });
        }

        for (var, position) in wanted {
            let bytes = (position + self.out.graph.width(var)).div_ceil(8).max(MIN_FRAME_BYTES);
            self.out.push(Inst::new(Effect::Peek { bytes, position }, Vec::new(), [var]));
        }
    }
}
