//! What the branches that a path has taken show of its bits.
//!
//! A branch may also show which edge led into an earlier join, and so what all the values joined there are:
//!
//! ```text
//! edge 1: valid = 1, ttl = 64, id = x
//! edge 2: valid = 0, ttl = 0,  id = 0        after `if valid`: ttl is 64, and id is x
//! ```

use std::collections::BTreeMap;
use std::rc::Rc;

use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind};

use super::bits::{self, Bit, Bits};

/// The variables of one join, by the values that they get from each of its edges.
pub type Joined = BTreeMap<Vec<Bits>, Bits>;

#[derive(Clone, Default)]
pub struct Facts {
    /// Each bit equals a constant, or a bit that was computed before it.
    equals: BTreeMap<Bit, Bit>,
    /// The joins that every way here has passed, the earliest first.
    joins: Vec<Rc<Joined>>,
}

impl Facts {
    /// Of a frame that has these bytes from `offset` on.
    pub fn of_frame(offset: u32, bytes: &[u8]) -> Self {
        let bits = bytes.iter().flat_map(|byte| (0..8).rev().map(move |at| Bit::Known(byte >> at & 1 == 1)));
        Self { equals: (8 * offset..).map(Bit::Frame).zip(bits).collect(), joins: Vec::new() }
    }

    /// The simplest bit that is known to equal this one.
    pub fn simplest(&self, bit: Bit) -> Bit {
        self.equals.get(&bit).map_or(bit, |&earlier| self.simplest(earlier))
    }

    /// The same, but the frame's bits stay. The code for TCP and for UDP is then still the same where it uses
    /// the protocol number, and bytes that were only tested are not written back.
    pub fn simplest_but_frame(&self, bit: Bit) -> Bit {
        match self.equals.get(&bit) {
            Some(&earlier) if !matches!(bit, Bit::Frame(_)) => self.simplest_but_frame(earlier),
            _ => bit,
        }
    }

    pub fn are_equal(&self, left: &[Bit], right: &[Bit]) -> bool {
        left.iter()
            .zip(right)
            .all(|(&left, &right)| left == right || self.simplest(left) == self.simplest(right))
    }

    pub fn note_join(&mut self, joined: Joined) {
        if !joined.is_empty() {
            self.joins.push(Rc::new(joined));
        }
    }

    /// Keeps only what `other` knows too.
    pub fn intersect(&mut self, other: &Self) {
        self.equals.retain(|bit, value| other.equals.get(bit) == Some(value));
        self.joins.retain(|ours| other.joins.iter().any(|theirs| Rc::ptr_eq(ours, theirs)));
    }

    /// Learns what follows from taking one arm of a branch. `bits_of` gives the bits of a part of the condition.
    pub fn assume(&mut self, condition: &Expr, holds: bool, bits_of: &impl Fn(&Expr) -> Option<Bits>) {
        let equal = match &condition.kind {
            ExprKind::Not(inner) => return self.assume(inner, !holds, bits_of),
            ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b)
                if holds == (*op == BinaryOp::And) =>
            {
                self.assume(a, holds, bits_of);
                return self.assume(b, holds, bits_of);
            }
            ExprKind::Compare(Comparison::Equal, a, b) if holds => bits_of(a).zip(bits_of(b)),
            _ => bits_of(condition).zip(Some(bits::filled(holds, 1))),
        };
        let Some((left, right)) = equal else { return };

        for (&bit, &value) in
            left.iter().zip(right.iter()).filter(|(_, value)| matches!(value, Bit::Known(_)))
        {
            self.equate(bit, value);
        }
        for joined in self.joins.clone().iter().rev() {
            self.narrow(joined);
        }
    }

    /// `earlier` is a constant, or was computed before `bit`.
    fn equate(&mut self, bit: Bit, earlier: Bit) {
        match (self.simplest(bit), self.simplest(earlier)) {
            (Bit::Known(_), Bit::Known(_)) => {}
            (known @ Bit::Known(_), other) => _ = self.equals.insert(other, known),
            (other, known @ Bit::Known(_)) if matches!(earlier, Bit::Known(_)) => {
                _ = self.equals.insert(other, known)
            }
            _ => _ = self.equals.entry(bit).or_insert(earlier),
        }
    }

    /// Rules out the edges of a join that contradict the facts, and learns what the others agree on.
    fn narrow(&mut self, joined: &Joined) {
        let contradicts = |value: &Bits, var: &Bits| {
            let mut pairs = value.iter().zip(var.iter()).map(|(&value, &var)| (value, self.simplest(var)));
            pairs.any(|pair| matches!(pair, (Bit::Known(value), Bit::Known(var)) if value != var))
        };
        let edges = joined.keys().next().map_or(0, Vec::len);
        let is_possible = |&edge: &usize| !joined.iter().any(|(values, var)| contradicts(&values[edge], var));
        let possible: Vec<usize> = (0..edges).filter(is_possible).collect();

        let Some((&first, others)) = possible.split_first().filter(|_| possible.len() < edges) else {
            return;
        };
        for (values, var) in joined {
            if others.iter().all(|&edge| values[edge] == values[first]) {
                var.iter().zip(values[first].iter()).for_each(|(&bit, &value)| self.equate(bit, value));
            }
        }
    }
}
