//! The meaning of P4's operators, as IR expressions.
//!
//! Constant operands are folded, so the type checker evaluates constants with the same code that
//! lowering uses for run-time values.
//!
//! ```text
//! 8w250 + 8w10      4
//! a >= b            !(a < b)
//! a |-| b           a < b ? 0 : a - b      (unsigned)
//! a & 8w0xff        a
//! ```

use num_bigint::{BigInt, BigUint};
use num_traits::{Signed, Zero};
use p4k_artifact::Value;
use p4k_ir::{BinaryOp as Ir, Comparison, Expr, ExprKind};

use crate::limits;
use crate::problem::{Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{BinaryOp, UnaryOp};
use crate::types::Type;

/// An arbitrary-precision `int`, or a value of a fixed width.
///
/// Unlike the IR, this allows a width of zero, which is always the constant 0.
#[derive(Clone, Debug)]
pub enum Scalar {
    Int(BigInt),
    Bits(Expr),
}

impl Scalar {
    pub fn constant(ty: &Type, number: &BigInt) -> Self {
        Self::Int(number.clone()).cast(false, ty)
    }

    /// The value, if it is a constant.
    pub fn number(&self, signed: bool) -> Option<BigInt> {
        match self {
            Self::Int(number) => Some(number.clone()),
            Self::Bits(bits) => {
                let value = BigInt::from(bits.as_const()?.clone());
                let is_negative = signed && value.bits() == u64::from(bits.width) && !value.is_zero();
                Some(if is_negative { value - (BigInt::from(1) << bits.width) } else { value })
            }
        }
    }

    /// Truncates or extends to `width` bits. `signed` says whether the value itself is signed.
    pub fn into_bits(self, width: u32, signed: bool) -> Expr {
        match self {
            Self::Int(number) => {
                let truncated = number & BigInt::from(Value::ones(width).0);
                Expr::constant(width, truncated.magnitude().clone())
            }
            Self::Bits(bits) if signed && bits.width > 0 => fold(bits.resize_signed(width)),
            Self::Bits(bits) => fold(bits.resize(width)),
        }
    }

    pub fn cast(self, signed: bool, to: &Type) -> Self {
        match to.scalar_width() {
            Some(width) => Self::Bits(self.into_bits(width, signed)),
            None => self.number(signed).map_or(self, Self::Int),
        }
    }

    pub fn slice(self, low: u32, width: u32) -> Expr {
        match self {
            Self::Int(number) => Self::Int(number >> low).into_bits(width, false),
            Self::Bits(bits) => fold(bits.slice(low, width)),
        }
    }

    pub fn unary(self, op: UnaryOp) -> Self {
        match (op, self) {
            (UnaryOp::Plus, operand) => operand,
            (UnaryOp::Negate, Self::Int(number)) => Self::Int(-number),
            (UnaryOp::Negate, Self::Bits(bits)) => {
                Self::Bits(fold(Expr::zero(bits.width).binary(Ir::Sub, bits)))
            }
            (_, Self::Int(number)) => Self::Int(!number),
            (_, Self::Bits(bits)) => Self::Bits(not(bits)),
        }
    }

    /// `signed` says whether the left operand is signed.
    pub fn binary(self, op: BinaryOp, right: Self, signed: bool, span: Span) -> Result<Self> {
        if matches!(op, BinaryOp::Div | BinaryOp::Rem) {
            ensure!(!right.number(false).is_some_and(|divisor| divisor.is_zero()), span, "division by zero");
        }
        if let (BinaryOp::ShiftLeft | BinaryOp::ShiftRight, Self::Int(count)) = (op, &right) {
            ensure!(!count.is_negative(), span, "cannot shift by a negative number");
        }

        match (self, right) {
            (Self::Int(left), right) => {
                let Some(right) = right.number(false) else {
                    bail!(span, "an `int` can only be shifted by a constant; give it a width")
                };
                int_operation(op, left, right, span)
            }
            (Self::Bits(left), Self::Bits(right)) => Ok(Self::Bits(bits_operation(op, left, right, signed))),
            (Self::Bits(left), Self::Int(count)) => {
                let count = u32::try_from(count).unwrap_or(u32::MAX).min(left.width);
                Ok(Self::Bits(bits_operation(op, left, Expr::constant(32, count), signed)))
            }
        }
    }
}

fn int_operation(op: BinaryOp, left: BigInt, right: BigInt, span: Span) -> Result<Scalar> {
    let truth = |holds| Ok(Scalar::Bits(Expr::boolean(holds)));
    let count = || u64::try_from(&right).unwrap_or(u64::MAX).min(limits::INTEGER_BITS + 1);

    let number = match op {
        BinaryOp::Equal => return truth(left == right),
        BinaryOp::NotEqual => return truth(left != right),
        BinaryOp::Less => return truth(left < right),
        BinaryOp::Greater => return truth(left > right),
        BinaryOp::LessOrEqual => return truth(left <= right),
        BinaryOp::GreaterOrEqual => return truth(left >= right),
        BinaryOp::Add => left + right,
        BinaryOp::Sub => left - right,
        BinaryOp::Mul => left * right,
        BinaryOp::Div | BinaryOp::Rem if left.is_negative() || right.is_negative() => {
            bail!(span, "`{}` is not defined on negative numbers", op.symbol())
        }
        BinaryOp::Div => left / right,
        BinaryOp::Rem => left % right,
        BinaryOp::ShiftLeft => left << count(),
        BinaryOp::ShiftRight => left >> count(),
        BinaryOp::BitAnd => left & right,
        BinaryOp::BitOr => left | right,
        BinaryOp::BitXor => left ^ right,
        _ => bail!(span, "`{}` needs operands that have a width, not `int`", op.symbol()),
    };

    ensure!(
        number.bits() <= limits::INTEGER_BITS,
        span,
        "an integer has at most {} bits",
        limits::INTEGER_BITS
    );
    Ok(Scalar::Int(number))
}

fn bits_operation(op: BinaryOp, left: Expr, right: Expr, signed: bool) -> Expr {
    let op = match op {
        BinaryOp::Equal => return equal(left, right),
        BinaryOp::NotEqual => return not(equal(left, right)),
        BinaryOp::Less => return less(left, right, signed),
        BinaryOp::Greater => return less(right, left, signed),
        BinaryOp::LessOrEqual => return not(less(right, left, signed)),
        BinaryOp::GreaterOrEqual => return not(less(left, right, signed)),
        BinaryOp::Concat => return concat(vec![left, right]),
        BinaryOp::SaturatingAdd => return saturating(Ir::Add, left, right, signed),
        BinaryOp::SaturatingSub => return saturating(Ir::Sub, left, right, signed),
        BinaryOp::ShiftLeft | BinaryOp::ShiftRight if right.width == 0 => return left,
        BinaryOp::ShiftLeft => Ir::ShiftLeft,
        BinaryOp::ShiftRight if signed => Ir::ShiftRightSigned,
        BinaryOp::ShiftRight => Ir::ShiftRight,
        BinaryOp::Or | BinaryOp::BitOr => Ir::Or,
        BinaryOp::And | BinaryOp::BitAnd => Ir::And,
        BinaryOp::BitXor => Ir::Xor,
        BinaryOp::Add => Ir::Add,
        BinaryOp::Sub => Ir::Sub,
        BinaryOp::Mul => Ir::Mul,
        BinaryOp::Div => Ir::Div,
        BinaryOp::Rem => Ir::Rem,
    };

    fold(left.binary(op, right))
}

fn saturating(op: Ir, left: Expr, right: Expr, signed: bool) -> Expr {
    let width = left.width;
    let wrapped = fold(left.clone().binary(op, right.clone()));

    let (overflows, bound) = match (signed && width > 0, op) {
        (false, Ir::Add) => (less(wrapped.clone(), left, false), ones(width)),
        (false, _) => (less(left, right, false), Expr::zero(width)),
        (true, _) => {
            // Adding a negative number, or taking away a positive one, must make the result smaller.
            let zero = Expr::zero(width);
            let should_fall = if op == Ir::Add { less(right, zero, true) } else { less(zero, right, true) };
            let greatest = Expr::constant(width, Value::ones(width - 1).0);
            let bound = select(should_fall.clone(), not(greatest.clone()), greatest);
            let falls = less(wrapped.clone(), left, true);
            (not(equal(should_fall, falls)), bound)
        }
    };

    select(overflows, bound, wrapped)
}

/// Simplifies the root of an expression whose operands are already simple.
pub fn fold(expr: Expr) -> Expr {
    if expr.width == 0 {
        return Expr::zero(0);
    }
    if expr.operands().iter().all(|operand| operand.as_const().is_some())
        && let Some(value) = p4k_ir::evaluate(&expr, &mut |_| None)
    {
        return Expr::constant(expr.width, value);
    }

    let width = expr.width;
    let is_zero = |operand: &Expr| operand.as_const().is_some_and(Zero::is_zero);
    let is_ones =
        |operand: &Expr| operand.as_const().is_some_and(|value| value.count_ones() == u64::from(width));

    match expr.kind {
        ExprKind::Binary(Ir::And, a, b) if is_zero(&a) || is_ones(&b) => *a,
        ExprKind::Binary(Ir::And, a, b) if is_zero(&b) || is_ones(&a) => *b,
        ExprKind::Binary(Ir::Or, a, b) if is_ones(&a) || is_zero(&b) => *a,
        ExprKind::Binary(Ir::Or, a, b) if is_ones(&b) || is_zero(&a) => *b,
        ExprKind::Binary(Ir::Add | Ir::Xor, a, b) if is_zero(&a) => *b,
        ExprKind::Binary(Ir::Add | Ir::Xor | Ir::Sub, a, b) if is_zero(&b) => *a,
        kind => Expr { width, kind },
    }
}

pub fn ones(width: u32) -> Expr {
    Expr::constant(width, Value::ones(width).0)
}

pub fn not(operand: Expr) -> Expr {
    match operand.kind {
        ExprKind::Not(inner) => *inner,
        _ => fold(!operand),
    }
}

pub fn and(left: Expr, right: Expr) -> Expr {
    fold(left.binary(Ir::And, right))
}

pub fn or(left: Expr, right: Expr) -> Expr {
    fold(left.binary(Ir::Or, right))
}

pub fn equal(left: Expr, right: Expr) -> Expr {
    if left == right { Expr::boolean(true) } else { fold(left.equals(right)) }
}

/// Compares with a number, which may be too large for `value`'s width and is then never equal.
pub fn equals_number(value: &Expr, number: impl Into<BigUint>) -> Expr {
    let number = number.into();
    if number.bits() > u64::from(value.width) {
        return Expr::boolean(false);
    }
    equal(value.clone(), Expr::constant(value.width, number))
}

/// Folds a comparison that the operands' ranges decide. That is what ends the unrolling of `i < n`.
pub fn less(left: Expr, right: Expr, signed: bool) -> Expr {
    if left == right || !signed && left.as_const().is_some_and(|left| *left >= greatest(&right)) {
        return Expr::boolean(false);
    }
    if !signed && right.as_const().is_some_and(|right| greatest(&left) < *right) {
        return Expr::boolean(true);
    }

    fold(left.compare(if signed { Comparison::LessSigned } else { Comparison::Less }, right))
}

/// An upper bound on an unsigned value.
fn greatest(expr: &Expr) -> BigUint {
    let any = Value::ones(expr.width).0;
    match &expr.kind {
        ExprKind::Const(value) => value.clone(),
        ExprKind::Slice(operand, low) => any.min(greatest(operand) >> *low),
        ExprKind::Binary(Ir::And, a, b) => greatest(a).min(greatest(b)),
        _ => any,
    }
}

pub fn select(condition: Expr, then: Expr, otherwise: Expr) -> Expr {
    match condition.as_u64() {
        Some(0) => otherwise,
        None if then != otherwise => condition.select(then, otherwise),
        _ => then,
    }
}

pub fn resize(value: Expr, width: u32) -> Expr {
    fold(value.resize(width))
}

pub fn concat(mut parts: Vec<Expr>) -> Expr {
    parts.retain(|part| part.width > 0);
    if parts.len() == 1 { parts.remove(0) } else { fold(Expr::concat(parts)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn saturating_arithmetic_agrees_with_machine_bytes() {
        let run = |op, a: u8, b: u8, signed| {
            bits_operation(op, Expr::constant(8, a), Expr::constant(8, b), signed).as_u64().unwrap() as u8
        };
        let samples = [0u8, 1, 2, 100, 126, 127, 128, 129, 200, 254, 255];
        for (a, b) in samples.into_iter().flat_map(|a| samples.map(|b| (a, b))) {
            assert_eq!(run(BinaryOp::SaturatingAdd, a, b, false), a.saturating_add(b));
            assert_eq!(run(BinaryOp::SaturatingSub, a, b, false), a.saturating_sub(b));
            assert_eq!(run(BinaryOp::SaturatingAdd, a, b, true) as i8, (a as i8).saturating_add(b as i8));
            assert_eq!(run(BinaryOp::SaturatingSub, a, b, true) as i8, (a as i8).saturating_sub(b as i8));
        }
    }
}
