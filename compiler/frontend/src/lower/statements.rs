//! Statements, and the jumps that leave them.

use p4k_ir::{DropReason, Expr, Label, Op, Stmt as Ir, Verdict};

use super::Lowerer;
use super::places::Place;
use super::value::{Binding, Slot};
use crate::hir::{self, Jump, Stmt};
use crate::problem::{Result, unsupported};
use crate::scalar::{Scalar, or};
use crate::syntax::ast::BinaryOp;

#[derive(Default)]
pub struct Flow {
    /// Where each kind of jump goes, with how many cleanups it stays inside. The innermost is last.
    targets: Vec<(Jump, Label, usize)>,
    pub cleanups: Vec<Cleanup>,
    /// What the present function returns in.
    pub result: Option<Binding>,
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
            Stmt::Variable(id, name, ty, value) => {
                let value = value.as_ref().map(|value| self.leaves_of(value)).transpose()?;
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
                let (place, value) = (self.place(target)?, self.leaves_of(value)?);
                self.code.write(&place, value);
            }
            Stmt::Update(target, old, value) => {
                let place = self.place(target)?;
                let held = self.read(&place, target.span)?;
                self.frame.bindings.insert(*old, Binding::Value(held));
                let value = self.leaves_of(value)?;
                self.code.write(&place, value);
            }
            Stmt::Evaluate(call) => drop(self.value(call)?),
            Stmt::If(condition, then, otherwise) => self.step(condition.span, |lowerer| {
                let condition = lowerer.bits(condition)?;
                lowerer.branch(
                    condition,
                    |lowerer| lowerer.statements(then),
                    |lowerer| lowerer.statements(otherwise),
                )
            })?,
            Stmt::Atomic(span, body) => self.step(*span, |lowerer| lowerer.atomic(body))?,
            Stmt::Switch(subject, cases, default) => {
                self.step(subject.span, |lowerer| lowerer.switch(subject, cases, default))?
            }
            Stmt::For { condition, update, body } => self.for_loop(condition, update, body)?,
            Stmt::ForEach { variable, ty, collection, body } => {
                self.for_each(*variable, ty, collection, body)?
            }
            Stmt::Jump(jump, value) => {
                value.iter().try_for_each(|value| self.set_result(value))?;
                if let Some(&(_, label, cleanups)) = self.flow.targets.iter().rfind(|(kind, ..)| kind == jump)
                {
                    self.leave(label, cleanups);
                }
            }
        }
        Ok(())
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

    /// Lowers code whose jumps of this kind land after it.
    pub(super) fn landing(
        &mut self,
        jump: Jump,
        lower: impl FnOnce(&mut Self, Label) -> Result<()>,
    ) -> Result<()> {
        let label = self.code.label();
        self.flow.targets.push((jump, label, self.flow.cleanups.len()));
        lower(self, label)?;
        self.flow.targets.pop();
        self.code.place(label);
        Ok(())
    }

    /// Jumps to a label that is inside only the first `kept` cleanups.
    pub(super) fn leave(&mut self, label: Label, kept: usize) {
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

    /// The last of `cleanups` runs first.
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
        let (mut block, facts) = self.aside(self.code.facts.clone(), |lowerer| {
            lowerer.code.op(Op::Lock);
            lowerer.with_cleanups(vec![Cleanup::Unlock], |lowerer| lowerer.statements(body))
        })?;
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

    fn switch(
        &mut self,
        subject: &hir::Expr,
        cases: &[(Vec<hir::Expr>, Vec<Stmt>)],
        default: &[Stmt],
    ) -> Result<()> {
        let value = match self.scalar(subject)? {
            Scalar::Bits(bits) => Scalar::Bits(self.code.simple(bits)),
            number => number,
        };
        let end = self.code.label();
        for (labels, body) in cases {
            let mut is_chosen = Expr::boolean(false);
            for label in labels {
                let is_equal =
                    value.clone().binary(BinaryOp::Equal, self.scalar(label)?, false, label.span)?;
                is_chosen = self.code.shallow(or(is_chosen, is_equal.into_bits(1, false)));
            }
            self.when(is_chosen, |lowerer| lowerer.statements(body).map(|()| lowerer.code.goto(end)))?;
        }
        self.statements(default)?;
        self.code.place(end);
        Ok(())
    }
}

fn remove_locks(block: &mut Vec<Ir>) {
    block.retain(|stmt| !matches!(stmt, Ir::Op(Op::Lock | Op::Unlock)));
    block.iter_mut().flat_map(Ir::blocks_mut).for_each(remove_locks);
}
