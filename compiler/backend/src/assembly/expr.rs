//! Expressions in assembly, without branches.
//!
//! Each method computes up to 64 bits into register `to`, and may use the higher ones of r0 to r5 meanwhile.

use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind};

use super::{Assembler, Memory, asm};

/// The last register that expressions may use.
const LAST_REGISTER: u8 = 5;
/// An instruction's own constant has 32 bits, and its sign is extended.
const MAX_IMMEDIATE: u64 = i32::MAX as u64;

/// The value of some bits of an expression, if it is a constant.
fn constant_bits(expr: &Expr, low: u32, width: u32) -> Option<u64> {
    let limb = (expr.as_const()? >> low).iter_u64_digits().next().unwrap_or(0);
    Some(limb & (u64::MAX >> (64 - width)))
}

impl Assembler<'_> {
    /// For a value of at most 64 bits.
    pub(super) fn value(&mut self, to: u8, expr: &Expr) -> Option<()> {
        if expr.width > 64 {
            return None;
        }
        self.bits(to, expr, 0, expr.width)
    }

    /// The `width` bits from position `low` up. Bits past the value's end are zero.
    pub(super) fn bits(&mut self, to: u8, expr: &Expr, low: u32, width: u32) -> Option<()> {
        // Every case may need one more register.
        if to >= LAST_REGISTER {
            return None;
        }

        let width = width.min(expr.width.saturating_sub(low));
        if width == 0 {
            self.constant(to, 0);
            return Some(());
        }

        match &expr.kind {
            ExprKind::Const(_) => self.constant(to, constant_bits(expr, low, width)?),
            ExprKind::Var(var) => self.read(to, self.variable(*var), low, width),
            ExprKind::Slice(whole, base) => self.bits(to, whole, base.saturating_add(low), width)?,
            ExprKind::Concat(parts) => self.concat(to, parts, low, width)?,
            ExprKind::Not(inner) => {
                self.bits(to, inner, low, width)?;
                self.constant(to + 1, u64::MAX >> (64 - width));
                asm!(self, "r{to} ^= r{}", to + 1);
            }
            ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or | BinaryOp::Xor), a, b) => {
                self.bits(to, a, low, width)?;
                let b = self.operand(to + 1, b, low, width)?;
                asm!(self, "r{to} {}= {b}", symbol(*op)?);
            }
            ExprKind::Binary(op, a, b) => {
                self.arithmetic(to, *op, a, b)?;
                self.shift_right(to, low);
                self.keep_low(to, width);
            }
            ExprKind::Compare(Comparison::Equal, a, b) => self.equal(to, a, b)?,
            ExprKind::Compare(Comparison::Less, a, b) if a.width < 64 => {
                self.arithmetic(to, BinaryOp::Sub, a, b)?;
                self.shift_right(to, 63);
            }
            ExprKind::Select(condition, then, otherwise) => {
                // otherwise ^ ((then ^ otherwise) & -condition)
                let [change, mask] = [to + 1, to + 2];
                self.bits(to, otherwise, low, width)?;
                self.bits(change, then, low, width)?;
                self.value(mask, condition)?;
                asm!(self, "r{mask} = -r{mask}");
                asm!(self, "r{change} ^= r{to}");
                asm!(self, "r{change} &= r{mask}");
                asm!(self, "r{to} ^= r{change}");
            }
            _ => return None,
        }
        Some(())
    }

    /// An instruction's second operand: a small constant, or else `spare` once the bits are in it.
    pub(super) fn operand(&mut self, spare: u8, expr: &Expr, low: u32, width: u32) -> Option<String> {
        if let Some(small @ ..=MAX_IMMEDIATE) = constant_bits(expr, low, width) {
            return Some(small.to_string());
        }

        self.bits(spare, expr, low, width)?;
        Some(format!("r{spare}"))
    }

    fn constant(&mut self, to: u8, value: u64) {
        asm!(self, "r{to} = {value:#x}{}", if value > MAX_IMMEDIATE { " ll" } else { "" });
    }

    fn read(&mut self, to: u8, memory: Memory, low: u32, width: u32) {
        let limb = low / 64;
        let skipped = low % 64;
        asm!(self, "r{to} = {}", memory.limb(limb));
        self.shift_right(to, skipped);

        if skipped + width > 64 {
            asm!(self, "r{} = {}", to + 1, memory.limb(limb + 1));
            asm!(self, "r{} <<= {}", to + 1, 64 - skipped);
            asm!(self, "r{to} |= r{}", to + 1);
        }
        if low + width < memory.width {
            self.keep_low(to, width);
        }
    }

    fn concat(&mut self, to: u8, parts: &[Expr], low: u32, width: u32) -> Option<()> {
        let mut start: u32 = parts.iter().map(|part| part.width).sum();
        let mut is_first = true;

        for part in parts {
            start -= part.width;
            let from = low.max(start);
            let taken = (low + width).min(start + part.width).saturating_sub(from);
            if taken == 0 {
                continue;
            }

            if std::mem::take(&mut is_first) {
                self.bits(to, part, from - start, taken)?;
            } else {
                let more = self.operand(to + 1, part, from - start, taken)?;
                asm!(self, "r{to} <<= {taken}");
                asm!(self, "r{to} |= {more}");
            }
        }
        Some(())
    }

    /// The result may have bits above its width.
    fn arithmetic(&mut self, to: u8, op: BinaryOp, a: &Expr, b: &Expr) -> Option<()> {
        let is_shift = matches!(op, BinaryOp::ShiftLeft | BinaryOp::ShiftRight);
        if is_shift && b.as_u64()? >= 64 {
            return None;
        }

        self.value(to, a)?;
        let b = self.operand(to + 1, b, 0, b.width.min(64))?;
        asm!(self, "r{to} {}= {b}", symbol(op)?);
        Some(())
    }

    fn equal(&mut self, to: u8, a: &Expr, b: &Expr) -> Option<()> {
        let spare = to + 1;
        for low in (0..a.width).step_by(64) {
            let width = (a.width - low).min(64);
            let difference = if low == 0 { to } else { spare };
            self.bits(difference, a, low, width)?;
            let b = self.operand(difference + 1, b, low, width)?;
            asm!(self, "r{difference} ^= {b}");
            if low > 0 {
                asm!(self, "r{to} |= r{spare}");
            }
        }

        // Of a number and its negation, one has the top bit set unless the number is zero.
        asm!(self, "r{spare} = r{to}");
        asm!(self, "r{spare} = -r{spare}");
        asm!(self, "r{to} |= r{spare}");
        asm!(self, "r{to} >>= 63");
        asm!(self, "r{to} ^= 1");
        Some(())
    }

    pub(super) fn shift_right(&mut self, register: u8, count: u32) {
        if count > 0 {
            asm!(self, "r{register} >>= {count}");
        }
    }

    /// Clears the bits above `width`.
    pub(super) fn keep_low(&mut self, register: u8, width: u32) {
        match width {
            ..32 => asm!(self, "r{register} &= {:#x}", (1u32 << width) - 1),
            32 => asm!(self, "w{register} = w{register}"),
            33..64 => {
                asm!(self, "r{register} <<= {}", 64 - width);
                asm!(self, "r{register} >>= {}", 64 - width);
            }
            _ => {}
        }
    }
}

fn symbol(op: BinaryOp) -> Option<&'static str> {
    Some(match op {
        BinaryOp::Add => "+",
        BinaryOp::Sub => "-",
        BinaryOp::Mul => "*",
        BinaryOp::And => "&",
        BinaryOp::Or => "|",
        BinaryOp::Xor => "^",
        BinaryOp::ShiftLeft => "<<",
        BinaryOp::ShiftRight => ">>",
        BinaryOp::Div | BinaryOp::Rem | BinaryOp::ShiftRightSigned => return None,
    })
}
