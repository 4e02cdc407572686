//! Values as lists of bits, each of which says where it comes from.
//!
//! Copying, slicing and joining such values needs no code. After `hdr.outer = hdr.ipv4` and `emit(hdr.outer)`,
//! the emitted bits are still plainly the frame's own, and nothing has been loaded.

use std::rc::Rc;

use p4k_ir::{Expr, ExprKind, Input, VarId};

/// Positions count from the most significant bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Bit {
    Known(bool),
    /// Of the frame as it arrived.
    Frame(u32),
    /// Of a variable of the straight path, each of which is assigned at most once in a run.
    Var(VarId, u32),
    Input(Input, u32),
}

/// The most significant bit first.
pub type Bits = Rc<[Bit]>;

impl Bit {
    /// Whether one load or one constant can give both this bit and the next.
    pub fn is_followed_by(self, next: Self) -> bool {
        match self {
            Self::Known(_) => matches!(next, Self::Known(_)),
            Self::Frame(at) => next == Self::Frame(at + 1),
            Self::Var(var, at) => next == Self::Var(var, at + 1),
            Self::Input(input, at) => next == Self::Input(input, at + 1),
        }
    }
}

pub fn filled(value: bool, width: u32) -> Bits {
    vec![Bit::Known(value); width as usize].into()
}

pub fn of_var(var: VarId, width: u32) -> Bits {
    (0..width).map(|at| Bit::Var(var, at)).collect()
}

/// The value of at most 64 bits, if all are known.
pub fn as_u64(bits: &[Bit]) -> Option<u64> {
    bits.iter().try_fold(0, |value, bit| match bit {
        Bit::Known(bit) => Some(value << 1 | u64::from(*bit)),
        _ => None,
    })
}

/// The bits of an expression that only rearranges those of its leaves. `var` gives a variable's.
pub fn of_move(expr: &Expr, var: &impl Fn(VarId) -> Bits) -> Option<Bits> {
    let positions = 0..expr.width;
    Some(match &expr.kind {
        ExprKind::Const(value) => positions.rev().map(|at| Bit::Known(value.bit(at.into()))).collect(),
        ExprKind::Var(id) => var(*id),
        ExprKind::Input(input) => positions.map(|at| Bit::Input(*input, at)).collect(),
        ExprKind::Slice(whole, low) => {
            let whole = of_move(whole, var)?;
            let from_the_end = |at: u32| whole.iter().nth_back((low + at) as usize).copied();
            positions.rev().map(|at| from_the_end(at).unwrap_or(Bit::Known(false))).collect()
        }
        ExprKind::Concat(parts) => {
            parts.iter().map(|part| of_move(part, var)).collect::<Option<Vec<_>>>()?.concat().into()
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slice_picks_bits_and_widens_with_zeros() {
        let var = Expr { width: 4, kind: ExprKind::Var(VarId(7)) };
        let joined = Expr::concat(vec![Expr::constant(2, 0b10u8), var]);
        let bits = of_move(&joined.slice(3, 4), &|var| of_var(var, 4)).unwrap();

        assert_eq!(*bits, [Bit::Known(false), Bit::Known(true), Bit::Known(false), Bit::Var(VarId(7), 0)]);
        assert_eq!((as_u64(&bits[..3]), as_u64(&bits)), (Some(0b010), None));
    }
}
