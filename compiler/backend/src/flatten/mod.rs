//! Turns both stages of a program into one graph, in which unicast runs straight from ingress into egress.

mod bridge;
mod ops;
mod stages;
mod tables;

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::{Expr, ExprKind, Input, Label, Op, Program, Stmt, VarId};

use self::bridge::Bridge;
use crate::graph::{BlockId, Builder, Effect, End, Exit, Graph, Site, Stage};
use crate::optimise::propagate;

pub struct Flat {
    pub graph: Graph,
    /// The variables that conditions around an emission read.
    pub emit_guards: BTreeSet<VarId>,
    /// What each stage's `Inherit` sets.
    pub inherited: Inherited,
}

#[derive(Clone, Default)]
pub struct Inherited {
    pub ingress: Vec<VarId>,
    pub egress: Vec<VarId>,
}

impl Inherited {
    pub fn of(&self, stage: Stage) -> &[VarId] {
        match stage {
            Stage::Ingress => &self.ingress,
            Stage::Egress => &self.egress,
        }
    }
}

/// The ways into a program besides a port.
#[derive(Clone, Copy, Default, PartialEq)]
struct Entries {
    restarts: bool,
    copies: bool,
}

/// Architectures write every packet path and guard it with a flag, so this starts by assuming that no frame
/// comes back, and admits an entry only once a way to it survives constant propagation.
pub fn flatten(program: &Program) -> Flat {
    let mut entries = Entries::default();
    loop {
        let mut flat = Flattener::new(program).run(entries);
        flat.graph.tidy();
        propagate(&mut flat.graph);
        let restarts =
            flat.graph.blocks.iter().any(|block| matches!(block.exit, Exit::End(End::Restart(_), _)));
        let copies = flat.graph.has(|effect| matches!(effect, Effect::Replicate(..)));
        let needed = Entries { restarts: restarts || entries.restarts, copies: copies || entries.copies };
        if needed == entries {
            return flat;
        }
        entries = needed;
    }
}

struct Flattener<'a> {
    program: &'a Program,
    out: Builder,
    stage: Stage,
    labels: BTreeMap<Label, BlockId>,
    /// The variables that stand for inputs which differ between the stages.
    inputs: BTreeMap<Input, VarId>,
    inherited: Inherited,
    bridge: Option<Bridge>,
    egress: BlockId,
    /// The applications whose arms enclose the present statement.
    sites: Vec<Site>,
    site_count: u32,
    emit_guards: BTreeSet<VarId>,
    emits: usize,
}

impl<'a> Flattener<'a> {
    fn new(program: &'a Program) -> Self {
        let mut graph =
            Graph { widths: program.vars.iter().map(|var| var.width).collect(), blocks: Vec::new() };
        let (current, egress) = (graph.add_block(), graph.add_block());
        let inputs =
            stages::STAGE_INPUTS.iter().map(|&input| (input, graph.add_var(input.width()))).collect();
        let bridge = Bridge::find(program, &mut graph);
        let mut inherited = stages::inherited(program);
        inherited.egress.extend(bridge.iter().flat_map(Bridge::carried));
        Self {
            program,
            bridge,
            out: Builder { graph, current },
            stage: Stage::Ingress,
            labels: BTreeMap::new(),
            inputs,
            inherited,
            egress,
            sites: Vec::new(),
            site_count: 0,
            emit_guards: BTreeSet::new(),
            emits: 0,
        }
    }

    fn run(mut self, entries: Entries) -> Flat {
        self.enter(entries);
        self.block(&self.program.ingress);
        (self.stage, self.out.current) = (Stage::Egress, self.egress);
        self.measure(self.inputs[&Input::FrameLength]);
        self.block(&self.program.egress);
        Flat { graph: self.out.graph, emit_guards: self.emit_guards, inherited: self.inherited }
    }

    fn block(&mut self, block: &[Stmt]) {
        for stmt in block {
            let args: Vec<Expr> = stmt.exprs().into_iter().map(|expr| self.expr(expr)).collect();
            if self.bridge(stmt, &args) {
                continue;
            }
            match stmt {
                Stmt::Assign(var, _) => self.out.assign(*var, args[0].clone()),
                Stmt::If(_, then, otherwise) => self.branch(args[0].clone(), then, otherwise),
                Stmt::Apply(apply) => self.apply(apply, args),
                Stmt::Op(op) => {
                    self.emits += usize::from(matches!(op, Op::Emit(_)));
                    self.op(stmt, op, args);
                }
                Stmt::Label(label) => {
                    let target = self.label(*label);
                    self.out.finish(Exit::Jump(target), target);
                }
                Stmt::Goto(label) => {
                    let target = self.label(*label);
                    self.out.leave(Exit::Jump(target));
                }
                Stmt::Verdict(verdict) => self.verdict(verdict, args),
            }
        }
    }

    fn branch(&mut self, condition: Expr, then: &[Stmt], otherwise: &[Stmt]) {
        let [first, second, after] = [(); 3].map(|()| self.out.graph.add_block());
        let earlier_emits = self.emits;
        self.out.finish(Exit::Branch(condition.clone(), first, second), first);
        self.block(then);
        self.out.finish(Exit::Jump(after), second);
        self.block(otherwise);
        self.out.finish(Exit::Jump(after), after);
        if self.emits > earlier_emits {
            condition.for_each_var(&mut |var| _ = self.emit_guards.insert(var));
        }
    }

    fn label(&mut self, label: Label) -> BlockId {
        *self.labels.entry(label).or_insert_with(|| self.out.graph.add_block())
    }

    fn expr(&self, expr: &Expr) -> Expr {
        let mut expr = expr.clone();
        self.replace_inputs(&mut expr);
        expr
    }

    fn replace_inputs(&self, expr: &mut Expr) {
        if let ExprKind::Input(input) = expr.kind
            && let Some(&var) = self.inputs.get(&input)
        {
            expr.kind = ExprKind::Var(var);
        }
        expr.operands_mut().into_iter().for_each(|operand| self.replace_inputs(operand));
    }
}
