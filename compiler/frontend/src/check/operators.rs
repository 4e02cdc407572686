//! Checks unary, binary and conditional operators, and folds those whose operands are constants.

use super::Checker;
use super::constants::component;
use super::conversions::as_number;
use crate::hir::{Expr, ExprKind};
use crate::limits;
use crate::problem::{Problem, Result, bail, ensure};
use crate::scalar::Scalar;
use crate::source::Span;
use crate::syntax::ast::{self, BinaryOp, UnaryOp};
use crate::types::Type;

fn scalar(value: &Expr) -> Option<Scalar> {
    Some(Scalar::constant(&value.ty, value.number()?))
}

/// The constant `value` if there is one, or else the expression that `otherwise` makes.
fn folded(ty: Type, span: Span, value: Option<Scalar>, otherwise: impl FnOnce() -> ExprKind) -> Expr {
    let number = value.and_then(|value| value.number(ty.is_signed()));
    Expr::new(ty, span, number.map_or_else(otherwise, ExprKind::Number))
}

pub fn unary(op: UnaryOp, operand: Expr, span: Span) -> Result<Expr> {
    let operand = as_number(operand);
    let (symbol, is_defined) = match op {
        UnaryOp::Not => ("!", operand.ty == Type::Bool),
        UnaryOp::Complement => ("~", matches!(operand.ty, Type::Bits { .. })),
        UnaryOp::Negate => ("-", operand.ty.is_numeric()),
        UnaryOp::Plus => ("+", operand.ty.is_numeric()),
    };
    ensure!(is_defined, span, "`{symbol}` is not defined on `{}`", operand.ty);

    let value = scalar(&operand).map(|value| value.unary(op));
    Ok(folded(operand.ty.clone(), span, value, || ExprKind::Unary(op, operand.into())))
}

impl Checker<'_> {
    pub(super) fn binary(&mut self, op: BinaryOp, left: Expr, right: Expr, span: Span) -> Result<Expr> {
        let undefined = Problem::error(
            span,
            format!("`{}` is not defined on `{}` and `{}`", op.symbol(), left.ty, right.ty),
        );

        if matches!(op, BinaryOp::Equal | BinaryOp::NotEqual) {
            let Some([left, right]) = self.unify(left, right).filter(|[left, _]| is_comparable(&left.ty))
            else {
                return Err(undefined);
            };
            if let Some(are_equal) = constants_equal(&left, &right) {
                return Ok(Expr::constant(Type::Bool, span, u8::from(are_equal == (op == BinaryOp::Equal))));
            }
            return Ok(Expr::new(Type::Bool, span, ExprKind::Binary(op, [left, right].into())));
        }

        if let (BinaryOp::Concat, Type::String, ExprKind::Text(a), Type::String, ExprKind::Text(b)) =
            (op, &left.ty, &left.kind, &right.ty, &right.kind)
        {
            ensure!(
                a.len() + b.len() <= limits::STRING_BYTES,
                span,
                "a string has at most {} bytes",
                limits::STRING_BYTES
            );
            return Ok(Expr::new(Type::String, span, ExprKind::Text(format!("{a}{b}").into())));
        }

        let Some((ty, [left, right])) = self.operands(op, as_number(left), as_number(right), span)? else {
            return Err(undefined);
        };

        // A constant left operand of `&&` or `||` folds, unless the result would be an l-value.
        if let (BinaryOp::And | BinaryOp::Or, Some(first)) = (op, left.number()) {
            let decides = first.bit(0) == (op == BinaryOp::Or);
            if decides || right.root().is_none() {
                return Ok(Expr { span, ..if decides { left } else { right } });
            }
        }

        // If only the right operand is constant, try it with zero on the left, to report a division by zero
        // or a negative shift now.
        let stand_in = scalar(&left).unwrap_or_else(|| Scalar::constant(&left.ty, &0.into()));
        let value =
            scalar(&right).map(|right| stand_in.binary(op, right, left.ty.is_signed(), span)).transpose()?;
        Ok(folded(ty, span, value.filter(|_| left.is_constant()), || {
            ExprKind::Binary(op, [left, right].into())
        }))
    }

    /// The result's type and the converted operands, if the operator is defined on them.
    fn operands(
        &mut self,
        op: BinaryOp,
        left: Expr,
        right: Expr,
        span: Span,
    ) -> Result<Option<(Type, [Expr; 2])>> {
        Ok(match (op, &left.ty, &right.ty) {
            (BinaryOp::And | BinaryOp::Or, Type::Bool, Type::Bool) => Some((Type::Bool, [left, right])),
            (BinaryOp::And | BinaryOp::Or, ..) => None,
            _ if !left.ty.is_numeric() || !right.ty.is_numeric() => None,
            (BinaryOp::Concat, Type::Bits { width: high, signed }, Type::Bits { width: low, .. }) => {
                ensure!(
                    high + low <= limits::BIT_WIDTH,
                    span,
                    "a value has at most {} bits",
                    limits::BIT_WIDTH
                );
                Some((Type::Bits { width: high + low, signed: *signed }, [left, right]))
            }
            (BinaryOp::Concat, ..) => None,
            (BinaryOp::Div | BinaryOp::Rem, ..)
                if [&left, &right]
                    .iter()
                    .any(|each| each.number().is_some_and(|number| *number < 0.into())) =>
            {
                bail!(span, "`{}` is not defined on negative numbers", op.symbol())
            }
            (BinaryOp::ShiftLeft | BinaryOp::ShiftRight, ..) => {
                let right = if right.is_constant() { self.cast(right, &Type::Int, span)? } else { right };
                ensure!(
                    !right.ty.is_signed(),
                    right.span,
                    "a shift's count must be unsigned, not `{}`",
                    right.ty
                );
                ensure!(
                    left.ty != Type::Int || right.is_known,
                    left.span,
                    "an `int` can only be shifted by a constant; give it a width"
                );
                Some((left.ty.clone(), [left, right]))
            }
            _ => self.unify(left, right).and_then(|operands| {
                let ty = if op.is_ordering() { Type::Bool } else { operands[0].ty.clone() };
                let is_signed_division = matches!(op, BinaryOp::Div | BinaryOp::Rem) && ty.is_signed();
                (!is_signed_division).then_some((ty, operands))
            }),
        })
    }

    /// Converts one operand to the other's type, if either conversion is implicit.
    fn unify(&mut self, left: Expr, right: Expr) -> Option<[Expr; 2]> {
        if left.ty == right.ty {
            return Some([left, right]);
        }

        let left = as_number(left);
        let right = as_number(right);
        if left.ty != Type::Int
            && let Ok(right) = self.coerce(right.clone(), &left.ty)
        {
            return Some([left, right]);
        }
        Some([self.coerce(left, &right.ty).ok()?, right])
    }

    pub(super) fn conditional(&mut self, parts: &[ast::Expr; 3], span: Span) -> Result<Expr> {
        let [condition, then, otherwise] = parts;
        let condition = self.expr_as(condition, &Type::Bool)?;
        let then = self.expr(then)?;
        let otherwise = self.expr(otherwise)?;

        let types = format!("`{}` and `{}`", then.ty, otherwise.ty);
        let Some([then, otherwise]) = self.unify(then, otherwise) else {
            bail!(span, "the branches have different types: {types}")
        };
        let is_value =
            !matches!(then.ty, Type::Object(_) | Type::Table(_) | Type::ApplyResult(_) | Type::ActionRun(_));
        ensure!(is_value, span, "`?:` is not defined on {types}");

        // A constant condition folds, unless the result could be an l-value.
        if let Some(holds) =
            condition.number().filter(|_| then.root().is_none() && otherwise.root().is_none())
        {
            return Ok(Expr { span, ..if holds.bit(0) { then } else { otherwise } });
        }

        Ok(Expr::new(then.ty.clone(), span, ExprKind::Conditional([condition, then, otherwise].into())))
    }
}

fn is_comparable(ty: &Type) -> bool {
    match ty {
        Type::Int | Type::String | Type::MatchKind => true,
        Type::Tuple(_) | Type::List(_) => ty.inner().into_iter().all(is_comparable),
        Type::Var(_) => false,
        _ => ty.is_data(),
    }
}

/// `None` unless both are constants.
fn constants_equal(left: &Expr, right: &Expr) -> Option<bool> {
    if !left.is_constant() || !right.is_constant() {
        return None;
    }

    Some(match (&left.kind, &right.kind) {
        (ExprKind::Number(a), ExprKind::Number(b)) => a == b,
        (ExprKind::Text(a), ExprKind::Text(b)) => a == b,
        (ExprKind::Zero, ExprKind::Zero) => true,
        (ExprKind::Zero, _) | (_, ExprKind::Zero) if left.ty.is_header() => false,
        (ExprKind::Aggregate(a), ExprKind::Aggregate(b)) if matches!(left.ty, Type::List(_)) => {
            a.len() == b.len()
                && a.iter().zip(&**b).all(|((_, a), (_, b))| constants_equal(a, b) == Some(true))
        }
        _ => left.ty.components().enumerate().all(|(position, (ty, _))| {
            let [a, b] =
                [left, right].map(|whole| component(whole.clone(), position, ty.clone(), whole.span));
            constants_equal(&a, &b) == Some(true)
        }),
    })
}
