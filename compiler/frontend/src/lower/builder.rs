//! Appends IR, and leaves out what cannot be reached.

use std::collections::{BTreeMap, HashMap};

use p4k_ir::{Expr, ExprKind, Label, Op, Program, Stmt, VarId, Verdict};

use super::Lowerer;
use super::facts::Facts;
use crate::problem::Result;
use crate::scalar;

/// An expression with more nodes goes into a variable.
const EXPRESSION_NODES: usize = 24;
/// Deeper branches become jumps, so that nothing that walks the IR needs a deep stack.
const BLOCK_DEPTH: usize = 32;

#[derive(Default)]
pub struct Builder {
    pub program: Program,
    /// A measure of the work done so far.
    pub steps: usize,
    /// How many iterations of `for` loops depend on the frame.
    pub uncertain_iterations: usize,
    /// Each variable that is a stack's next index, with the stack's size.
    pub stack_indexes: BTreeMap<VarId, u32>,
    /// `None` where the code cannot be reached.
    pub facts: Option<Facts>,
    pub block: Vec<Stmt>,
    /// The labels that something jumps to, and what holds on every such jump.
    awaited: HashMap<Label, Facts>,
    labels: u32,
    depth: usize,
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

    pub fn read(&self, var: VarId) -> Expr {
        let read = self.program.read(var);
        self.known(var).map_or(read.clone(), |value| Expr::constant(read.width, value))
    }

    pub fn known(&self, var: VarId) -> Option<u64> {
        self.facts.as_ref()?.get(var)
    }

    pub fn learn(&mut self, var: VarId, value: Option<u64>) {
        if let Some(facts) = &mut self.facts {
            facts.set(var, value, self.stack_indexes.contains_key(&var));
        }
    }

    /// The value is cut or widened to fit.
    pub fn assign(&mut self, var: VarId, value: Expr) {
        let value = scalar::resize(value, self.program.var(var).width);
        if value != self.read(var) {
            let known = value.as_u64();
            self.push(Stmt::Assign(var, value));
            self.learn(var, known);
        }
    }

    pub fn set(&mut self, var: VarId, value: u32) {
        self.assign(var, Expr::constant(32, value));
    }

    /// The value as it is now, whatever is assigned later.
    pub fn snapshot(&mut self, value: Expr) -> Expr {
        if matches!(value.kind, ExprKind::Const(_) | ExprKind::Input(_)) {
            return value;
        }
        let var = self.var("tmp", value.width);
        self.assign(var, value);
        self.read(var)
    }

    /// The value in a form that is cheap to repeat.
    pub fn simple(&mut self, value: Expr) -> Expr {
        if value.operands().is_empty() { value } else { self.snapshot(value) }
    }

    pub fn shallow(&mut self, value: Expr) -> Expr {
        let mut nodes = 0;
        value.walk(&mut |_| nodes += 1);
        if nodes > EXPRESSION_NODES { self.snapshot(value) } else { value }
    }

    /// Runs an operation that has one result.
    pub fn produce(&mut self, name: &str, width: u32, op: impl FnOnce(VarId) -> Op) -> Expr {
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

    pub fn place(&mut self, label: Label) {
        let Some(arriving) = self.awaited.remove(&label) else { return };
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
            let arriving = Facts::merge(self.awaited.remove(&label), self.facts.clone());
            self.awaited.extend(arriving.map(|facts| (label, facts)));
        }
        let changed = match &stmt {
            Stmt::Op(Op::Extract { segment, .. }) => self.program.segment(*segment).fields.clone(),
            Stmt::Assign(..) => Vec::new(),
            _ => stmt.results(),
        };
        changed.into_iter().for_each(|var| self.learn(var, None));
        if matches!(stmt, Stmt::Goto(_) | Stmt::Verdict(_)) {
            self.facts = None;
        }
        self.block.push(stmt);
    }
}

impl Lowerer<'_> {
    /// Lowers into a block of its own, from `facts` on. Returns the block and what holds at its end.
    pub(super) fn aside(
        &mut self,
        facts: Option<Facts>,
        lower: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<(Vec<Stmt>, Option<Facts>)> {
        let block = std::mem::take(&mut self.code.block);
        let facts = std::mem::replace(&mut self.code.facts, facts);
        self.code.depth += 1;
        let result = lower(self);
        self.code.depth -= 1;
        let inner =
            (std::mem::replace(&mut self.code.block, block), std::mem::replace(&mut self.code.facts, facts));
        result.map(|()| inner)
    }

    pub(super) fn branch(
        &mut self,
        condition: Expr,
        then: impl FnOnce(&mut Self) -> Result<()>,
        otherwise: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        match condition.as_u64() {
            _ if !self.code.is_reachable() => return Ok(()),
            Some(0) => return otherwise(self),
            Some(_) => return then(self),
            None => {}
        }
        if self.code.depth >= BLOCK_DEPTH {
            let (skip, end) = (self.code.label(), self.code.label());
            self.code.goto_if(scalar::not(condition), skip);
            then(self)?;
            self.code.goto(end);
            self.code.place(skip);
            otherwise(self)?;
            self.code.place(end);
            return Ok(());
        }
        let (then, after_then) = self.aside(self.code.facts.clone(), then)?;
        let (otherwise, after_otherwise) = self.aside(self.code.facts.clone(), otherwise)?;
        if !then.is_empty() || !otherwise.is_empty() {
            self.code.block.push(Stmt::If(condition, then, otherwise));
        }
        self.code.facts = Facts::merge(after_then, after_otherwise);
        Ok(())
    }

    pub(super) fn when(&mut self, condition: Expr, then: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.branch(condition, then, |_| Ok(()))
    }
}

impl Builder {
    /// A branch whose body is plain code.
    pub fn when(&mut self, condition: Expr, then: impl FnOnce(&mut Self)) {
        match condition.as_u64() {
            _ if !self.is_reachable() => {}
            Some(0) => {}
            Some(_) => then(self),
            None => {
                let (outer, before) = (std::mem::take(&mut self.block), self.facts.clone());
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
