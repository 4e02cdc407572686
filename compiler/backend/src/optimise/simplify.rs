//! Constant folding and algebraic identities, on one expression whose operands are already simplified.
//!
//! ```text
//! 2 + 3                  =>   5
//! x | 0                  =>   x
//! valid == 0             =>   !valid
//! (a ++ b)[7:0]          =>   b          (if b has 8 bits)
//! ```

use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind, evaluate};

/// A simpler expression with the same value, if there is one.
pub fn simplify(expr: &Expr) -> Option<Expr> {
    let operands = expr.operands();
    if !operands.is_empty() && operands.iter().all(|operand| operand.as_const().is_some()) {
        return evaluate(expr, &mut |_| None).map(|value| Expr::constant(expr.width, value));
    }

    match &expr.kind {
        ExprKind::Not(inner) => match &inner.kind {
            ExprKind::Not(original) => Some(original.as_ref().clone()),
            _ => None,
        },
        ExprKind::Binary(op, a, b) => binary(*op, a, b),
        ExprKind::Compare(comparison, a, b) => compare(*comparison, a, b),
        ExprKind::Select(condition, then, otherwise) => match condition.as_u64() {
            Some(0) => Some(otherwise.as_ref().clone()),
            Some(_) => Some(then.as_ref().clone()),
            None => (then == otherwise).then(|| then.as_ref().clone()),
        },
        ExprKind::Slice(whole, low) => slice(whole, *low, expr.width),
        ExprKind::OnesSum(word) if word.width == 16 => Some(word.as_ref().clone()),
        ExprKind::OnesSum(words) => without_zero_words(words).map(Expr::ones_sum),
        ExprKind::Concat(parts) if parts.len() == 1 => Some(parts[0].clone()),
        _ => None,
    }
}

fn is_zero(expr: &Expr) -> bool {
    expr.as_u64() == Some(0)
}

fn is_ones(expr: &Expr) -> bool {
    expr.as_const().is_some_and(|value| value.count_ones() == u64::from(expr.width))
}

fn binary(op: BinaryOp, a: &Expr, b: &Expr) -> Option<Expr> {
    use BinaryOp::*;
    let commutes = matches!(op, Add | Mul | And | Or | Xor);
    let (a, b) = if commutes && a.as_const().is_some() { (b, a) } else { (a, b) };

    match op {
        Add | Sub | Or | Xor | ShiftLeft | ShiftRight | ShiftRightSigned if is_zero(b) => Some(a.clone()),
        And if is_ones(b) => Some(a.clone()),
        Mul | And if is_zero(b) => Some(b.clone()),
        Or if is_ones(b) => Some(b.clone()),
        Sub | Xor if a == b => Some(Expr::zero(a.width)),
        _ => None,
    }
}

fn compare(comparison: Comparison, a: &Expr, b: &Expr) -> Option<Expr> {
    if a == b {
        return Some(Expr::boolean(comparison == Comparison::Equal));
    }

    match (comparison, b.as_u64()) {
        (Comparison::Equal, Some(0)) if a.width == 1 => Some(!a.clone()),
        (Comparison::Equal, Some(1)) if a.width == 1 => Some(a.clone()),
        (Comparison::Less, Some(0)) => Some(Expr::boolean(false)),
        _ => None,
    }
}

/// Drops leading zero words, which add nothing to a ones' complement sum.
fn without_zero_words(words: &Expr) -> Option<Expr> {
    let ExprKind::Concat(parts) = &words.kind else { return None };
    let (first, rest) = parts.split_first()?;
    let rest = if let [only] = rest { only.clone() } else { Expr::concat(rest.to_vec()) };

    (is_zero(first) && first.width % 16 == 0).then_some(rest)
}

fn slice(whole: &Expr, low: u32, width: u32) -> Option<Expr> {
    if low == 0 && width == whole.width {
        return Some(whole.clone());
    }

    match &whole.kind {
        ExprKind::Slice(inner, base) if low + width <= whole.width => {
            Some(inner.as_ref().clone().slice(base + low, width))
        }
        ExprKind::Concat(parts) => {
            let mut start = whole.width;
            parts.iter().find_map(|part| {
                start -= part.width;
                (start <= low && low + width <= start + part.width)
                    .then(|| part.clone().slice(low - start, width))
            })
        }
        _ => None,
    }
}
