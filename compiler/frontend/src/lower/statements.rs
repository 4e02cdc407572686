//! Lowers statements.
//!
//! `return`, `exit`, `break` and `continue` become forward jumps. Each first runs the cleanups of the
//! calls and `@atomic` blocks that it leaves.
//!
//! ```text
//! @atomic { r.write(0, 1); if (c) { exit; } }
//!
//! lock;  r[0] = 1;  if c { unlock; goto end_of_control };  unlock
//! ```

use p4k_ir::{DropReason, Expr, Label, Op, Stmt as Ir, Verdict};

use super::Lowerer;
use super::places::Place;
use super::value::{Binding, Slot};
use crate::coverage::PointKind;
use crate::hir::{self, Jump, Stmt, SwitchCase};
use crate::marks::Mark;
use crate::problem::{Result, unsupported};
use crate::scalar::{Scalar, or};
use crate::source::Span;
use crate::syntax::ast::BinaryOp;

/// The jump targets and cleanups that enclose the code being lowered.
#[derive(Default)]
pub struct Flow {
    /// The innermost is last.
    targets: Vec<JumpTarget>,
    pub cleanups: Vec<Cleanup>,
    /// Where the function that is being inlined puts its result.
    pub result: Option<Binding>,
}

struct JumpTarget {
    jump: Jump,
    label: Label,
    /// How many of the cleanups enclose the label too, so that a jump does not run them.
    kept_cleanups: usize,
}

/// What must happen however a call or a block is left.
#[derive(Clone)]
pub enum Cleanup {
    CopyOut(Slot, Place),
    Unlock,
}

impl Lowerer<'_> {
    pub(super) fn statements(&mut self, body: &[Stmt]) -> Result<()> {
        for stmt in body {
            self.code.steps += 1;
            if !self.code.is_reachable() {
                break;
            }
            self.statement(stmt)?;
        }
        Ok(())
    }

    fn statement(&mut self, stmt: &Stmt) -> Result<()> {
        match stmt {
            Stmt::Variable { id, name, ty, initializer } => {
                let value = initializer.as_ref().map(|value| self.leaves_of(value)).transpose()?;
                let ty = self.ty(ty, name.span)?;
                let slot = self.allocate(&ty, &name.name, name.span)?;
                self.code.store(&slot, value.unwrap_or_default());
                self.frame.bindings.insert(*id, Binding::Slot(slot));
            }
            Stmt::Constant(id, value) => {
                let value = self.value(value)?;
                self.frame.bindings.insert(*id, Binding::Value(value));
            }
            Stmt::Assign(target, value) => {
                let place = self.place(target)?;
                let value = self.leaves_of(value)?;
                self.code.mark_write(&place, target.span);
                self.code.write(&place, value);
            }
            Stmt::Update { target, old, value } => {
                let place = self.place(target)?;
                self.code.mark_read(&place, target.span);
                let held = self.read(&place, target.span)?;
                self.frame.bindings.insert(*old, Binding::Value(held));

                let value = self.leaves_of(value)?;
                self.code.mark_write(&place, target.span);
                self.code.write(&place, value);
            }
            Stmt::Evaluate(call) => drop(self.value(call)?),
            Stmt::If(condition, then, otherwise) => self.step(condition.span, |lowerer| {
                let span = condition.span;
                let condition = lowerer.bits(condition)?;
                lowerer.branch(
                    condition,
                    |lowerer| lowerer.branch_body("this condition being true", span, then),
                    |lowerer| lowerer.branch_body("this condition being false", span, otherwise),
                )
            })?,
            Stmt::Atomic(span, body) => self.step(*span, |lowerer| lowerer.atomic(body))?,
            Stmt::Switch { subject, cases, default } => {
                self.step(subject.span, |lowerer| lowerer.switch(subject, cases, default))?
            }
            Stmt::For { condition, update, body } => self.for_loop(condition, update, body)?,
            Stmt::ForEach { variable, ty, collection, body } => {
                self.for_each(*variable, ty, collection, body)?
            }
            Stmt::Jump(jump, value) => {
                if let Some(value) = value {
                    self.set_result(value)?;
                }
                // Such a block is within one target for each of the two, and a call or a loop would add more.
                if self.flow.targets.len() == 2 {
                    self.code.mark(Mark::EarlyEnd);
                }
                if let Some(target) = self.flow.targets.iter().rfind(|target| target.jump == *jump) {
                    self.jump_with_cleanups(target.label, target.kept_cleanups);
                }
            }
        }
        Ok(())
    }

    fn branch_body(&mut self, what: &str, span: Span, body: &[Stmt]) -> Result<()> {
        self.code.mark_reached(PointKind::Branch, what, span);
        self.statements(body)
    }

    fn set_result(&mut self, expr: &hir::Expr) -> Result<()> {
        match (self.value(expr)?, self.flow.result.clone()) {
            (value, Some(Binding::Slot(slot))) => self.code.store(&slot, value.into_leaves(expr.span)?),
            (value, None) => self.flow.result = Some(Binding::Value(value)),
            (_, Some(_)) => unsupported!(
                expr.span,
                "a result of type `{}` cannot depend on a run-time condition",
                expr.ty
            ),
        }
        Ok(())
    }

    /// Lowers code in which jumps of this kind go to its end.
    pub(super) fn with_jump_target(
        &mut self,
        jump: Jump,
        lower: impl FnOnce(&mut Self, Label) -> Result<()>,
    ) -> Result<()> {
        let label = self.code.label();
        self.flow.targets.push(JumpTarget { jump, label, kept_cleanups: self.flow.cleanups.len() });

        lower(self, label)?;
        self.flow.targets.pop();

        self.code.place_label(label);
        Ok(())
    }

    /// Runs all the cleanups but the outermost `kept`, and jumps to the label.
    pub(super) fn jump_with_cleanups(&mut self, label: Label, kept: usize) {
        self.clean_up(kept);
        self.code.goto(label);
    }

    fn clean_up(&mut self, kept: usize) {
        for cleanup in self.flow.cleanups[kept..].iter().rev() {
            match cleanup {
                Cleanup::CopyOut(slot, place) => {
                    let values = self.code.load(slot);
                    self.code.write(place, values);
                }
                Cleanup::Unlock => self.code.op(Op::Unlock),
            }
        }
    }

    /// Lowers code that runs `cleanups`, last first, however it is left.
    pub(super) fn with_cleanups(
        &mut self,
        cleanups: Vec<Cleanup>,
        lower: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let kept = self.flow.cleanups.len();
        self.flow.cleanups.extend(cleanups);

        lower(self)?;
        self.clean_up(kept);
        self.flow.cleanups.truncate(kept);
        Ok(())
    }

    fn is_locked(&self) -> bool {
        self.flow.cleanups.iter().any(|cleanup| matches!(cleanup, Cleanup::Unlock))
    }

    /// Drops the frame, as a failed assertion does.
    pub(super) fn abort(&mut self) {
        if self.is_locked() {
            self.code.op(Op::Unlock);
        }
        self.code.verdict(Verdict::Drop(DropReason::Assertion));
    }

    fn atomic(&mut self, body: &[Stmt]) -> Result<()> {
        if self.is_locked() {
            return self.statements(body);
        }

        let (mut block, facts) = self.lower_block(self.code.facts.clone(), |lowerer| {
            lowerer.code.op(Op::Lock);
            lowerer.with_cleanups(vec![Cleanup::Unlock], |lowerer| lowerer.statements(body))
        })?;

        // The lock is needed only if the block uses a register, or changes a table.
        let mut shares_state = false;
        Ir::walk(&block, &mut |stmt| {
            shares_state |= matches!(
                stmt,
                Ir::Op(
                    Op::RegisterRead { .. }
                        | Op::RegisterWrite { .. }
                        | Op::Insert { .. }
                        | Op::Delete { .. }
                )
            );
        });
        if !shares_state {
            remove_locks(&mut block);
        }

        self.code.block.append(&mut block);
        self.code.facts = facts;
        Ok(())
    }

    fn switch(&mut self, subject: &hir::Expr, cases: &[SwitchCase], default: &[Stmt]) -> Result<()> {
        let value = match self.scalar(subject)? {
            Scalar::Bits(bits) => Scalar::Bits(self.code.atomize(bits)),
            number => number,
        };

        let end = self.code.label();
        for SwitchCase { labels, body } in cases {
            let mut is_chosen = Expr::boolean(false);
            for label in labels {
                let is_equal =
                    value.clone().binary(BinaryOp::Equal, self.scalar(label)?, false, label.span)?;
                is_chosen = self.code.spill_if_large(or(is_chosen, is_equal.into_bits(1, false)));
            }

            let span = labels.first().unwrap_or(subject).span;
            self.when(is_chosen, |lowerer| {
                lowerer.branch_body("this case", span, body).map(|()| lowerer.code.goto(end))
            })?;
        }

        // Without a default, the cases may well cover every value.
        if !default.is_empty() {
            self.branch_body("this switch's default", subject.span, default)?;
        }
        self.code.place_label(end);
        Ok(())
    }
}

fn remove_locks(block: &mut Vec<Ir>) {
    block.retain(|stmt| !matches!(stmt, Ir::Op(Op::Lock | Op::Unlock)));
    block.iter_mut().flat_map(Ir::blocks_mut).for_each(remove_locks);
}
