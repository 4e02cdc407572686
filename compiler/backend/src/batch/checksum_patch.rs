//! Recognises a checksum that a program patches with plain arithmetic, as routers often do for the TTL:
//!
//! ```text
//! sum = (bit<32>) checksum + 0x100
//! checksum = sum[15:0] + (sum >= 0xffff ? 1 : 0)
//! ```
//!
//! There are many ways to write the carry, and some are wrong. So the result is worked out for all 65,536
//! checksums, and counts as a sum only if it adds the same to each of them in ones' complement.

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::{BinaryOp, Expr, ExprKind, VarId, evaluate};

pub const CHECKSUM_BITS: u32 = 16;

/// Bounds the time that trying every value takes.
const MAX_NODES: usize = 24;
const MAX_DEFINITIONS: usize = 64;
const MODULUS: u32 = 0xffff;

/// What the variables of one block hold, in terms of variables that have not changed since.
#[derive(Default)]
pub struct Definitions(BTreeMap<VarId, Expr>);

impl Definitions {
    pub fn define(&mut self, var: VarId, value: &Expr) {
        let value = self.expanded(value);
        self.forget(var);

        // `forget` scans every definition, so their number is bounded to keep a long block from taking
        // quadratic time.
        if self.0.len() == MAX_DEFINITIONS {
            self.0.clear();
        }
        if nodes(&value) <= MAX_NODES && !vars(&value).contains(&var) {
            self.0.insert(var, value);
        }
    }

    pub fn forget(&mut self, var: VarId) {
        self.0.retain(|defined, value| *defined != var && !vars(value).contains(&var));
    }

    /// The variable to which `value` adds a constant in ones' complement, if that is what it does.
    pub fn patched_checksum(&self, value: &Expr) -> Option<VarId> {
        let value = self.expanded(value);

        let mut adds = false;
        let mut reads_only_checksums = true;
        value.walk(&mut |part| {
            adds |= matches!(part.kind, ExprKind::Binary(BinaryOp::Add | BinaryOp::Sub, ..));
            reads_only_checksums &= !matches!(part.kind, ExprKind::Var(_)) || part.width == CHECKSUM_BITS;
        });
        let read = vars(&value);
        let is_candidate = value.width == CHECKSUM_BITS && adds && reads_only_checksums && read.len() == 1;

        let is_patch = is_candidate && nodes(&value) <= MAX_NODES && adds_a_constant(&value);
        read.first().copied().filter(|_| is_patch)
    }

    fn expanded(&self, value: &Expr) -> Expr {
        let mut value = value.clone();
        self.expand(&mut value);
        value
    }

    fn expand(&self, value: &mut Expr) {
        match &value.kind {
            ExprKind::Var(var) if self.0.contains_key(var) => *value = self.0[var].clone(),
            _ => value.operands_mut().into_iter().for_each(|operand| self.expand(operand)),
        }
    }
}

fn nodes(value: &Expr) -> usize {
    let mut count = 0;
    value.walk(&mut |_| count += 1);
    count
}

fn vars(value: &Expr) -> BTreeSet<VarId> {
    let mut vars = BTreeSet::new();
    value.for_each_var(&mut |var| _ = vars.insert(var));
    vars
}

fn adds_a_constant(value: &Expr) -> bool {
    let added_to = |checksum: u32| {
        let mut leaf = |leaf: &Expr| matches!(leaf.kind, ExprKind::Var(_)).then(|| checksum.into());
        let result = u32::try_from(evaluate(value, &mut leaf)?).ok()?;
        Some((result + MODULUS - checksum) % MODULUS)
    };

    // From the top down, since a missing carry shows there at once.
    let first = added_to(0);
    first.is_some() && (1..=MODULUS).rev().all(|checksum| added_to(checksum) == first)
}
