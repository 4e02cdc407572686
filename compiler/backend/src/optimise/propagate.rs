//! Propagates constants and copies forwards, and removes the branches that they decide.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind, VarId};

use super::Liveness;
use super::simplify::simplify;
use crate::graph::{BlockId, Effect, Exit, Graph, Inst, MIN_FRAME_BYTES};

/// The variables that equal a constant or another variable.
#[derive(Clone, Default)]
struct Known {
    values: BTreeMap<VarId, Expr>,
    /// Includes every variable that one of `values` names.
    sources: BTreeSet<VarId>,
}

impl Known {
    fn forget(&mut self, var: VarId) {
        self.values.remove(&var);
        if self.sources.remove(&var) {
            self.values.retain(|_, value| value.kind != ExprKind::Var(var));
        }
    }

    fn learn(&mut self, var: VarId, value: Expr) {
        match value.kind {
            ExprKind::Const(_) => {}
            ExprKind::Var(source) if source != var => _ = self.sources.insert(source),
            _ => return,
        }
        self.values.insert(var, value);
    }

    fn assume(&mut self, condition: &Expr, holds: bool) {
        match &condition.kind {
            ExprKind::Var(var) => self.learn(*var, Expr::boolean(holds)),
            ExprKind::Not(inner) => self.assume(inner, !holds),
            ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b)
                if holds == (*op == BinaryOp::And) =>
            {
                self.assume(a, holds);
                self.assume(b, holds);
            }
            ExprKind::Compare(Comparison::Equal, a, b) if holds && b.as_const().is_some() => {
                if let ExprKind::Var(var) = a.kind {
                    self.learn(var, b.as_ref().clone());
                }
            }
            _ => {}
        }
    }

    fn rewrite(&self, expr: &mut Expr) {
        if let ExprKind::Var(var) = expr.kind {
            if let Some(value) = self.values.get(&var) {
                *expr = value.clone();
                // The source may since have been tested against a constant.
                self.rewrite(expr);
            }
            return;
        }
        for operand in expr.operands_mut() {
            self.rewrite(operand);
        }
        while let Some(simpler) = simplify(expr) {
            *expr = simpler;
        }
    }

    fn step(&mut self, inst: &Inst, graph_widths: &[u32]) {
        for var in inst.defined() {
            self.forget(var);
            match inst.effect {
                Effect::Assign => self.learn(var, inst.args[0].clone()),
                Effect::NewStage(_) => self.learn(var, Expr::zero(graph_widths[var.0 as usize])),
                _ => {}
            }
        }
    }
}

struct Arrivals {
    liveness: Liveness,
    /// `None` for a block that nothing reaches.
    known: Vec<Option<Known>>,
}

impl Arrivals {
    fn add(&mut self, target: BlockId, known: &Known) {
        if let Some(earlier) = &mut self.known[target] {
            earlier.values.retain(|var, value| known.values.get(var) == Some(value));
            return;
        }
        let mut first = Known::default();
        for (&var, value) in
            known.values.iter().filter(|(var, _)| self.liveness.at_start(target).contains(**var))
        {
            first.learn(var, value.clone());
        }
        self.known[target] = Some(first);
    }
}

pub fn propagate(graph: &mut Graph) {
    let mut arrivals = Arrivals { liveness: Liveness::of(graph), known: vec![None; graph.blocks.len()] };
    let zeros = arrivals.liveness.at_start(0).iter().map(|var| (var, Expr::zero(graph.width(var))));
    arrivals.known[0] = Some(Known { values: zeros.collect(), sources: BTreeSet::new() });
    for (id, block) in graph.blocks.iter_mut().enumerate() {
        let Some(mut known) = arrivals.known[id].take() else { continue };
        for inst in &mut block.insts {
            inst.args.iter_mut().for_each(|arg| known.rewrite(arg));
            inst.otherwise = inst.otherwise.filter(|_| !loads_what_every_frame_has(inst));
            if let Some(target) = inst.otherwise {
                arrivals.add(target, &known);
            }
            known.step(inst, &graph.widths);
        }
        block.insts.retain(|inst| !does_nothing(inst));
        block.exit.args_mut().iter_mut().for_each(|arg| known.rewrite(arg));
        block.exit = decide(mem::take(&mut block.exit));
        if let Exit::Branch(condition, then, otherwise) = &block.exit {
            for (target, holds) in [(*then, true), (*otherwise, false)] {
                let mut known = known.clone();
                known.assume(condition, holds);
                arrivals.add(target, &known);
            }
        } else {
            block.exit.targets().into_iter().for_each(|target| arrivals.add(target, &known));
        }
    }
    graph.tidy();
}

fn loads_what_every_frame_has(inst: &Inst) -> bool {
    let Effect::Load { bytes, .. } = inst.effect else { return false };
    inst.args[0].as_u64().is_some_and(|offset| offset + u64::from(bytes) <= MIN_FRAME_BYTES.into())
}

fn does_nothing(inst: &Inst) -> bool {
    match inst.effect {
        Effect::Assign => inst.defined().all(|var| inst.args[0].kind == ExprKind::Var(var)),
        Effect::Truncate | Effect::Pull | Effect::SplitIf => inst.args[0].as_u64() == Some(0),
        _ => false,
    }
}

fn decide(exit: Exit) -> Exit {
    let Some(value) = exit.args().first().and_then(Expr::as_u64) else { return exit };
    match exit {
        Exit::Branch(_, then, otherwise) => Exit::Jump(if value == 1 { then } else { otherwise }),
        Exit::Switch(_, targets) => Exit::Jump(targets[(value as usize).min(targets.len() - 1)]),
        Exit::Jump(_) | Exit::End(..) => exit,
    }
}
