//! The meaning of expressions, shared by constant folding and the model.

use num_bigint::BigUint;
use p4k_artifact::Value;

use crate::{BinaryOp, Comparison, Expr, ExprKind, hash};

/// Evaluates `expr`, with `leaf` giving the value of each variable and input.
///
/// Returns `None` if `leaf` has no value for one that is needed.
pub fn evaluate(expr: &Expr, leaf: &mut impl FnMut(&Expr) -> Option<BigUint>) -> Option<BigUint> {
    let value = match &expr.kind {
        ExprKind::Const(value) => value.clone(),
        ExprKind::Var(_) | ExprKind::Input(_) => leaf(expr)?,
        ExprKind::Not(operand) => evaluate(operand, leaf)? ^ ones(expr.width),
        ExprKind::Binary(op, a, b) => binary(*op, evaluate(a, leaf)?, evaluate(b, leaf)?, expr.width),
        ExprKind::Compare(comparison, a, b) => {
            u8::from(compare(*comparison, evaluate(a, leaf)?, evaluate(b, leaf)?, a.width)).into()
        }
        ExprKind::Select(condition, then, otherwise) => {
            let chosen = if evaluate(condition, leaf)?.bit(0) { then } else { otherwise };
            evaluate(chosen, leaf)?
        }
        ExprKind::Slice(operand, low) => evaluate(operand, leaf)? >> *low,
        ExprKind::SignExtend(operand) => sign_extend(evaluate(operand, leaf)?, operand.width, expr.width),
        ExprKind::Concat(parts) => {
            let mut whole = BigUint::ZERO;
            for part in parts {
                whole = whole << part.width | evaluate(part, leaf)?;
            }
            whole
        }
        ExprKind::Crc(crc, register, data) => {
            let register = u32::try_from(evaluate(register, leaf)?).ok()?;
            let data = bytes(&evaluate(data, leaf)?, data.width);
            data.into_iter().fold(register, |register, byte| crc.update(register, byte)).into()
        }
        ExprKind::OnesSum(data) => hash::ones_sum(&bytes(&evaluate(data, leaf)?, data.width)).into(),
    };

    Some(if value.bits() > u64::from(expr.width) { value & ones(expr.width) } else { value })
}

fn binary(op: BinaryOp, a: BigUint, b: BigUint, width: u32) -> BigUint {
    let count = || u32::try_from(&b).map_or(width, |count| count.min(width));
    match op {
        BinaryOp::Add => a + b,
        BinaryOp::Sub => a + ones(width) + 1u8 - b,
        BinaryOp::Mul => a * b,
        BinaryOp::Div if b == BigUint::ZERO => b,
        BinaryOp::Div => a / b,
        BinaryOp::Rem if b == BigUint::ZERO => a,
        BinaryOp::Rem => a % b,
        BinaryOp::And => a & b,
        BinaryOp::Or => a | b,
        BinaryOp::Xor => a ^ b,
        BinaryOp::ShiftLeft => a << count(),
        BinaryOp::ShiftRight => a >> count(),
        BinaryOp::ShiftRightSigned => sign_extend(a, width, 2 * width) >> count(),
    }
}

fn compare(comparison: Comparison, a: BigUint, b: BigUint, width: u32) -> bool {
    match comparison {
        Comparison::Equal => a == b,
        Comparison::Less => a < b,
        Comparison::LessSigned => {
            let sign = BigUint::from(1u8) << (width - 1);
            (a ^ &sign) < (b ^ sign)
        }
    }
}

fn sign_extend(value: BigUint, from: u32, to: u32) -> BigUint {
    if value.bit(u64::from(from) - 1) { value | (ones(to) ^ ones(from)) } else { value }
}

fn ones(width: u32) -> BigUint {
    Value::ones(width).0
}

/// A value of whole bytes as a wire carries it, the most significant first.
pub fn bytes(value: &BigUint, width: u32) -> Vec<u8> {
    let mut bytes = value.to_bytes_le();
    bytes.resize(width as usize / 8, 0);
    bytes.reverse();
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn byte(op: BinaryOp, a: u8, b: u8) -> u8 {
        let expr = Expr::constant(8, a).binary(op, Expr::constant(8, b));
        evaluate(&expr, &mut |_| None).unwrap().try_into().unwrap()
    }

    #[test]
    fn arithmetic_agrees_with_machine_bytes() {
        for (a, b) in [(0, 1), (200, 100), (255, 255), (128, 7), (3, 0)] {
            assert_eq!(byte(BinaryOp::Add, a, b), a.wrapping_add(b));
            assert_eq!(byte(BinaryOp::Sub, a, b), a.wrapping_sub(b));
            assert_eq!(byte(BinaryOp::Mul, a, b), a.wrapping_mul(b));
            assert_eq!(byte(BinaryOp::Div, a, b), a.checked_div(b).unwrap_or(0));
            assert_eq!(byte(BinaryOp::Rem, a, b), a.checked_rem(b).unwrap_or(a));
            assert_eq!(byte(BinaryOp::ShiftLeft, a, b), a.unbounded_shl(b.into()));
            assert_eq!(byte(BinaryOp::ShiftRightSigned, a, b), (a as i8).unbounded_shr(b.into()) as u8);
        }
    }
}
