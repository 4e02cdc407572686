//! Calls, which are inlined. Arguments are copied in and out only where a program could tell.

use std::collections::BTreeSet;

use p4k_ir::{BinaryOp, Expr};

use super::Lowerer;
use super::builder::Builder;
use super::places::Place;
use super::statements::Cleanup;
use super::value::{Binding, BlockInstance, Slot, Value};
use crate::hir::{self, Arg, Call, Callee, ExprKind, Jump, Param, Routine};
use crate::problem::{Result, bail};
use crate::scalar::{fold, less, select};
use crate::source::Span;
use crate::syntax::ast::Direction;
use crate::types::{DeclId, Substitution, Type};

/// Arguments that are ready for their callee.
#[derive(Default)]
pub struct Passed {
    /// Each with its parameter's position.
    pub bindings: Vec<(usize, Binding)>,
    /// In the order of the arguments.
    copies_out: Vec<(usize, Cleanup)>,
}

impl Passed {
    pub fn by_reference(bindings: impl IntoIterator<Item = Binding>) -> Self {
        Self { bindings: bindings.into_iter().enumerate().collect(), copies_out: Vec::new() }
    }
}

impl Lowerer<'_> {
    pub(super) fn call(&mut self, call: &Call, returns: &Type, span: Span) -> Result<Value> {
        match &call.callee {
            Callee::Routine(routine) => {
                let passed = self.pass(&call.args, &routine.mentions)?;
                let types = self.type_args(call, span)?;
                self.inline(routine, passed, types, returns)
            }
            Callee::Apply(instance) => {
                let Value::Block(instance) = self.value(instance)? else {
                    bail!(span, "this cannot be applied")
                };
                let passed = self.pass(&call.args, &BTreeSet::new())?;
                self.apply(&instance, passed).map(|()| Value::VOID)
            }
            Callee::Table(id) => match self.named(*id, span)? {
                Value::Table(table) => self.apply_table(&table),
                _ => bail!(span, "this cannot be applied"),
            },
            Callee::SetValid(header, is_valid) => {
                let place = self.place(header)?;
                self.code.for_each_choice(&place, |code, choice| {
                    code.set(choice.slot.first, u32::from(*is_valid));
                    code.invalidate_rivals(choice);
                });
                Ok(Value::VOID)
            }
            Callee::Shift(stack, count) => {
                let place = self.place(stack)?;
                let count = self.scalar(count)?.number(true).unwrap_or_default();
                let distance = u32::try_from(count.magnitude()).unwrap_or(u32::MAX);
                self.code.for_each_choice(&place, |code, choice| {
                    shift(code, &choice.slot, distance, count > 0.into())
                });
                Ok(Value::VOID)
            }
            Callee::Constructor(..) => self.construct(call, None, span),
            Callee::ExternFunction(name) => self.extern_function(name, call, returns, span),
            Callee::Method(object, name) => self.extern_method(object, name, call, returns, span),
        }
    }

    pub(super) fn type_args(&mut self, call: &Call, span: Span) -> Result<Substitution> {
        call.types.iter().map(|(id, ty)| Ok((*id, self.ty(ty, span)?))).collect()
    }

    /// `mentions` are the variables that the callee can reach other than through its parameters.
    pub(super) fn pass(&mut self, args: &[Arg], mentions: &BTreeSet<DeclId>) -> Result<Passed> {
        let last_effect = args.iter().rposition(|arg| arg.value.has_effects).unwrap_or(0);
        let mut passed = Passed::default();
        let mut places: Vec<(usize, &Arg, Place)> = Vec::new();
        for (order, arg) in args.iter().enumerate() {
            if arg.direction.writes() || self.is_place(&arg.value) {
                let place = self.place(&arg.value)?;
                if order < last_effect {
                    self.copy(order, arg, &place, &mut passed)?;
                }
                places.push((order, arg, place));
            } else {
                let value = self.value(&arg.value)?;
                passed.bindings.push((arg.position, Binding::Value(self.snapshot(value))));
            }
        }
        let mut cleared = Vec::new();
        for (order, arg, place) in places.iter().filter(|(order, ..)| *order >= last_effect) {
            self.code.steps += places.len();
            let is_mentioned = matches!(arg.value.root(), Some(hir::Expr { kind: ExprKind::Name { id, .. }, .. }) if mentions.contains(id));
            let is_aliased = places
                .iter()
                .any(|(at, other, its)| at != order && other.direction.writes() && its.overlaps(place));
            let has_rivals =
                arg.direction.writes() && place.choices.iter().any(|choice| choice.union.is_some());
            match place.as_slot().filter(|_| !is_mentioned && !is_aliased && !has_rivals) {
                Some(slot) => {
                    cleared.extend((arg.direction == Direction::Out).then_some(slot));
                    passed.bindings.push((arg.position, Binding::Slot(slot.clone())));
                }
                None => self.copy(*order, arg, place, &mut passed)?,
            }
        }
        cleared.into_iter().for_each(|slot| self.code.invalidate(slot));
        Ok(passed)
    }

    fn copy(&mut self, order: usize, arg: &Arg, place: &Place, passed: &mut Passed) -> Result<()> {
        let span = arg.value.span;
        let slot = self.allocate(&place.ty, "argument", span)?;
        if arg.direction != Direction::Out {
            let values = self.read(place, span)?.into_leaves(span)?;
            self.code.store(&slot, values);
        }
        if arg.direction.writes() {
            passed.copies_out.push((order, Cleanup::CopyOut(slot.clone(), place.clone())));
        }
        passed.bindings.push((arg.position, Binding::Slot(slot)));
        Ok(())
    }

    /// Runs a body with its parameters bound, and then copies out from left to right.
    fn enter(
        &mut self,
        params: &[Param],
        mut passed: Passed,
        body: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        for (position, param) in params.iter().enumerate() {
            // A parser or control may have more parameters than the type that it is applied through.
            let binding = match (passed.bindings.iter().position(|(at, _)| *at == position), &param.default) {
                (Some(found), _) => passed.bindings.swap_remove(found).1,
                (None, Some(default)) => Binding::Value(self.value(default)?),
                (None, None) => {
                    let ty = self.ty(&param.ty, param.name.span)?;
                    Binding::Slot(self.allocate(&ty, &param.name.name, param.name.span)?)
                }
            };
            self.frame.bindings.insert(param.id, binding);
        }
        passed.copies_out.sort_by_key(|(order, _)| std::cmp::Reverse(*order));
        let cleanups = passed.copies_out.into_iter().map(|(_, cleanup)| cleanup).collect();
        self.with_cleanups(cleanups, |lowerer| lowerer.landing(Jump::Return, |lowerer, _| body(lowerer)))
    }

    pub(super) fn inline(
        &mut self,
        routine: &Routine,
        passed: Passed,
        types: Substitution,
        returns: &Type,
    ) -> Result<Value> {
        let name = &routine.signature.name;
        let result = returns.is_data().then(|| self.allocate(returns, &name.name, name.span)).transpose()?;
        let outer_result = std::mem::replace(&mut self.flow.result, result.map(Binding::Slot));
        let outer_types = self.frame.types.len();
        self.frame.types.extend(types);
        self.enter(&routine.signature.params, passed, |lowerer| lowerer.statements(&routine.body))?;
        self.frame.types.truncate(outer_types);
        Ok(match std::mem::replace(&mut self.flow.result, outer_result) {
            Some(Binding::Slot(slot)) => Value::Data(self.code.load(&slot)),
            Some(Binding::Value(value)) => value,
            None => Value::VOID,
        })
    }

    pub(super) fn apply(&mut self, instance: &BlockInstance, passed: Passed) -> Result<()> {
        let block = &instance.block;
        self.in_frame(instance.frame.clone(), |lowerer| {
            lowerer.enter(&block.params, passed, |lowerer| {
                lowerer.statements(&block.body)?;
                if block.states.is_empty() { Ok(()) } else { lowerer.states(&block.states, instance.span) }
            })
        })
    }
}

/// `push_front` or `pop_front`.
fn shift(code: &mut Builder, stack: &Slot, distance: u32, is_push: bool) {
    let mut elements: Vec<_> = stack.components().collect();
    let (size, distance) = (elements.len() as u32, distance.min(elements.len() as u32));
    if is_push {
        elements.reverse();
    }
    for (position, element) in elements.iter().enumerate() {
        match elements.get(position + distance as usize) {
            Some(source) => {
                let values = code.load(source);
                code.store(element, values);
            }
            None => code.invalidate(element),
        }
    }
    let number = |number: u32| Expr::constant(32, number);
    let index = code.read(stack.first);
    let (op, is_within, bound) = match is_push {
        true => (BinaryOp::Add, less(index.clone(), number(size - distance), false), size),
        false => (BinaryOp::Sub, less(number(distance), index.clone(), false), 0),
    };
    code.assign(stack.first, select(is_within, fold(index.binary(op, number(distance))), number(bound)));
}
