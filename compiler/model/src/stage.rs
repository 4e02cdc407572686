//! One run of one stage: its variables and its flow of control.

mod ops;

use std::ops::ControlFlow::{self, Break, Continue};

use p4k_artifact::state::MeterRates;
use p4k_artifact::{TableId, Value};
use p4k_ir::{Apply, Carry, Expr, ExprKind, Input, Label, Program, Stmt, VarId, Verdict, evaluate};

use crate::frame::Frame;
use crate::paths::{Arrival, Journey};
use crate::{EntryId, Event, Lookup, StageKind};

pub struct Stage<'p> {
    program: &'p Program,
    pub arrival: Arrival,
    pub frame: Frame,
    vars: Vec<Value>,
    first_length: u32,
    zero_passes_on: bool,
    /// The lookups whose arms are running, outermost first.
    running: Vec<Running>,
}

struct Running {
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
            first_length: frame.length(),
            frame,
            vars,
            zero_passes_on,
            running: Vec::new(),
        }
    }

    /// A valid program always comes to a verdict.
    pub fn run(&mut self, journey: &mut Journey<'_, 'p>) -> Option<&'p Verdict> {
        let code = match self.arrival.stage() {
            StageKind::Ingress => &self.program.ingress,
            StageKind::Egress => &self.program.egress,
        };
        match self.block(code, journey) {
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

    fn block(&mut self, block: &'p [Stmt], journey: &mut Journey<'_, 'p>) -> Flow<'p> {
        let mut rest = block.iter();
        while let Some(stmt) = rest.next() {
            match self.statement(stmt, journey) {
                Break(Exit::Jump(label))
                    if rest.any(|stmt| matches!(stmt, Stmt::Label(found) if *found == label)) =>
                {
                    self.reach(label, journey);
                }
                flow => flow?,
            }
        }
        Continue(())
    }

    fn statement(&mut self, stmt: &'p Stmt, journey: &mut Journey<'_, 'p>) -> Flow<'p> {
        match stmt {
            Stmt::Assign(var, expr) => {
                let (from, to) = (self.get(*var), self.value(expr));
                if *from != to {
                    journey.observer.observe(Event::Changed { var: *var, from, to: &to });
                }
                self.set(*var, to);
                Continue(())
            }
            Stmt::If(condition, then, otherwise) => {
                self.block(if self.number(condition) == 1 { then } else { otherwise }, journey)
            }
            Stmt::Apply(apply) => self.apply(apply, journey),
            Stmt::Op(op) => self.operate(op, journey).map_break(Exit::Jump),
            Stmt::Label(label) => {
                self.reach(*label, journey);
                Continue(())
            }
            Stmt::Goto(label) => Break(Exit::Jump(*label)),
            Stmt::Verdict(verdict) => Break(Exit::Verdict(verdict)),
        }
    }

    fn reach(&self, label: Label, journey: &mut Journey<'_, 'p>) {
        if let Some(state) = self.program.states.get(&label) {
            journey.observer.observe(Event::Entered { state });
        }
    }

    fn apply(&mut self, apply: &'p Apply, journey: &mut Journey<'_, 'p>) -> Flow<'p> {
        let (model, id) = (&mut *journey.model, apply.table);
        let table = &model.tables[id.index()];
        let key = self.values(&apply.key);
        let hit = table.find(&key);
        let entry = hit.map(|(entry, _)| entry);
        let profile = self.program.interface.tables[id.index()].profile;
        let action = table.action(
            entry,
            profile.and_then(|profile| model.state.profiles.get(&profile)),
            apply.selector_hash.as_ref().map_or(0, |hash| self.number(hash)),
        );
        journey.observer.observe(Event::LookedUp(Lookup { table: id, key: &key, hit, action }));

        let call = action.cloned();
        let running = Running {
            table: id,
            entry: entry.map(|entry| EntryId { key: entry.key.clone(), priority: entry.priority }),
            meter_rates: table.meter_rates(entry),
        };
        self.set(apply.hit, u64::from(hit.is_some()).into());
        if let Some(entry) = &running.entry {
            model.tables[id.index()].note_hit(entry, model.externs.now());
        }
        let Some((arm, call)) = call.and_then(|call| Some((apply.arms.get(call.action.index())?, call)))
        else {
            return Continue(());
        };
        for (&param, value) in arm.params.iter().zip(call.params) {
            self.set(param, value);
        }
        self.running.push(running);
        let flow = self.block(&arm.body, journey);
        self.running.pop();
        journey.observer.observe(Event::ActionEnded);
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
            Input::FrameLength => self.first_length,
            Input::ZeroPassesOn => self.zero_passes_on.into(),
        }
    }
}
