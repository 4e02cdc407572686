//! Appends IR statements, propagates constants through them, and leaves out unreachable code.
//!
//! ```text
//! calls                        IR
//! assign(x, 1)                 x = 1
//! assign(y, read(x))           y = 1
//! goto(end)                    goto end
//! assign(y, 2)                 (nothing: it cannot be reached)
//! ```
//!
//! Jumps only go forwards, so every jump to a label is known by the time that the label is placed.

use std::collections::{BTreeMap, HashMap};

use p4k_ir::{Expr, ExprKind, Label, Op, Program, Stmt, VarId, Verdict};

use super::facts::Facts;
use crate::marks::{Mark, Marks};
use crate::scalar;

/// An expression with more nodes goes into a variable.
const EXPRESSION_NODES: usize = 24;

#[derive(Default)]
pub struct Builder {
    pub program: Program,
    pub marks: Marks,
    /// The work done so far, which `limits::LOWERING_STEPS` bounds.
    pub steps: usize,
    /// How many unrolled iterations of `for` loops run only for some frames.
    pub dynamic_iterations: usize,
    /// Each variable that is a stack's next index, with the stack's size.
    pub stack_indexes: BTreeMap<VarId, u32>,
    /// The constants known at this point, or `None` if it cannot be reached.
    pub facts: Option<Facts>,
    /// The block that statements are appended to.
    pub block: Vec<Stmt>,
    /// The labels that have been jumped to but not yet placed, with the facts common to those jumps.
    pending_labels: HashMap<Label, Facts>,
    labels: u32,
    /// How deeply `block` is nested.
    pub depth: usize,
}

impl Builder {
    pub fn is_reachable(&self) -> bool {
        self.facts.is_some()
    }

    pub fn var(&mut self, name: impl Into<String>, width: u32) -> VarId {
        self.steps += 1 + width as usize / 256;
        self.program.add_var(name, width)
    }

    pub fn next_var(&self) -> VarId {
        VarId(self.program.vars.len() as u32)
    }

    /// The variable, or its value if that is a known constant.
    pub fn read(&self, var: VarId) -> Expr {
        let read = self.program.read(var);
        self.known(var).map_or(read.clone(), |value| Expr::constant(read.width, value))
    }

    pub fn known(&self, var: VarId) -> Option<u64> {
        self.facts.as_ref()?.get(var)
    }

    pub fn set_known(&mut self, var: VarId, value: Option<u64>) {
        if let Some(facts) = &mut self.facts {
            facts.set(var, value, self.stack_indexes.contains_key(&var));
        }
    }

    /// Assigns a value, truncated or zero-extended to the variable's width.
    pub fn assign(&mut self, var: VarId, value: Expr) {
        if let Some(&dropping) = self.marks.destinations.get(&var) {
            self.mark(Mark::Decision { drops: value.as_u64() == Some(dropping) });
        }

        let value = scalar::resize(value, self.program.var(var).width);
        if value != self.read(var) {
            let known = value.as_u64();
            self.push(Stmt::Assign(var, value));
            self.set_known(var, known);
        }
    }

    pub fn set(&mut self, var: VarId, value: u32) {
        self.assign(var, Expr::constant(32, value));
    }

    /// Copies a value to a temporary, so that later assignments do not change it.
    pub fn snapshot(&mut self, value: Expr) -> Expr {
        if matches!(value.kind, ExprKind::Const(_) | ExprKind::Input(_)) {
            return value;
        }

        let var = self.var("tmp", value.width);
        self.assign(var, value);
        self.read(var)
    }

    /// Puts a value in a temporary unless it is a constant, a variable or an input, so that it is cheap
    /// to repeat.
    pub fn atomize(&mut self, value: Expr) -> Expr {
        if value.operands().is_empty() { value } else { self.snapshot(value) }
    }

    /// Puts a value in a temporary if it is a large expression.
    pub fn spill_if_large(&mut self, value: Expr) -> Expr {
        let mut nodes = 0;
        value.walk(&mut |_| nodes += 1);
        if nodes > EXPRESSION_NODES { self.snapshot(value) } else { value }
    }

    /// Appends an operation that has one result, and returns that result.
    pub fn op_result(&mut self, name: &str, width: u32, op: impl FnOnce(VarId) -> Op) -> Expr {
        let var = self.var(name, width);
        self.op(op(var));
        self.read(var)
    }

    pub fn op(&mut self, op: Op) {
        self.push(Stmt::Op(op));
    }

    pub fn label(&mut self) -> Label {
        self.labels += 1;
        Label(self.labels)
    }

    pub fn goto(&mut self, label: Label) {
        self.push(Stmt::Goto(label));
    }

    pub fn verdict(&mut self, verdict: Verdict) {
        self.push(Stmt::Verdict(verdict));
    }

    /// Puts a label here, unless nothing jumps to it.
    pub fn place_label(&mut self, label: Label) {
        let Some(arriving) = self.pending_labels.remove(&label) else { return };

        // A jump to the very next statement is not needed.
        self.block.pop_if(|last| matches!(last, Stmt::Goto(target) if *target == label));
        self.block.push(Stmt::Label(label));
        self.facts = Facts::merge(self.facts.take(), Some(arriving));
    }

    pub fn push(&mut self, stmt: Stmt) {
        if !self.is_reachable() {
            return;
        }
        self.steps += 1;

        if let Some(label) = stmt.target() {
            let arriving = Facts::merge(self.pending_labels.remove(&label), self.facts.clone());
            self.pending_labels.extend(arriving.map(|facts| (label, facts)));
        }

        let changed = match &stmt {
            Stmt::Op(Op::Extract { segment, .. }) => self.program.segment(*segment).fields.clone(),
            Stmt::Assign(..) => Vec::new(),
            _ => stmt.results(),
        };
        changed.into_iter().for_each(|var| self.set_known(var, None));

        if matches!(stmt, Stmt::Goto(_) | Stmt::Verdict(_)) {
            self.facts = None;
        }
        self.block.push(stmt);
    }

    /// Like `Lowerer::when`, for a body that needs only the builder and cannot fail.
    pub fn when(&mut self, condition: Expr, then: impl FnOnce(&mut Self)) {
        match condition.as_u64() {
            _ if !self.is_reachable() => {}
            Some(0) => {}
            Some(_) => then(self),
            None => {
                let outer = std::mem::take(&mut self.block);
                let before = self.facts.clone();

                then(self);
                let body = std::mem::replace(&mut self.block, outer);
                self.block.extend((!body.is_empty()).then(|| Stmt::If(condition, body, Vec::new())));

                self.facts = Facts::merge(self.facts.take(), before);
            }
        }
    }

    pub fn goto_if(&mut self, condition: Expr, label: Label) {
        self.when(condition, |code| code.goto(label));
    }

    pub fn verdict_if(&mut self, condition: Expr, verdict: Verdict) {
        self.when(condition, |code| code.verdict(verdict));
    }
}
