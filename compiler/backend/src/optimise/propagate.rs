//! Propagates constants and copies forwards, and removes the branches that they decide.
//!
//! ```text
//! clone = 0                           clone = 0
//! port = egress_port                  port = egress_port
//! branch clone, b1, b2          =>    end Send(egress_port)
//! b1: Replicate ...
//! b2: end Send(port)
//! ```
//!
//! Assignments that become dead, such as `clone = 0` here, are left for dead-code removal. A branch also
//! teaches its arms: after `branch type == 0x800`, `type` is a constant in the first.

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
    /// Includes every variable that one of `values` copies, so that `forget` seldom has to search them.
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

    /// Learns what follows from taking one arm of a branch.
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

/// What is known at the start of each block: the facts that hold on every edge into it.
struct EntryFacts {
    liveness: Liveness,
    /// `None` for a block that nothing reaches.
    known: Vec<Option<Known>>,
}

impl EntryFacts {
    fn add(&mut self, target: BlockId, known: &Known) {
        if let Some(earlier) = &mut self.known[target] {
            earlier.values.retain(|var, value| known.values.get(var) == Some(value));
            return;
        }

        let live = self.liveness.at_start(target);
        let mut first = Known::default();
        for (&var, value) in known.values.iter().filter(|(var, _)| live.contains(**var)) {
            first.learn(var, value.clone());
        }
        self.known[target] = Some(first);
    }
}

pub fn propagate(graph: &mut Graph) {
    let mut entry_facts = EntryFacts { liveness: Liveness::of(graph), known: vec![None; graph.blocks.len()] };
    let zeros = entry_facts.liveness.at_start(0).iter().map(|var| (var, Expr::zero(graph.width(var))));
    entry_facts.known[0] = Some(Known { values: zeros.collect(), sources: BTreeSet::new() });

    for (id, block) in graph.blocks.iter_mut().enumerate() {
        let Some(mut known) = entry_facts.known[id].take() else { continue };

        for inst in &mut block.insts {
            for arg in &mut inst.args {
                known.rewrite(arg);
            }
            inst.otherwise = inst.otherwise.filter(|_| !loads_what_every_frame_has(inst));
            if let Some(target) = inst.otherwise {
                entry_facts.add(target, &known);
            }
            known.step(inst, &graph.widths);
        }
        block.insts.retain(|inst| !does_nothing(inst));

        for arg in block.exit.args_mut() {
            known.rewrite(arg);
        }
        block.exit = fold_exit(mem::take(&mut block.exit));

        if let Exit::Branch(condition, then, otherwise) = &block.exit {
            for (target, holds) in [(*then, true), (*otherwise, false)] {
                let mut known = known.clone();
                known.assume(condition, holds);
                entry_facts.add(target, &known);
            }
        } else {
            for target in block.exit.targets() {
                entry_facts.add(target, &known);
            }
        }
    }

    graph.simplify_cfg();
}

/// Whether it loads from within the Ethernet header, which cannot fail.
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

/// Turns a branch or a switch on a constant into a jump.
fn fold_exit(exit: Exit) -> Exit {
    let Some(value) = exit.args().first().and_then(Expr::as_u64) else { return exit };
    match exit {
        Exit::Branch(_, then, otherwise) => Exit::Jump(if value == 1 { then } else { otherwise }),
        Exit::Switch(_, targets) => Exit::Jump(targets[(value as usize).min(targets.len() - 1)]),
        Exit::Jump(_) | Exit::End(..) => exit,
    }
}
