//! L-values, and reading and writing them.
//!
//! The IR has no arrays, so an index that is not a constant becomes a guarded choice of every element.
//!
//! ```text
//! stack[i].x = 7        tmp = i
//!                       if tmp == 0 { stack[0].x = 7 }
//!                       if tmp == 1 { stack[1].x = 7 }
//! ```

use std::collections::HashSet;

use p4k_ir::{BinaryOp, Expr, VarId};

use super::Lowerer;
use super::builder::Builder;
use super::leaves::{Role, leaves, zeros};
use super::value::{Binding, Slot, Value};
use crate::hir::{self, ExprKind, Property};
use crate::problem::{Result, bail};
use crate::scalar::{self, and, equals_number, fold, less, not, or, resize};
use crate::source::Span;
use crate::syntax::ast::RecordKind;
use crate::types::Type;

/// An l-value whose indexes have been evaluated.
#[derive(Clone)]
pub struct Place {
    pub ty: Type,
    /// The slots that it may be. At most one guard holds, and none does if an index is out of range.
    pub choices: Vec<Choice>,
    /// If the place is a slice of a scalar, the position of its lowest bit, as a 32-bit value.
    low: Option<Expr>,
}

#[derive(Clone)]
pub struct Choice {
    pub guard: Expr,
    pub slot: Slot,
    /// The header union that the slot is a member of.
    pub union: Option<Slot>,
    /// If the slot is within `stack.next`, that stack's next index, which `extract` advances.
    pub next_index: Option<VarId>,
}

impl From<Slot> for Place {
    fn from(slot: Slot) -> Self {
        Self {
            ty: slot.ty.clone(),
            choices: vec![Choice { guard: Expr::boolean(true), slot, union: None, next_index: None }],
            low: None,
        }
    }
}

impl Place {
    /// The slot, if this is all of exactly one.
    pub fn as_slot(&self) -> Option<&Slot> {
        match &self.choices[..] {
            [only] if only.guard.as_u64() == Some(1) && self.low.is_none() => Some(&only.slot),
            _ => None,
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.choices.iter().any(|a| other.choices.iter().any(|b| a.extent().overlaps(b.extent())))
    }
}

impl Choice {
    /// The variables that a write can change, which are the whole union's for a member of one.
    fn extent(&self) -> &Slot {
        self.union.as_ref().unwrap_or(&self.slot)
    }

    fn component(&self, position: usize) -> Option<Self> {
        let union = Some(self.slot.clone()).filter(|slot| slot.ty.record_kind() == Some(RecordKind::Union));
        Some(Self { slot: self.slot.component(position)?, union, ..self.clone() })
    }
}

impl Builder {
    pub fn load(&mut self, slot: &Slot) -> Vec<Expr> {
        self.steps += slot.ty.leaf_count();
        slot.vars().map(|var| self.read(var)).collect()
    }

    /// Assigns all the leaves as if at once: a value that reads an earlier leaf gets its old contents.
    pub fn store(&mut self, slot: &Slot, mut values: Vec<Expr>) {
        for (var, value) in slot.vars().zip(&mut values) {
            let mut is_overwritten = false;
            value.for_each_var(&mut |read| is_overwritten |= (slot.first..var).contains(&read));
            if is_overwritten {
                *value = self.snapshot(value.clone());
            }
        }

        // The fields of an invalid header mean nothing, and the back end does best if they are left alone.
        let mut skipped = HashSet::new();
        find_invalid_headers(slot, &values, slot.first, &mut skipped);
        for (var, value) in slot.vars().zip(values).filter(|(var, _)| !skipped.contains(var)) {
            self.assign(var, value);
        }
    }

    /// Makes every header in the slot invalid, and every stack empty.
    pub fn invalidate(&mut self, slot: &Slot) {
        self.steps += slot.ty.leaf_count();
        for (var, leaf) in slot.vars().zip(leaves(&slot.ty, "")) {
            if matches!(leaf.role, Role::Validity | Role::NextIndex(_)) {
                self.set(var, 0);
            }
        }
    }

    /// Changing the validity of one member of a union makes the others invalid.
    pub fn invalidate_union_siblings(&mut self, choice: &Choice) {
        let members = choice.union.iter().flat_map(Slot::components);
        for sibling in members.filter(|member| member.first != choice.slot.first) {
            self.set(sibling.first, 0);
        }
    }

    pub fn for_each_choice(&mut self, place: &Place, mut run: impl FnMut(&mut Self, &Choice)) {
        for choice in &place.choices {
            self.when(choice.guard.clone(), |code| run(code, choice));
        }
    }

    pub fn write(&mut self, place: &Place, mut values: Vec<Expr>) {
        if place.choices.len() > 1 {
            values = values.into_iter().map(|value| self.atomize(value)).collect();
        }

        self.for_each_choice(place, |code, choice| match (&place.low, values.first()) {
            (Some(low), Some(bits)) => {
                let whole = code.read(choice.slot.first);
                code.assign(choice.slot.first, with_slice(whole, low, bits.clone()));
            }
            _ => {
                code.store(&choice.slot, values.clone());
                code.invalidate_union_siblings(choice);
            }
        });
    }
}

/// Adds to `fields` those of each header that `values` makes invalid. `first` is the variable of `values[0]`.
fn find_invalid_headers(slot: &Slot, values: &[Expr], first: VarId, fields: &mut HashSet<VarId>) {
    if !slot.ty.is_header() {
        slot.components().for_each(|part| find_invalid_headers(&part, values, first, fields));
    } else if values.get((slot.first.0 - first.0) as usize).and_then(Expr::as_u64) == Some(0) {
        fields.extend(slot.vars().skip(1));
    }
}

pub fn slice_of(whole: Expr, low: &Expr, width: u32) -> Expr {
    match low.as_u64() {
        Some(low) => fold(whole.slice(u32::try_from(low).unwrap_or(u32::MAX), width)),
        None => resize(fold(whole.binary(BinaryOp::ShiftRight, low.clone())), width),
    }
}

/// `whole`, with `bits` in place of the slice that starts at `low`.
fn with_slice(whole: Expr, low: &Expr, bits: Expr) -> Expr {
    let width = whole.width;
    if let Some(low) = low.as_u64().filter(|low| low + u64::from(bits.width) <= width.into()) {
        let low = low as u32;
        let high = low + bits.width;
        let above = fold(whole.clone().slice(high, width - high));
        return scalar::concat(vec![above, bits, resize(whole, low)]);
    }

    let placed = |bits| fold(resize(bits, width).binary(BinaryOp::ShiftLeft, low.clone()));
    or(and(whole, not(placed(scalar::ones(bits.width)))), placed(bits))
}

impl Lowerer<'_> {
    pub(super) fn read(&mut self, place: &Place, span: Span) -> Result<Value> {
        let leaves = match &place.choices[..] {
            [] => return Ok(Value::Data(zeros(&place.ty))),
            // The result of an index out of range is unspecified, so the guard can be ignored.
            [only] => self.code.load(&only.slot),
            [first, ..] => {
                let copy = self.allocate(&first.slot.ty, "element", span)?;
                self.code.for_each_choice(place, |code, choice| {
                    let values = code.load(&choice.slot);
                    code.store(&copy, values);
                });
                self.code.load(&copy)
            }
        };

        Ok(match (&place.low, leaves.first()) {
            (Some(low), Some(whole)) => {
                Value::bits(slice_of(whole.clone(), low, place.ty.scalar_width().unwrap_or(0)))
            }
            _ => Value::Data(leaves),
        })
    }

    /// Whether the expression is a variable, or a part of one.
    pub(super) fn is_place(&self, expr: &hir::Expr) -> bool {
        let Some(hir::Expr { kind: ExprKind::Name { id, .. }, .. }) = expr.root() else { return false };
        matches!(self.frame.bindings.get(id), Some(Binding::Slot(_)))
    }

    /// The slot of a variable or of a fixed part of one, which takes no code to find.
    pub(super) fn fixed_slot(&self, expr: &hir::Expr) -> Option<Slot> {
        match &expr.kind {
            ExprKind::Name { id, .. } if let Some(Binding::Slot(slot)) = self.frame.bindings.get(id) => {
                Some(slot.clone())
            }
            ExprKind::Component(base, position) => self.fixed_slot(base)?.component(*position),
            _ => None,
        }
    }

    /// Evaluates an l-value's indexes. Any other expression is stored in a temporary.
    pub(super) fn place(&mut self, expr: &hir::Expr) -> Result<Place> {
        self.step(expr.span, |lowerer| lowerer.place_kind(expr))
    }

    fn place_kind(&mut self, expr: &hir::Expr) -> Result<Place> {
        let ty = self.ty(&expr.ty, expr.span)?;
        match &expr.kind {
            ExprKind::Name { .. } if let Some(slot) = self.fixed_slot(expr) => Ok(slot.into()),
            ExprKind::Component(base, position) => {
                let choices = self
                    .place(base)?
                    .choices
                    .iter()
                    .filter_map(|choice| choice.component(*position))
                    .collect();
                Ok(Place { ty, choices, low: None })
            }
            ExprKind::Index(operands) => {
                let stack = self.place(&operands[0])?;
                let index = self.position(&operands[1])?;
                Ok(self.element(&stack, &index, ty))
            }
            ExprKind::Slice(operands) if operands[0].ty != Type::Int => {
                let base = self.place(&operands[0])?;
                let low = self.position(&operands[1])?;
                let low = base.low.map_or(low.clone(), |outer| fold(outer.binary(BinaryOp::Add, low)));
                Ok(Place { ty, choices: base.choices, low: Some(low) })
            }
            ExprKind::Property(base, property @ (Property::Next | Property::Last)) => {
                self.stack_end(base, *property, ty)
            }
            _ => {
                let values = self.leaves_of(expr)?;
                let slot = self.allocate(&ty, "tmp", expr.span)?;
                self.code.store(&slot, values);
                Ok(slot.into())
            }
        }
    }

    fn position(&mut self, expr: &hir::Expr) -> Result<Expr> {
        let position = self.bits(expr)?;
        let position = self.as_index(position, expr.ty.is_signed());
        Ok(self.code.snapshot(position))
    }

    /// Converts a number to a 32-bit index. One that does not fit becomes all ones, which is out of range.
    pub(super) fn as_index(&mut self, number: Expr, signed: bool) -> Expr {
        if number.width <= 32 {
            return scalar::Scalar::Bits(number).into_bits(32, signed);
        }

        let number = self.code.atomize(number);
        let fits = less(number.clone(), Expr::constant(number.width, u32::MAX), false);
        scalar::select(fits, resize(number, 32), scalar::ones(32))
    }

    fn element(&mut self, stack: &Place, index: &Expr, ty: Type) -> Place {
        let positions = match index.as_u64() {
            Some(position) => position as usize..position as usize + 1,
            None => 0..stack.ty.component_count(),
        };
        self.code.steps += stack.choices.len() * positions.len();

        let elements = stack.choices.iter().flat_map(|choice| {
            positions.clone().filter_map(move |position| {
                Some(Choice {
                    guard: and(choice.guard.clone(), equals_number(index, position)),
                    ..choice.component(position)?
                })
            })
        });
        Place { ty, choices: elements.collect(), low: None }
    }

    pub(super) fn next_index(&mut self, stack: &Place, span: Span) -> Result<Expr> {
        let as_index = |choice: &Choice| Choice {
            slot: Slot { ty: Type::bit(32), first: choice.slot.first },
            ..choice.clone()
        };
        let place =
            Place { ty: Type::bit(32), choices: stack.choices.iter().map(as_index).collect(), low: None };
        self.read(&place, span)?.into_bits(span)
    }

    /// `stack.next` or `stack.last`, with the check that it is within bounds.
    fn stack_end(&mut self, base: &hir::Expr, property: Property, ty: Type) -> Result<Place> {
        let mut stack = self.place(base)?;
        let Type::Stack(_, size) = stack.ty else { bail!(base.span, "expected a header stack") };

        let back = Expr::constant(32, u8::from(property == Property::Last));
        let index = fold(self.next_index(&stack, base.span)?.binary(BinaryOp::Sub, back));
        let index = self.code.snapshot(index);

        self.verify_that(
            less(index.clone(), Expr::constant(32, size), false),
            "StackOutOfBounds",
            base.span,
        )?;

        for choice in &mut stack.choices {
            choice.next_index = Some(choice.slot.first).filter(|_| property == Property::Next);
        }
        Ok(self.element(&stack, &index, ty))
    }
}
