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

use std::mem;

use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind};

use super::known::Known;
use super::simplify::simplify;
use crate::graph::{BlockId, Effect, Exit, Graph, Inst, MIN_FRAME_BYTES};

impl Known {
    /// Learns what follows from taking one arm of a branch.
    fn assume(&mut self, condition: &Expr, holds: bool) {
        match &condition.kind {
            ExprKind::Var(var) => self.learn(*var, &Expr::boolean(holds)),
            ExprKind::Not(inner) => self.assume(inner, !holds),
            ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b)
                if holds == (*op == BinaryOp::And) =>
            {
                self.assume(a, holds);
                self.assume(b, holds);
            }
            ExprKind::Compare(Comparison::Equal, a, b) if holds && b.as_const().is_some() => {
                if let ExprKind::Var(var) = a.kind {
                    self.learn(var, b);
                }
            }
            _ => {}
        }
    }

    fn rewrite(&self, expr: &mut Expr) {
        if let ExprKind::Var(var) = expr.kind {
            if let Some(value) = self.value(var) {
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
                Effect::Assign => self.learn(var, &inst.args[0]),
                Effect::NewStage(_) => self.learn(var, &Expr::zero(graph_widths[var.0 as usize])),
                _ => {}
            }
        }
    }
}

/// What is known at the start of each block: the facts that hold on every edge into it.
struct EntryFacts {
    /// `None` for a block that nothing reaches.
    known: Vec<Option<Known>>,
}

impl EntryFacts {
    fn add(&mut self, target: BlockId, known: &Known) {
        match &mut self.known[target] {
            Some(earlier) => earlier.join(known),
            first => *first = Some(known.clone()),
        }
    }
}

pub fn propagate(graph: &mut Graph) {
    let mut entry_facts = EntryFacts { known: vec![None; graph.blocks.len()] };
    entry_facts.known[0] = Some(Known::zeros(&graph.widths));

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
