//! Calls, which are all inlined.
//!
//! P4 passes arguments by copy-in and copy-out. Passing a variable by reference gives the same result
//! unless it is aliased, so the copies are made only where a program could tell the difference.
//!
//! ```text
//! action add(inout bit<8> a, in bit<8> b) { a = a + b; }
//!
//! add(x, y)      x = x + y
//! add(x, x)      argument = x;  x = x + argument
//! ```

use std::collections::BTreeSet;

use p4k_ir::{BinaryOp, Expr};

use super::Lowerer;
use super::builder::Builder;
use super::places::Place;
use super::statements::Cleanup;
use super::value::{Binding, BlockInstance, Slot, Value};
use crate::coverage::PointKind;
use crate::hir::{Arg, Call, Callee, ExprKind, Jump, Param, Routine};
use crate::problem::{Result, bail};
use crate::scalar::{fold, less, select};
use crate::source::Span;
use crate::syntax::ast::Direction;
use crate::types::{DeclId, Substitution, Type};

/// A call's arguments, evaluated and ready to be bound to the callee's parameters.
#[derive(Default)]
pub struct BoundArgs {
    /// Each with its parameter's position.
    pub bindings: Vec<(usize, Binding)>,
    /// The copy-outs, each with the index of its argument in the order of evaluation.
    copies_out: Vec<(usize, Cleanup)>,
}

impl BoundArgs {
    pub fn by_reference(bindings: impl IntoIterator<Item = Binding>) -> Self {
        Self { bindings: bindings.into_iter().enumerate().collect(), copies_out: Vec::new() }
    }
}

/// An argument that is an l-value.
struct PlaceArg<'a> {
    /// Its index in the order of evaluation.
    order: usize,
    arg: &'a Arg,
    place: Place,
}

impl Lowerer<'_> {
    pub(super) fn call(&mut self, call: &Call, returns: &Type, span: Span) -> Result<Value> {
        match &call.callee {
            Callee::Routine(routine) => {
                let passed = self.bind_args(&call.args, &routine.referenced_vars)?;
                let types = self.type_args(call, span)?;
                if matches!(returns, Type::Void) {
                    let name = &routine.signature.name;
                    self.code.mark_reached(
                        PointKind::Action,
                        format!("a call of `{}`", name.name),
                        name.span,
                    );
                }
                self.inline(routine, passed, types, returns)
            }
            Callee::Apply(instance) => {
                let Value::Block(instance) = self.value(instance)? else {
                    bail!(span, "this cannot be applied")
                };
                let passed = self.bind_args(&call.args, &BTreeSet::new())?;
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
                    if *is_valid {
                        code.marks.note_made_valid(choice.slot.first, span);
                    }
                    code.invalidate_union_siblings(choice);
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

    /// Evaluates arguments. `referenced_vars` are the variables that the callee can reach other than
    /// through its parameters.
    pub(super) fn bind_args(
        &mut self,
        args: &[Arg],
        referenced_vars: &BTreeSet<DeclId>,
    ) -> Result<BoundArgs> {
        let last_effect = args.iter().rposition(|arg| arg.value.has_effects).unwrap_or(0);
        let mut passed = BoundArgs::default();
        let mut places = Vec::new();

        // An argument before one that has side effects is copied at once, because they could change it.
        for (order, arg) in args.iter().enumerate() {
            if arg.direction.writes() || self.is_place(&arg.value) {
                let place = self.place(&arg.value)?;
                if order < last_effect {
                    self.copy(order, arg, &place, &mut passed)?;
                }
                places.push(PlaceArg { order, arg, place });
            } else {
                let value = self.value(&arg.value)?;
                passed.bindings.push((arg.position, Binding::Value(self.snapshot(value))));
            }
        }

        // The other l-values are passed by reference, if nothing else can reach them during the call.
        let mut cleared = Vec::new();
        for PlaceArg { order, arg, place } in places.iter().filter(|each| each.order >= last_effect) {
            self.code.steps += places.len();

            let root = arg.value.root().map(|root| &root.kind);
            let is_referenced =
                matches!(root, Some(ExprKind::Name { id, .. }) if referenced_vars.contains(id));
            let is_aliased = places.iter().any(|other| {
                other.order != *order && other.arg.direction.writes() && other.place.overlaps(place)
            });
            let is_union_member =
                arg.direction.writes() && place.choices.iter().any(|choice| choice.union.is_some());

            match place.as_slot().filter(|_| !is_referenced && !is_aliased && !is_union_member) {
                Some(slot) => {
                    cleared.extend((arg.direction == Direction::Out).then_some(slot));
                    passed.bindings.push((arg.position, Binding::Slot(slot.clone())));
                }
                None => self.copy(*order, arg, place, &mut passed)?,
            }
        }

        // The headers in an `out` argument start invalid.
        for slot in cleared {
            self.code.invalidate(slot);
        }
        Ok(passed)
    }

    /// Passes an argument through a temporary.
    fn copy(&mut self, order: usize, arg: &Arg, place: &Place, passed: &mut BoundArgs) -> Result<()> {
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
        mut passed: BoundArgs,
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
        self.with_cleanups(cleanups, |lowerer| {
            lowerer.with_jump_target(Jump::Return, |lowerer, _| body(lowerer))
        })
    }

    pub(super) fn inline(
        &mut self,
        routine: &Routine,
        passed: BoundArgs,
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

    pub(super) fn apply(&mut self, instance: &BlockInstance, passed: BoundArgs) -> Result<()> {
        let block = &instance.block;
        self.in_frame(instance.frame.clone(), |lowerer| {
            lowerer.enter(&block.params, passed, |lowerer| {
                lowerer.statements(&block.body)?;
                if block.states.is_empty() { Ok(()) } else { lowerer.states(&block.states, instance.span) }
            })
        })
    }
}

/// `push_front` or `pop_front`: moves the elements, and then the next index, which saturates.
fn shift(code: &mut Builder, stack: &Slot, distance: u32, is_push: bool) {
    let mut elements: Vec<_> = stack.components().collect();
    let size = elements.len() as u32;
    let distance = distance.min(size);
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
