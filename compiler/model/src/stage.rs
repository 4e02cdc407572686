//! One run of one stage: its variables and its flow of control.

mod ops;

use std::ops::ControlFlow::{self, Break, Continue};

use p4k_artifact::state::MeterRates;
use p4k_artifact::{TableId, Value};
use p4k_ir::{Apply, Carry, Expr, ExprKind, Input, Label, Program, Stmt, VarId, Verdict, evaluate};

use crate::arrival::Arrival;
use crate::frame::Frame;
use crate::observer::{Event, Lookup, StageKind};
use crate::run::PacketRun;
use crate::table::EntryId;

pub struct Stage<'p> {
    program: &'p Program,
    pub arrival: Arrival,
    pub frame: Frame,
    vars: Vec<Value>,
    /// The frame's length when the stage began.
    initial_length: u32,
    zero_passes_on: bool,
    /// The lookups whose arms are running, outermost first.
    running: Vec<ActiveLookup>,
}

struct ActiveLookup {
    table: TableId,
    /// `None` on a miss.
    entry: Option<EntryId>,
    meter_rates: Option<MeterRates>,
}

/// Why a block stopped before its end.
enum Exit<'p> {
    Jump(Label),
    Verdict(&'p Verdict),
}

type Flow<'p> = ControlFlow<Exit<'p>>;

impl<'p> Stage<'p> {
    pub fn new(
        program: &'p Program,
        arrival: Arrival,
        frame: Frame,
        vars: Vec<Value>,
        zero_passes_on: bool,
    ) -> Self {
        Self {
            program,
            arrival,
            initial_length: frame.length(),
            frame,
            vars,
            zero_passes_on,
            running: Vec::new(),
        }
    }

    /// A valid program always comes to a verdict.
    pub fn run(&mut self, run: &mut PacketRun<'_, 'p>) -> Option<&'p Verdict> {
        let code = match self.arrival.stage() {
            StageKind::Ingress => &self.program.ingress,
            StageKind::Egress => &self.program.egress,
        };

        match self.block(code, run) {
            Break(Exit::Verdict(verdict)) => Some(verdict),
            Break(Exit::Jump(_)) | Continue(()) => None,
        }
    }

    /// The variables that a following stage starts with.
    pub fn carried(&self, carry: &Carry) -> Vec<Value> {
        let mut vars = vec![Value::default(); self.vars.len()];
        for &var in &carry.vars {
            vars[var.0 as usize].clone_from(self.get(var));
        }
        vars
    }

    fn block(&mut self, block: &'p [Stmt], run: &mut PacketRun<'_, 'p>) -> Flow<'p> {
        let mut rest = block.iter();
        while let Some(stmt) = rest.next() {
            // Jumps go forwards, so a jump skips to its label in this block, or else leaves the block.
            match self.statement(stmt, run) {
                Break(Exit::Jump(label))
                    if rest.any(|stmt| matches!(stmt, Stmt::Label(found) if *found == label)) =>
                {
                    self.enter_label(label, run);
                }
                flow => flow?,
            }
        }
        Continue(())
    }

    fn statement(&mut self, stmt: &'p Stmt, run: &mut PacketRun<'_, 'p>) -> Flow<'p> {
        match stmt {
            Stmt::Assign(var, expr) => {
                let from = self.get(*var);
                let to = self.value(expr);
                if *from != to {
                    run.observer.observe(Event::Changed { var: *var, from, to: &to });
                }

                self.set(*var, to);
                Continue(())
            }
            Stmt::If(condition, then, otherwise) => {
                self.block(if self.number(condition) == 1 { then } else { otherwise }, run)
            }
            Stmt::Apply(apply) => self.apply(apply, run),
            Stmt::Op(op) => self.execute(op, run).map_break(Exit::Jump),
            Stmt::Label(label) => {
                self.enter_label(*label, run);
                Continue(())
            }
            Stmt::Goto(label) => Break(Exit::Jump(*label)),
            Stmt::Verdict(verdict) => Break(Exit::Verdict(verdict)),
        }
    }

    fn enter_label(&self, label: Label, run: &mut PacketRun<'_, 'p>) {
        run.observer.passed(label);
        if let Some(state) = self.program.states.get(&label) {
            run.observer.observe(Event::Entered { state });
        }
    }

    fn apply(&mut self, apply: &'p Apply, run: &mut PacketRun<'_, 'p>) -> Flow<'p> {
        let model = &mut *run.model;
        let id = apply.table;
        let table = &model.tables[id.index()];
        let key = self.values(&apply.key);
        let hit = table.find(&key);
        let entry = hit.map(|(entry, _)| entry);

        let profile_id = self.program.interface.tables[id.index()].profile;
        let profile = profile_id.and_then(|profile| model.state.profiles.get(&profile));
        let selector_hash = apply.selector_hash.as_ref().map_or(0, |hash| self.number(hash));
        let action = table.action(entry, profile, selector_hash);
        run.observer.observe(Event::LookedUp(Lookup { table: id, key: &key, hit, action }));

        let call = action.cloned();
        let running = ActiveLookup {
            table: id,
            entry: entry.map(|entry| EntryId { key: entry.key.clone(), priority: entry.priority }),
            meter_rates: table.meter_rates(entry),
        };
        self.set(apply.hit, u64::from(hit.is_some()).into());
        if let Some(entry) = &running.entry {
            model.tables[id.index()].note_hit(entry, model.externs.now());
        }

        let Some(call) = call else { return Continue(()) };
        let Some(arm) = apply.arms.get(call.action.index()) else { return Continue(()) };

        for (&param, value) in arm.params.iter().zip(call.params) {
            self.set(param, value);
        }

        self.running.push(running);
        let flow = self.block(&arm.body, run);
        self.running.pop();
        run.observer.observe(Event::ActionEnded);
        flow
    }

    fn get(&self, var: VarId) -> &Value {
        &self.vars[var.0 as usize]
    }

    fn set(&mut self, var: VarId, value: Value) {
        let width = self.program.var(var).width;
        self.vars[var.0 as usize] =
            if value.fits(width) { value } else { Value(value.0 & Value::ones(width).0) };
    }

    fn value(&self, expr: &Expr) -> Value {
        let mut leaf = |leaf: &Expr| match leaf.kind {
            ExprKind::Var(var) => Some(self.get(var).0.clone()),
            ExprKind::Input(input) => Some(self.input(input).into()),
            _ => None,
        };
        Value(evaluate(expr, &mut leaf).unwrap_or_default())
    }

    fn values(&self, exprs: &[Expr]) -> Vec<Value> {
        exprs.iter().map(|expr| self.value(expr)).collect()
    }

    /// The value of an expression of at most 32 bits.
    pub fn number(&self, expr: &Expr) -> u32 {
        self.value(expr).limb(0) as u32
    }

    fn input(&self, input: Input) -> u32 {
        match input {
            Input::Path => self.arrival.path as u32,
            Input::IngressPort => self.arrival.ingress_port.0,
            Input::EgressPort => self.arrival.egress_port.0,
            Input::Instance => self.arrival.instance.into(),
            Input::ClassOfService => self.arrival.class_of_service.into(),
            Input::TruncateTo => self.arrival.truncate_to.into(),
            Input::FrameLength => self.initial_length,
            Input::ZeroPassesOn => self.zero_passes_on.into(),
        }
    }
}
