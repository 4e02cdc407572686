//! Lowers expressions, from left to right.
//!
//! An IR expression has no side effects. So a call becomes statements, and an operand before it is saved
//! in a temporary in case the call changes it.
//!
//! ```text
//! y = x + f(x)        tmp = x;  (the body of f, with its result in f);  y = tmp + f
//! ```

use p4k_ir::Expr;

use super::Lowerer;
use super::leaves::zeros;
use super::places::slice_of;
use super::value::{Binding, Value};
use crate::hir::{self, ExprKind, Property};
use crate::problem::{Result, bail, unsupported};
use crate::scalar::{self, Scalar, and, equal, not, or};
use crate::source::Span;
use crate::syntax::ast::BinaryOp;
use crate::types::{DeclId, Type};

impl Lowerer<'_> {
    /// Lowers an expression. The result reads variables, so it is valid only until they are next assigned.
    pub(super) fn value(&mut self, expr: &hir::Expr) -> Result<Value> {
        self.step(expr.span, |lowerer| lowerer.value_kind(expr))
    }

    pub(super) fn leaves_of(&mut self, expr: &hir::Expr) -> Result<Vec<Expr>> {
        self.value(expr)?.into_leaves(expr.span)
    }

    pub(super) fn scalar(&mut self, expr: &hir::Expr) -> Result<Scalar> {
        self.value(expr)?.into_scalar(expr.span)
    }

    pub(super) fn bits(&mut self, expr: &hir::Expr) -> Result<Expr> {
        self.value(expr)?.into_bits(expr.span)
    }

    pub(super) fn snapshot(&mut self, value: Value) -> Value {
        match value {
            Value::Data(leaves) => {
                Value::Data(leaves.into_iter().map(|leaf| self.code.snapshot(leaf)).collect())
            }
            Value::Items(items) => Value::Items(items.into_iter().map(|item| self.snapshot(item)).collect()),
            _ => value,
        }
    }

    /// Lowers expressions in order, saving each value from the side effects of those after it.
    pub(super) fn values<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e hir::Expr>,
    ) -> Result<Vec<Value>> {
        let exprs: Vec<_> = exprs.into_iter().collect();
        let last_effect = exprs.iter().rposition(|expr| expr.has_effects).unwrap_or(0);

        let mut values = Vec::new();
        for (position, expr) in exprs.into_iter().enumerate() {
            let value = self.value(expr)?;
            values.push(if position < last_effect { self.snapshot(value) } else { value });
        }
        Ok(values)
    }

    fn operand_values(&mut self, operands: &[hir::Expr; 2]) -> Result<(Value, Value)> {
        let [left, right] = operands;
        let first = self.value(left)?;
        let first = if right.has_effects { self.snapshot(first) } else { first };
        Ok((first, self.value(right)?))
    }

    fn value_kind(&mut self, expr: &hir::Expr) -> Result<Value> {
        let span = expr.span;
        let is_read = match &expr.kind {
            ExprKind::Index(_) | ExprKind::Property(_, Property::Next | Property::Last) => true,
            _ => self.is_place(expr),
        };
        if is_read {
            let place = self.place(expr)?;
            self.code.mark_read(&place, span);
            return self.read(&place, span);
        }

        let ty = self.ty(&expr.ty, span)?;
        Ok(match &expr.kind {
            ExprKind::Number(number) => Scalar::constant(&ty, number).into(),
            ExprKind::Text(text) => Value::Text(text.clone()),
            ExprKind::Aggregate(items) => self.aggregate(&ty, items, span)?,
            ExprKind::Name { id, .. } => self.named(*id, span)?,
            ExprKind::Component(base, position) => {
                match (self.value(base)?, self.ty(&base.ty, span)?.component(*position)) {
                    (Value::Data(leaves), Some((_, range))) if range.end <= leaves.len() => {
                        Value::Data(leaves[range].to_vec())
                    }
                    (Value::Items(mut items), _) if *position < items.len() => items.swap_remove(*position),
                    _ => unsupported!(span, "p4k cannot take this value apart"),
                }
            }
            ExprKind::Slice(operands) => {
                let (base, low) = self.operand_values(operands)?;
                let low = self.as_index(low.into_bits(span)?, false);
                let width = ty.scalar_width().unwrap_or(0);
                Value::bits(match (base.into_scalar(span)?, low.as_u64()) {
                    (Scalar::Bits(bits), _) => slice_of(bits, &low, width),
                    (number, low) => number.slice(low.unwrap_or(0) as u32, width),
                })
            }
            ExprKind::Property(base, property) => self.property(base, *property)?,
            ExprKind::SizeOf(of, size) => Value::Int(size.of(&self.ty(of, span)?, span)?.into()),
            ExprKind::Unary(op, operand) => {
                let result = self.scalar(operand)?.unary(*op);
                self.spill_if_large(result)
            }
            ExprKind::Binary(op, operands) => self.binary(*op, operands, span)?,
            ExprKind::Conditional(operands) => self.conditional(operands, &ty, span)?,
            ExprKind::Cast(operand) => {
                let result = self.scalar(operand)?.cast(operand.ty.is_signed(), &ty);
                self.spill_if_large(result)
            }
            ExprKind::Call(call) => self.call(call, &ty, span)?,
            ExprKind::Zero | ExprKind::Index(_) => {
                self.code.steps += ty.leaf_count();
                Value::Data(zeros(&ty))
            }
        })
    }

    fn spill_if_large(&mut self, scalar: Scalar) -> Value {
        match scalar {
            Scalar::Bits(bits) => Value::bits(self.code.spill_if_large(bits)),
            Scalar::Int(number) => Value::Int(number),
        }
    }

    /// The value of a name that is not a variable: a constant, an instance or a table.
    pub(super) fn named(&mut self, id: DeclId, span: Span) -> Result<Value> {
        match self.frame.bindings.get(&id) {
            Some(Binding::Value(value)) => {
                self.code.steps += if let Value::Data(leaves) = value { leaves.len() } else { 0 };
                Ok(value.clone())
            }
            _ => self.global(id, span),
        }
    }

    fn aggregate(&mut self, ty: &Type, items: &[(usize, hir::Expr)], span: Span) -> Result<Value> {
        let values = self.values(items.iter().map(|(_, item)| item))?;
        let mut values: Vec<_> = items.iter().map(|(position, _)| *position).zip(values).collect();
        values.sort_by_key(|(position, _)| *position);
        let values = values.into_iter().map(|(_, value)| value);

        if !ty.is_data() {
            return Ok(Value::Items(values.collect()));
        }

        // A literal stack is full, and a literal header is valid.
        let mut leaves = match ty {
            Type::Stack(_, size) => vec![Expr::constant(32, *size)],
            _ if ty.is_header() => vec![Expr::boolean(true)],
            _ => Vec::new(),
        };
        for value in values {
            leaves.append(&mut value.into_leaves(span)?);
        }
        Ok(Value::Data(leaves))
    }

    fn property(&mut self, base: &hir::Expr, property: Property) -> Result<Value> {
        let span = base.span;
        if property == Property::NextIndex {
            let stack = self.place(base)?;
            return Ok(Value::bits(self.next_index(&stack, span)?));
        }

        let ty = self.ty(&base.ty, span)?;
        let leaves = self.leaves_of(base)?;
        let positions: Vec<_> = match property {
            // A union is valid if any of its members is.
            Property::IsValid if !ty.is_header() => ty.components().map(|(_, member)| member.start).collect(),
            Property::ActionRun => return Ok(Value::Data(leaves.into_iter().skip(1).collect())),
            _ => vec![0],
        };

        let bits = positions.into_iter().filter_map(|position| leaves.get(position).cloned());
        Ok(Value::bits(bits.fold(Expr::boolean(false), |any, bit| self.code.spill_if_large(or(any, bit)))))
    }

    fn binary(&mut self, op: BinaryOp, operands: &[hir::Expr; 2], span: Span) -> Result<Value> {
        // `&&` and `||` need a branch only if evaluating the right operand can be observed.
        let [_, right] = operands;
        if matches!(op, BinaryOp::And | BinaryOp::Or)
            && (right.has_effects || self.parser_exits.is_some() && can_fail(right))
        {
            return self.short_circuit(op, operands);
        }

        let ty = self.ty(&operands[0].ty, span)?;
        let (left, right) = match op {
            BinaryOp::And | BinaryOp::Or => {
                let left = self.bits(&operands[0])?;
                let needs_right = if op == BinaryOp::And { left.clone() } else { not(left.clone()) };
                (Value::bits(left), Value::bits(self.bits_if(&needs_right, right)?))
            }
            _ => self.operand_values(operands)?,
        };
        if ty == Type::Int || ty.scalar_width().is_some() {
            let result =
                left.into_scalar(span)?.binary(op, right.into_scalar(span)?, ty.is_signed(), span)?;
            return Ok(self.spill_if_large(result));
        }

        let are_equal = self.values_equal(&ty, left, right, span)?;
        Ok(Value::bits(if op == BinaryOp::Equal { are_equal } else { not(are_equal) }))
    }

    /// Lowers an operand that is always evaluated, but whose value matters only if `guard` holds.
    fn bits_if(&mut self, guard: &Expr, operand: &hir::Expr) -> Result<Expr> {
        let earlier_marks = self.code.marks.count();
        let bits = self.bits(operand)?;
        self.code.marks.guard_reads(earlier_marks, guard);
        Ok(bits)
    }

    fn short_circuit(&mut self, op: BinaryOp, operands: &[hir::Expr; 2]) -> Result<Value> {
        let [left, right] = operands;
        let first = self.bits(left)?;
        let result = self.code.var("condition", 1);
        self.code.assign(result, first);

        let first = self.code.read(result);
        let needs_second = if op == BinaryOp::And { first } else { not(first) };
        self.when(needs_second, |lowerer| {
            let second = lowerer.bits(right)?;
            lowerer.code.assign(result, second);
            Ok(())
        })?;

        Ok(Value::bits(self.code.read(result)))
    }

    fn values_equal(&mut self, ty: &Type, left: Value, right: Value, span: Span) -> Result<Expr> {
        Ok(match (left, right) {
            (Value::Data(left), Value::Data(right)) => self.leaves_equal(ty, &left, &right),
            (Value::Text(left), Value::Text(right)) => Expr::boolean(left == right),
            (Value::Int(left), Value::Int(right)) => Expr::boolean(left == right),
            (Value::Items(left), Value::Items(right)) => {
                let mut all = Expr::boolean(left.len() == right.len());
                for ((left, right), ty) in left.into_iter().zip(right).zip(ty.inner().into_iter().cycle()) {
                    let each = self.values_equal(ty, left, right, span)?;
                    all = self.code.spill_if_large(and(all, each));
                }
                all
            }
            _ => bail!(span, "these values cannot be compared"),
        })
    }

    /// Invalid headers are equal whatever their fields hold, and a stack's next index does not count.
    fn leaves_equal(&mut self, ty: &Type, left: &[Expr], right: &[Expr]) -> Expr {
        if ty.scalar_width().is_some() || matches!(ty, Type::Varbit(_)) {
            return left
                .iter()
                .zip(right)
                .fold(Expr::boolean(true), |all, (a, b)| and(all, equal(a.clone(), b.clone())));
        }

        let mut all = Expr::boolean(true);
        for (ty, range) in ty.components() {
            let each = self.leaves_equal(ty, &left[range.clone()], &right[range]);
            all = self.code.spill_if_large(and(all, each));
        }

        if ty.is_header() {
            and(equal(left[0].clone(), right[0].clone()), or(not(left[0].clone()), all))
        } else {
            all
        }
    }

    fn conditional(&mut self, parts: &[hir::Expr; 3], ty: &Type, span: Span) -> Result<Value> {
        let [condition, then, otherwise] = parts;
        let condition = self.bits(condition)?;
        if let Some(holds) = condition.as_u64() {
            return self.value(if holds == 1 { then } else { otherwise });
        }

        if !ty.is_data() {
            bail!(span, "these branches need a width, because the condition is not a compile-time constant");
        }

        // If evaluating both branches is harmless, a select needs no control flow.
        if ty.scalar_width().is_some()
            && [then, otherwise].iter().all(|each| !each.has_effects && !can_fail(each))
        {
            let then = self.bits_if(&condition, then)?;
            let otherwise = self.bits_if(&not(condition.clone()), otherwise)?;
            let chosen = scalar::select(condition, then, otherwise);
            return Ok(self.spill_if_large(Scalar::Bits(chosen)));
        }

        let result = self.allocate(ty, "choice", span)?;
        let store = |lowerer: &mut Self, branch| {
            lowerer.leaves_of(branch).map(|leaves| lowerer.code.store(&result, leaves))
        };
        self.branch(condition, |lowerer| store(lowerer, then), |lowerer| store(lowerer, otherwise))?;
        Ok(Value::Data(self.code.load(&result)))
    }
}

/// Whether evaluating it can end a parser with `StackOutOfBounds`.
fn can_fail(expr: &hir::Expr) -> bool {
    match &expr.kind {
        ExprKind::Property(_, Property::Next | Property::Last) => true,
        _ => expr.kind.operands().into_iter().any(can_fail),
    }
}
