//! Turns both stages of a program into one graph, in which unicast runs straight from ingress into egress.
//!
//! Nested statements become basic blocks, and `Verdict::Egress` becomes a jump:
//!
//! ```text
//! ingress:                        b0: ...
//!     if ttl == 0 {                   branch ttl == 0, b1, b2
//!         Drop                    b1: end Drop
//!     }                     =>    b2: RequirePort(port) else b4
//!     Egress(port)                    NewStage      (zeroes the variables that are not carried)
//! egress:                             jump b3
//!     Send(EgressPort)            b3: end Send(port)
//!                                 b4: end NoPort
//! ```
//!
//! The graph has no cycles. A resubmitted or recirculated frame, and each copy, is another run of the BPF
//! program, which finds its metadata through `SaveCarried` and `RestoreCarried`.

mod bridge;
mod ops;
mod stages;
mod tables;

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::{Expr, ExprKind, Input, Label, Op, Program, Stmt, VarId};

use self::bridge::Bridge;
use crate::graph::{ApplySite, BlockId, Builder, Effect, End, Exit, Graph, Stage};
use crate::optimise::propagate;

pub struct Flat {
    pub graph: Graph,
    /// The variables that conditions around an emission read.
    pub emit_guards: BTreeSet<VarId>,
    /// What each stage's `RestoreCarried` sets.
    pub carried_vars: CarriedVars,
}

/// The variables that each stage gets from an earlier run: ingress after a restart, and egress in a copy.
#[derive(Clone, Default)]
pub struct CarriedVars {
    pub ingress: Vec<VarId>,
    pub egress: Vec<VarId>,
}

impl CarriedVars {
    pub fn of(&self, stage: Stage) -> &[VarId] {
        match stage {
            Stage::Ingress => &self.ingress,
            Stage::Egress => &self.egress,
        }
    }
}

/// The ways into a program besides a port.
#[derive(Clone, Copy, Default, PartialEq)]
struct EntryPoints {
    /// Resubmission and recirculation.
    restarts: bool,
    copies: bool,
}

/// Architectures write code for every packet path, and guard it with a flag. So this first assumes that no
/// frame is restarted or copied, and adds an entry point only if a way to it survives constant propagation.
pub fn flatten(program: &Program) -> Flat {
    let mut entry_points = EntryPoints::default();
    loop {
        let mut flat = Flattener::new(program).run(entry_points);
        flat.graph.simplify_cfg();
        propagate(&mut flat.graph);

        let restarts =
            flat.graph.blocks.iter().any(|block| matches!(block.exit, Exit::End(End::Restart(_), _)));
        let copies = flat.graph.has(|effect| matches!(effect, Effect::Replicate(..)));
        let needed = EntryPoints {
            restarts: restarts || entry_points.restarts,
            copies: copies || entry_points.copies,
        };

        if needed == entry_points {
            return flat;
        }
        entry_points = needed;
    }
}

struct Flattener<'a> {
    program: &'a Program,
    out: Builder,
    stage: Stage,
    labels: BTreeMap<Label, BlockId>,
    /// The variables that stand for inputs which differ between the stages.
    inputs: BTreeMap<Input, VarId>,
    carried_vars: CarriedVars,
    bridge: Option<Bridge>,
    egress: BlockId,
    /// The table applications whose actions enclose the present statement, outermost first.
    sites: Vec<ApplySite>,
    site_count: u32,
    emit_guards: BTreeSet<VarId>,
    /// How many emissions have been flattened so far.
    emit_count: usize,
}

impl<'a> Flattener<'a> {
    fn new(program: &'a Program) -> Self {
        let mut graph =
            Graph { widths: program.vars.iter().map(|var| var.width).collect(), blocks: Vec::new() };

        let current = graph.add_block();
        let egress = graph.add_block();
        let inputs =
            stages::STAGE_INPUTS.iter().map(|&input| (input, graph.add_var(input.width()))).collect();
        let bridge = Bridge::find(program, &mut graph);

        let mut carried_vars = stages::carried_vars(program);
        carried_vars.egress.extend(bridge.iter().flat_map(Bridge::carried));

        Self {
            program,
            bridge,
            out: Builder { graph, current },
            stage: Stage::Ingress,
            labels: BTreeMap::new(),
            inputs,
            carried_vars,
            egress,
            sites: Vec::new(),
            site_count: 0,
            emit_guards: BTreeSet::new(),
            emit_count: 0,
        }
    }

    fn run(mut self, entry_points: EntryPoints) -> Flat {
        self.enter(entry_points);
        self.block(&self.program.ingress);

        self.stage = Stage::Egress;
        self.out.current = self.egress;
        self.read_frame_length(self.inputs[&Input::FrameLength]);
        self.block(&self.program.egress);

        Flat { graph: self.out.graph, emit_guards: self.emit_guards, carried_vars: self.carried_vars }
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
                    self.emit_count += usize::from(matches!(op, Op::Emit(_)));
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
        let earlier_emits = self.emit_count;

        self.out.finish(Exit::Branch(condition.clone(), first, second), first);
        self.block(then);
        self.out.finish(Exit::Jump(after), second);
        self.block(otherwise);
        self.out.finish(Exit::Jump(after), after);

        if self.emit_count > earlier_emits {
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
        for operand in expr.operands_mut() {
            self.replace_inputs(operand);
        }
    }
}
