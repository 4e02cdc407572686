//! Operators on values of any width, limb by limb.
//!
//! They use no branches, since each branch doubles the paths that the verifier follows. A 128-bit `a + b` is:
//!
//! ```text
//! u64 t1 = (a_0 + b_0);
//! u64 t2 = ((a_0 & b_0) | ((a_0 | b_0) & ~t1)) >> 63;      the carry
//! u64 t3 = (a_1 + b_1 + t2);
//! ```

use p4k_ir::{BinaryOp, Comparison, Expr};

use super::function::Function;
use super::limbs::{Limbs, ZERO, joined, literal, slice, trimmed, window};

/// Applies a C operator to each pair of limbs.
fn limbwise(a: &[String], b: &[String], operator: &str) -> Limbs {
    a.iter().zip(b).map(|(a, b)| format!("({a} {operator} {b})")).collect()
}

impl Function<'_> {
    pub fn binary(&mut self, op: BinaryOp, left: &Expr, right: &Expr) -> Limbs {
        let a = self.value(left);
        let b = self.value(right);
        let width = left.width;

        match op {
            BinaryOp::And => limbwise(&a, &b, "&"),
            BinaryOp::Or => limbwise(&a, &b, "|"),
            BinaryOp::Xor => limbwise(&a, &b, "^"),
            BinaryOp::Add => trimmed(self.add(&a, &b), width),
            BinaryOp::Sub if width <= 64 => trimmed(limbwise(&a, &b, "-"), width),
            BinaryOp::Sub => trimmed(self.subtract(&a, &b).0, width),
            BinaryOp::Mul => trimmed(self.multiply(&a, &b), width),
            BinaryOp::Div => self.divide(&a, &b, width).0,
            BinaryOp::Rem => self.divide(&a, &b, width).1,
            BinaryOp::ShiftLeft => self.shift(a, width, -1, right, &b),
            BinaryOp::ShiftRight => self.shift(a, width, 1, right, &b),
            BinaryOp::ShiftRightSigned => {
                // Inverting a negative number before and after shifts ones in.
                let sign = trimmed(vec![self.sign_mask(&a, width); a.len()], width);
                let positive = self.bind_all(limbwise(&a, &sign, "^"));
                limbwise(&self.shift(positive, width, 1, right, &b), &sign, "^")
            }
        }
    }

    pub fn compare(&mut self, comparison: Comparison, a: &[String], b: &[String], width: u32) -> String {
        match comparison {
            Comparison::Equal => format!("(1 ^ p4k_nonzero({}))", joined(" | ", limbwise(a, b, "^"))),
            Comparison::Less if width < 64 => format!("p4k_less63({}, {})", a[0], b[0]),
            Comparison::Less => self.subtract(a, b).1,
            Comparison::LessSigned => {
                // Flipping the sign bit makes unsigned order the signed one.
                let sign_bit = literal(1 << ((width - 1) % 64));
                let [a, b] = [a, b].map(|value| {
                    let top = value.len() - 1;
                    let mut biased = value.to_vec();
                    biased[top] = format!("({} ^ {sign_bit})", value[top]);
                    biased
                });
                self.compare(Comparison::Less, &a, &b, width)
            }
        }
    }

    pub fn choose(&mut self, condition: &str, then: &[String], otherwise: &[String]) -> Limbs {
        self.bind_all(
            then.iter().zip(otherwise).map(|(a, b)| format!("p4k_choose({condition}, {a}, {b})")).collect(),
        )
    }

    fn add(&mut self, a: &[String], b: &[String]) -> Limbs {
        let mut sum = Vec::new();
        let mut carry = ZERO.to_owned();

        for (index, (x, y)) in a.iter().zip(b).enumerate() {
            let limb = self.bind(joined(" + ", [x.clone(), y.clone(), carry.clone()]), a.len());
            if index + 1 < a.len() {
                carry = self.bind(format!("(({x} & {y}) | (({x} | {y}) & ~{limb})) >> 63"), a.len());
            }
            sum.push(limb);
        }

        sum
    }

    /// The difference, and the borrow out of its last limb.
    fn subtract(&mut self, a: &[String], b: &[String]) -> (Limbs, String) {
        let mut difference = Vec::new();
        let mut borrow = ZERO.to_owned();

        for (x, y) in a.iter().zip(b) {
            let limb = self.bind(format!("{x} - {y} - {borrow}"), a.len());
            borrow = self.bind(format!("p4k_borrow({x}, {y}, {limb})"), a.len());
            difference.push(limb);
        }

        (difference, borrow)
    }

    /// Long multiplication, without the limbs that overflow.
    fn multiply(&mut self, a: &[String], b: &[String]) -> Limbs {
        let count = a.len();
        let mut product = vec![ZERO.to_owned(); count];

        for (shift, x) in a.iter().enumerate().filter(|(_, x)| *x != ZERO) {
            let lows = b.iter().map(|y| format!("{x} * {y}")).collect::<Limbs>();
            let highs = b.iter().map(|y| format!("p4k_multiply_high({x}, {y})")).collect::<Limbs>();

            for (row, shift) in [(lows, shift), (highs, shift + 1)] {
                if shift >= count {
                    continue;
                }

                let shifted = vec![ZERO.to_owned(); shift].into_iter().chain(row).take(count);
                let row = self.bind_all(shifted.collect());
                product = self.add(&product, &row);
            }
        }

        product
    }

    /// The quotient and the remainder.
    fn divide(&mut self, a: &[String], b: &[String], width: u32) -> (Limbs, Limbs) {
        if let ([x], [y]) = (a, b) {
            return (vec![format!("p4k_divide({x}, {y})")], vec![format!("p4k_remainder({x}, {y})")]);
        }

        // Long division, a bit at a time. The remainder has a limb to spare for the bit that is shifted in
        // before each comparison.
        let divisor = [b, &[ZERO.to_owned()]].concat();
        let mut remainder = vec![ZERO.to_owned(); divisor.len()];
        let mut quotient = vec![ZERO.to_owned(); a.len()];
        let defined = self.bind(format!("p4k_nonzero({})", joined(" | ", b.to_vec())), a.len());

        for bit in (0..width).rev() {
            let mut doubled: Limbs =
                (0..divisor.len() as i64).map(|limb| window(&remainder, 64 * limb - 1)).collect();
            doubled[0] = format!("{} | ({} & 1)", doubled[0], window(a, bit.into()));
            let doubled = self.bind_all(doubled);

            let (reduced, too_small) = self.subtract(&doubled, &divisor);
            remainder = self.choose(&too_small, &doubled, &reduced);

            let limb = &mut quotient[bit as usize / 64];
            *limb = self.bind(format!("{limb} | ({defined} & ~{too_small}) << {}", bit % 64), a.len());
        }

        remainder.truncate(a.len());
        (quotient, remainder)
    }

    /// `direction` is 1 for the right and -1 for the left.
    fn shift(
        &mut self,
        value: Limbs,
        width: u32,
        direction: i64,
        count: &Expr,
        count_limbs: &[String],
    ) -> Limbs {
        let by = |value: &[String], bits: u32| slice(value, u32::MAX, direction * i64::from(bits), width);
        if let Some(count) = count.as_const() {
            return by(&value, u32::try_from(count).map_or(width, |count| count.min(width)));
        }

        let stages = if width <= 64 { 6 } else { width.next_power_of_two().trailing_zeros() };
        let mut shifted = value;
        if width <= 64 {
            let operator = if direction > 0 { ">>" } else { "<<" };
            shifted = trimmed(vec![format!("({} {operator} ({} & 63))", shifted[0], count_limbs[0])], width);
        } else {
            // A barrel shifter: each bit of the count chooses whether to shift by its power of two.
            for stage in 0..stages.min(count.width) {
                let is_set = format!("({} >> {stage} & 1)", count_limbs[0]);
                shifted = self.choose(&is_set, &by(&shifted, 1 << stage), &shifted);
            }
        }

        if count.width <= stages {
            return shifted;
        }

        // A count with any higher bit set shifts everything out.
        let excess = joined(" | ", slice(count_limbs, count.width, stages.into(), count.width - stages));
        let too_far = self.bind(format!("p4k_nonzero({excess})"), shifted.len());
        self.choose(&too_far, &vec![ZERO.to_owned(); shifted.len()], &shifted)
    }
}
