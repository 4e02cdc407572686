//! Expressions as C.

use p4k_ir::hash::Crc;
use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind, Input};

use super::crc;
use super::function::{Function, line};
use super::limbs::{Limbs, ZERO, joined, limb_count, limb_widths, literal, masked, ones, slice, window};

impl Function<'_> {
    /// The limbs are names or literals, so each can be used any number of times.
    pub fn value(&mut self, expr: &Expr) -> Limbs {
        let width = expr.width;

        let limbs = match &expr.kind {
            ExprKind::Const(value) => {
                let digits = value.iter_u64_digits().chain(std::iter::repeat(0));
                return digits.take(limb_count(width)).map(literal).collect();
            }
            ExprKind::Var(var) => return self.read(*var),
            ExprKind::Input(input) => vec![format!("(u64){}", input_value(*input))],
            ExprKind::Not(a) => {
                let limbs = self.value(a).into_iter().zip(limb_widths(width));
                limbs.map(|(limb, bits)| format!("{limb} ^ {}", ones(bits))).collect()
            }
            ExprKind::Binary(op, a, b) => self.binary(*op, a, b),
            ExprKind::Compare(comparison, a, b) => {
                let left = self.value(a);
                let right = self.value(b);
                vec![self.compare(*comparison, &left, &right, a.width)]
            }
            ExprKind::Select(condition, then, otherwise) => {
                let condition = self.scalar(condition);
                let then = self.value(then);
                let otherwise = self.value(otherwise);
                self.choose(&condition, &then, &otherwise)
            }
            ExprKind::Slice(whole, low) => slice(&self.value(whole), whole.width, (*low).into(), width),
            ExprKind::SignExtend(narrow) => self.sign_extend(narrow, width),
            ExprKind::Concat(parts) => self.concat(parts, width),
            ExprKind::Crc(crc, register, data) => vec![self.crc(*crc, register, data)],
            ExprKind::OnesSum(data) => vec![self.ones_sum(data)],
        };

        self.bind_all(limbs)
    }

    /// For a value of at most 64 bits.
    pub fn scalar(&mut self, expr: &Expr) -> String {
        self.value(expr).swap_remove(0)
    }

    /// For the condition of a branch, where C's own operators give better code than the branch-free ones.
    pub fn condition(&mut self, expr: &Expr) -> String {
        match &expr.kind {
            // Left in place, so that `&&` and `||` can skip it.
            ExprKind::Input(input) => input_value(*input).to_owned(),
            ExprKind::Not(inner) => format!("!{}", self.condition(inner)),
            ExprKind::Binary(BinaryOp::And, a, b) => {
                format!("({} && {})", self.condition(a), self.condition(b))
            }
            ExprKind::Binary(BinaryOp::Or, a, b) => {
                format!("({} || {})", self.condition(a), self.condition(b))
            }
            ExprKind::Compare(Comparison::Equal, a, b) if a.width <= 64 => {
                format!("({} == {})", self.scalar(a), self.scalar(b))
            }
            ExprKind::Compare(Comparison::Less, a, b) if a.width <= 64 => {
                format!("({} < {})", self.scalar(a), self.scalar(b))
            }
            _ => self.scalar(expr),
        }
    }

    /// All ones if the value's top bit is set, else zero.
    pub fn sign_mask(&mut self, value: &[String], width: u32) -> String {
        self.bind(format!("p4k_choose({}, ~0ULL, 0)", window(value, i64::from(width) - 1)), value.len())
    }

    fn sign_extend(&mut self, narrow: &Expr, width: u32) -> Limbs {
        let value = self.value(narrow);
        let sign = self.sign_mask(&value, narrow.width);

        let limbs = limb_widths(width).zip((0u32..).step_by(64)).enumerate().map(|(index, (bits, low))| {
            let extension = match narrow.width.saturating_sub(low) {
                kept @ 0..64 => masked(&format!("({sign} << {kept})"), bits),
                _ => ZERO.to_owned(),
            };
            joined(" | ", value.get(index).cloned().into_iter().chain([extension]))
        });
        limbs.collect()
    }

    fn concat(&mut self, parts: &[Expr], width: u32) -> Limbs {
        let mut terms = vec![Vec::new(); limb_count(width)];
        let mut low = width;

        for part in parts {
            low -= part.width;
            let value = self.value(part);
            for index in low / 64..(low + part.width).div_ceil(64) {
                terms[index as usize].push(window(&value, i64::from(64 * index) - i64::from(low)));
            }

            // Each limb goes into a temporary once it is complete, or LLVM would keep all the parts on the
            // stack.
            for index in low.div_ceil(64)..(low + part.width).div_ceil(64) {
                let whole = joined(" | ", std::mem::take(&mut terms[index as usize]));
                terms[index as usize].push(self.bind(whole, limb_count(width)));
            }
        }

        terms.concat()
    }

    fn ones_sum(&mut self, data: &Expr) -> String {
        /// How many halves of limbs are added at once. LLVM would load all of a longer sum's before adding
        /// any.
        const AT_ONCE: usize = 16;

        let limbs = self.value(data);
        let halves: Vec<String> =
            (0..data.width).step_by(32).flat_map(|low| slice(&limbs, data.width, low.into(), 32)).collect();
        let fold = if data.width <= 32 { "p4k_fold16_of32" } else { "p4k_fold16" };
        let sums = halves.chunks(AT_ONCE).map(|some| joined(" + ", some.iter().cloned()));

        let sum = sums.reduce(|so_far, more| {
            let so_far = self.copy(&so_far, 1);
            line!(self, "OPAQUE({so_far});");
            format!("{so_far} + {more}")
        });
        format!("{fold}({})", sum.as_deref().unwrap_or(ZERO))
    }

    fn crc(&mut self, crc: Crc, register: &Expr, data: &Expr) -> String {
        self.declarations.crcs.insert(crc);
        let table = crc::table_name(crc);
        let mut register = self.scalar(register);
        let limbs = self.value(data);

        // Four bytes at a time while there are that many, and then one.
        let mut left = i64::from(data.width);

        while left > 0 {
            let bytes = if left >= 32 { 4 } else { 1 };
            left -= 8 * bytes;
            let taken = window(&limbs, left);
            let taken = if bytes == 4 { format!("__builtin_bswap32({taken})") } else { masked(&taken, 8) };

            let mixed = self.bind(format!("{register} ^ {taken}"), 1);
            let entries = (0..bytes)
                .map(|byte| format!("p4k_crc_entry({table}[{}], {mixed} >> {})", bytes - 1 - byte, 8 * byte));
            register = self.bind(joined(" ^ ", entries.chain([format!("({mixed} >> {})", 8 * bytes)])), 1);
        }
        register
    }
}

fn input_value(input: Input) -> &'static str {
    match input {
        Input::Path => "run.context->packet.path",
        Input::IngressPort => "run.context->packet.ingress_port",
        Input::EgressPort => "run.context->packet.egress_port",
        Input::Instance => "run.context->packet.instance",
        Input::ClassOfService => "run.context->packet.class_of_service",
        Input::TruncateTo => "run.context->packet.truncate_to",
        Input::FrameLength => "p4k_length(run)",
        Input::ZeroPassesOn => "p4k_zero_passes_on()",
    }
}
