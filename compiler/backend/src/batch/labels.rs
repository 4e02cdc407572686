//! How labels follow values through expressions.
//!
//! A value of whole bytes has a label for each. Moving bytes moves their labels, a ones' complement sum of
//! labelled bytes is `SUM`, and any other result of them is `MIXED`. Any other value has one bit for "mixed".
//! This is taint tracking: a label of zero says that the byte is the same in every segment.
//!
//! ```text
//! value                       labels, if the bytes of `id` have the labels a and b, and `ttl` has none
//! id ++ ttl                   a, b, 0
//! ones_sum(id ++ 0x4000)      SUM, SUM
//! id + 1                      MIXED, MIXED
//! ```

use std::collections::BTreeMap;

use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind, VarId};

use super::checksum_patch::{CHECKSUM_BITS, Definitions};
use crate::graph::{BlockId, Builder, Effect, Inst};

/// `p4k/sample.h` states these three too.
const SUM: u8 = 0x40;
const MIXED: u8 = 0x80;
const UDP_CHECKSUM: u16 = 0x0b0c;

pub struct Labels {
    pub out: Builder,
    pub definitions: Definitions,
    /// The variable that holds each variable's labels.
    vars: BTreeMap<VarId, VarId>,
    /// Whether the program runs on the two samples of a batch, whose labelled fields all differ, or on one
    /// frame.
    is_batch: VarId,
}

fn has_bytes(width: u32) -> bool {
    width.is_multiple_of(8)
}

fn repeated(byte: u8, width: u32) -> Expr {
    let bytes = vec![byte; width as usize / 8];
    Expr::constant(width, num_bigint::BigUint::from_bytes_be(&bytes))
}

fn is_nonzero(value: Expr) -> Expr {
    let zero = Expr::zero(value.width);
    !value.equals(zero)
}

pub fn and(a: Expr, b: Expr) -> Expr {
    a.binary(BinaryOp::And, b)
}

pub fn or(a: Expr, b: Expr) -> Expr {
    a.binary(BinaryOp::Or, b)
}

/// As a balanced tree, so that a long list does not make a deep expression.
fn any(bits: &[Expr]) -> Expr {
    match bits {
        [] => Expr::boolean(false),
        [bit] => bit.clone(),
        _ => {
            let (left, right) = bits.split_at(bits.len() / 2);
            or(any(left), any(right))
        }
    }
}

fn mixed_if(condition: Expr, width: u32) -> Expr {
    condition.select(repeated(MIXED, width), Expr::zero(width))
}

/// The operand that `condition` compares with zero, if it is as wide as a checksum.
pub fn zero_tested(condition: &Expr) -> Option<&Expr> {
    let ExprKind::Compare(Comparison::Equal, a, b) = &condition.kind else { return None };
    let tested = if a.as_u64() == Some(0) { b } else { a };
    let has_zero = a.as_u64() == Some(0) || b.as_u64() == Some(0);
    (has_zero && tested.width == CHECKSUM_BITS).then_some(tested)
}

impl Labels {
    pub fn new(mut out: Builder) -> Self {
        let is_batch = out.graph.add_var(1);
        Self { out, definitions: Definitions::default(), vars: BTreeMap::new(), is_batch }
    }

    pub fn start_block(&mut self, id: BlockId) {
        self.out.current = id;
        self.definitions = Definitions::default();
        if id == 0 {
            self.out.push(Inst::new(Effect::IsBatch, Vec::new(), [self.is_batch]));
        }
    }

    pub fn var_of(&mut self, var: VarId) -> VarId {
        let width = self.out.graph.width(var);
        let label_width = if has_bytes(width) { width } else { 1 };
        *self.vars.entry(var).or_insert_with(|| self.out.graph.add_var(label_width))
    }

    /// Gives `var` the labels of `value`.
    pub fn assign(&mut self, var: VarId, value: &Expr) {
        let labels = match self.definitions.patched_checksum(value) {
            Some(checksum) => self.of_sum(&self.out.graph.read(checksum)),
            None if has_bytes(value.width) => self.of(value),
            None => self.varies(value),
        };
        self.definitions.define(var, value);

        let target = self.var_of(var);
        self.out.assign(target, labels);
    }

    pub fn clear(&mut self, var: VarId) {
        let target = self.var_of(var);
        self.out.assign(target, Expr::zero(self.out.graph.width(target)));
    }

    pub fn set_mixed_unless_zero(&mut self, var: VarId, labels: VarId) {
        let width = self.out.graph.width(var);
        let varies = is_nonzero(self.out.graph.read(labels));
        let target = self.var_of(var);
        self.out.assign(target, if has_bytes(width) { mixed_if(varies, width) } else { varies });
    }

    fn read(&mut self, var: VarId) -> Expr {
        let labels = self.var_of(var);
        self.out.graph.read(labels)
    }

    pub fn any_varies<'a>(&mut self, values: impl IntoIterator<Item = &'a Expr>) -> Expr {
        let bits: Vec<Expr> = values.into_iter().map(|value| self.varies(value)).collect();
        any(&bits)
    }

    /// Whether a value may differ between the segments.
    pub fn varies(&mut self, value: &Expr) -> Expr {
        match &value.kind {
            ExprKind::Var(var) => is_nonzero(self.read(*var)),
            ExprKind::Slice(whole, low) if has_bytes(whole.width) => {
                let start = low / 8 * 8;
                let end = (low + value.width).next_multiple_of(8);
                is_nonzero(self.of(whole).slice(start, end - start))
            }
            ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b) if value.width == 1 => {
                self.logic_varies(*op, a, b)
            }
            ExprKind::Binary(BinaryOp::And, a, b) if has_bytes(value.width) => match b.as_const() {
                Some(mask) => {
                    let bytes: Vec<u8> =
                        mask.to_bytes_be().iter().map(|&byte| 0xff * u8::from(byte != 0)).collect();
                    let kept = Expr::constant(value.width, num_bigint::BigUint::from_bytes_be(&bytes));
                    is_nonzero(and(self.of(a), kept))
                }
                None => self.any_varies(value.operands()),
            },
            ExprKind::Compare(Comparison::Equal, a, b) if a.width == CHECKSUM_BITS => {
                self.equality_varies(value, a, b)
            }
            ExprKind::Select(condition, then, otherwise) => {
                let chosen = condition.as_ref().clone().select(self.varies(then), self.varies(otherwise));
                or(self.varies(condition), chosen)
            }
            _ => self.any_varies(value.operands()),
        }
    }

    /// `false && x` and `true || x` do not depend on `x`.
    fn logic_varies(&mut self, op: BinaryOp, a: &Expr, b: &Expr) -> Expr {
        let a_varies = self.varies(a);
        let a_varies = self.out.snapshot(a_varies);
        let b_varies = self.varies(b);
        let b_varies = self.out.snapshot(b_varies);

        let leaves_open =
            |operand: &Expr| if op == BinaryOp::And { operand.clone() } else { !operand.clone() };
        let through_a = and(a_varies.clone(), or(b_varies.clone(), leaves_open(b)));
        or(through_a, and(b_varies, leaves_open(a)))
    }

    /// Two kinds of comparison give the same result for every segment, although their operands have labels.
    /// One tests a UDP checksum for zero, which it never is. The other finds a sum equal to something in both
    /// samples, which happens only by construction, as when an IPv4 header is verified.
    fn equality_varies(&mut self, comparison: &Expr, a: &Expr, b: &Expr) -> Expr {
        let a_labels = self.of(a);
        let a_labels = self.out.snapshot(a_labels);
        let b_labels = self.of(b);
        let b_labels = self.out.snapshot(b_labels);
        let both = or(a_labels, b_labels);

        let kinds = and(both.clone(), repeated(SUM | MIXED, CHECKSUM_BITS));
        let is_sum = kinds.equals(repeated(SUM, CHECKSUM_BITS));
        let is_batch = self.out.graph.read(self.is_batch);
        let mut is_settled = and(and(is_sum, is_batch), comparison.clone());
        if zero_tested(comparison).is_some() {
            is_settled = or(is_settled, both.clone().equals(Expr::constant(CHECKSUM_BITS, UDP_CHECKSUM)));
        }

        and(is_nonzero(both), !is_settled)
    }

    /// Whether a value of a checksum's width is a sum of labelled fields.
    pub fn is_sum(&mut self, value: &Expr) -> Expr {
        self.of(value).equals(repeated(SUM, CHECKSUM_BITS))
    }

    /// The labels of a value of whole bytes.
    pub fn of(&mut self, value: &Expr) -> Expr {
        let width = value.width;
        match &value.kind {
            ExprKind::Const(_) | ExprKind::Input(_) => Expr::zero(width),
            ExprKind::Var(var) => self.read(*var),
            ExprKind::Slice(whole, low) if has_bytes(whole.width) && has_bytes(*low) => {
                self.of(whole).slice(*low, width)
            }
            ExprKind::Concat(parts) => self.of_concat(parts),
            ExprKind::Not(words) | ExprKind::OnesSum(words) if width == CHECKSUM_BITS => self.of_sum(words),
            ExprKind::Select(condition, then, otherwise) => self.of_select(condition, then, otherwise),
            _ => mixed_if(self.varies(value), width),
        }
    }

    fn of_concat(&mut self, parts: &[Expr]) -> Expr {
        let mut labels = Vec::new();
        let mut start = 0;
        let mut bits = 0;

        // Parts are taken together until they make whole bytes.
        for (index, part) in parts.iter().enumerate() {
            bits += part.width;
            if !has_bytes(bits) {
                continue;
            }
            labels.push(match &parts[start..=index] {
                [only] => self.of(only),
                several => mixed_if(self.any_varies(several), bits),
            });
            start = index + 1;
            bits = 0;
        }

        Expr::concat(labels)
    }

    fn of_sum(&mut self, words: &Expr) -> Expr {
        let gathered = self.gathered(words);
        let gathered = self.out.snapshot(gathered);

        let is_mixed = is_nonzero(and(gathered.clone(), repeated(MIXED, gathered.width)));
        let sum = is_nonzero(gathered).select(repeated(SUM, CHECKSUM_BITS), Expr::zero(CHECKSUM_BITS));
        is_mixed.select(repeated(MIXED, CHECKSUM_BITS), sum)
    }

    /// All of a value's labels or-ed into one word, which still shows whether any is set and any is `MIXED`.
    fn gathered(&mut self, value: &Expr) -> Expr {
        const WORD_BITS: u32 = 64;

        let words: Vec<Expr> = match &value.kind {
            ExprKind::Concat(parts) => parts.iter().map(|part| self.gathered(part)).collect(),
            _ if has_bytes(value.width) => {
                let labels = self.of(value);
                let labels = self.out.snapshot(labels);
                let lows = (0..value.width).step_by(WORD_BITS as usize);
                lows.map(|low| labels.clone().slice(low, WORD_BITS)).collect()
            }
            _ => vec![mixed_if(self.varies(value), 8).resize(WORD_BITS)],
        };
        any(&words)
    }

    fn of_select(&mut self, condition: &Expr, then: &Expr, otherwise: &Expr) -> Expr {
        let width = then.width;
        let chosen = condition.clone().select(self.of(then), self.of(otherwise));
        let labels = self.varies(condition).select(repeated(MIXED, width), chosen);

        // `sum == 0 ? 0xffff : sum` is the same sum; see `zero_test`.
        let (test, if_zero, if_not) = match &condition.kind {
            ExprKind::Not(test) => (test.as_ref(), otherwise, then),
            _ => (condition, then, otherwise),
        };
        match zero_tested(test) {
            Some(sum) if width == CHECKSUM_BITS && if_zero.as_u64() == Some(0xffff) => {
                let is_same_sum = and(self.is_sum(sum), self.is_sum(if_not));
                let is_kept = and(is_same_sum, sum.clone().equals(if_not.clone()));
                is_kept.select(repeated(SUM, width), labels)
            }
            _ => labels,
        }
    }
}
