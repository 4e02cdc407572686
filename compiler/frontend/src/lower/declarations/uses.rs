//! What a block's text uses. It follows the text and not the values, as p4c does, so that both compilers offer
//! controllers the same objects.
//!
//! ```text
//! apply { if (false) { a.apply(); }  b.apply();  exit;  c.apply(); }       uses b
//! ```

use std::collections::BTreeSet;
use std::rc::Rc;

use crate::hir::{Block, Call, Callee, Collection, Expr, ExprKind, Jump, Keyset, Routine, Stmt};
use crate::types::{DeclId, Type};

#[derive(Default)]
pub struct Uses {
    /// The tables that are applied, and the instances and value sets that are named.
    pub names: BTreeSet<DeclId>,
    /// The actions and functions that the block calls itself, in the order of the text.
    pub calls: Vec<Rc<Routine>>,
    /// What is given to v1model's `digest`.
    pub digests: Vec<Type>,
    pub calls_extern_function: bool,
    entered: BTreeSet<DeclId>,
    /// How many routines enclose the statement that is being visited.
    depth: usize,
}

impl Uses {
    pub fn of(block: &Block) -> Self {
        let mut uses = Self::default();
        uses.statements(&block.body);

        for state in &block.states {
            uses.statements(&state.body);
            state.subjects.iter().for_each(|subject| uses.expr(subject));
            for keyset in state.cases.iter().flat_map(|case| &case.keysets) {
                if let Keyset::ValueSet(id, _) = keyset {
                    uses.names.insert(*id);
                }
            }
        }
        uses
    }

    /// Adds what a routine's body uses.
    pub fn enter(&mut self, routine: &Routine) {
        if self.entered.insert(routine.id) {
            self.depth += 1;
            self.statements(&routine.body);
            self.depth -= 1;
        }
    }

    pub fn expr(&mut self, expr: &Expr) {
        match &expr.kind {
            ExprKind::Name { id, .. } => _ = self.names.insert(*id),
            ExprKind::Call(call) => self.call(call),
            other => other.operands().into_iter().for_each(|operand| self.expr(operand)),
        }
    }

    /// Returns whether what follows can be reached.
    fn statements(&mut self, body: &[Stmt]) -> bool {
        body.iter().all(|stmt| self.statement(stmt))
    }

    fn statement(&mut self, stmt: &Stmt) -> bool {
        match stmt {
            Stmt::Variable { initializer, .. } => initializer.iter().for_each(|value| self.expr(value)),
            Stmt::Constant(_, value) | Stmt::Evaluate(value) => self.expr(value),
            Stmt::Assign(target, value) | Stmt::Update { target, value, .. } => {
                self.expr(target);
                self.expr(value);
            }
            Stmt::If(condition, then, otherwise) => {
                self.expr(condition);
                return match condition.number() {
                    Some(known) => self.statements(if known.bit(0) { then } else { otherwise }),
                    None => self.statements(then) | self.statements(otherwise),
                };
            }
            Stmt::Atomic(_, body) => return self.statements(body),
            Stmt::Switch { subject, cases, default } => {
                self.expr(subject);
                for body in cases.iter().map(|case| &case.body).chain([default]) {
                    self.statements(body);
                }
            }
            Stmt::For { condition, update, body } => {
                self.expr(condition);
                self.statements(body);
                self.statements(update);
            }
            Stmt::ForEach { collection, body, .. } => {
                if let Collection::Elements(elements) = collection {
                    self.expr(elements);
                }
                self.statements(body);
            }
            Stmt::Jump(jump, value) => {
                value.iter().for_each(|value| self.expr(value));
                return matches!(jump, Jump::Break | Jump::Continue);
            }
        }
        true
    }

    fn call(&mut self, call: &Call) {
        call.args.iter().for_each(|arg| self.expr(&arg.value));

        match &call.callee {
            Callee::Routine(routine) => {
                if self.depth == 0 {
                    self.calls.push(routine.clone());
                }
                self.enter(routine);
            }
            Callee::Table(id) => _ = self.names.insert(*id),
            Callee::Apply(instance) | Callee::Method(instance, _) => self.expr(instance),
            Callee::ExternFunction(name) => {
                self.calls_extern_function = true;
                let data = call.args.iter().find(|arg| arg.position == 1).filter(|_| &**name == "digest");
                self.digests.extend(data.map(|arg| arg.value.ty.clone()));
            }
            Callee::SetValid(..) | Callee::Shift(..) | Callee::Constructor(..) => {}
        }
    }
}
