//! Conditional code, and the facts that hold after it.

use p4k_ir::{Expr, Stmt};

use super::Lowerer;
use super::facts::Facts;
use crate::problem::Result;
use crate::scalar;

/// Deeper branches become jumps, so that nothing that walks the IR needs a deep stack.
const BLOCK_DEPTH: usize = 32;

impl Lowerer<'_> {
    /// Lowers into a new block that starts with `facts`. Returns that block and the facts at its end.
    pub(super) fn lower_block(
        &mut self,
        facts: Option<Facts>,
        lower: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<(Vec<Stmt>, Option<Facts>)> {
        let outer_block = std::mem::take(&mut self.code.block);
        let outer_facts = std::mem::replace(&mut self.code.facts, facts);

        self.code.depth += 1;
        let result = lower(self);
        self.code.depth -= 1;

        let block = std::mem::replace(&mut self.code.block, outer_block);
        let facts = std::mem::replace(&mut self.code.facts, outer_facts);
        result.map(|()| (block, facts))
    }

    /// Lowers an `if`. With a constant condition, only the branch that is taken is lowered.
    pub(super) fn branch(
        &mut self,
        condition: Expr,
        then: impl FnOnce(&mut Self) -> Result<()>,
        otherwise: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        match condition.as_u64() {
            _ if !self.code.is_reachable() => return Ok(()),
            Some(0) => return otherwise(self),
            Some(_) => return then(self),
            None => {}
        }

        if self.code.depth >= BLOCK_DEPTH {
            let skip = self.code.label();
            let end = self.code.label();
            self.code.goto_if(scalar::not(condition), skip);
            then(self)?;
            self.code.goto(end);
            self.code.place_label(skip);
            otherwise(self)?;
            self.code.place_label(end);
            return Ok(());
        }

        let (then, after_then) = self.lower_block(self.code.facts.clone(), then)?;
        let (otherwise, after_otherwise) = self.lower_block(self.code.facts.clone(), otherwise)?;
        if !then.is_empty() || !otherwise.is_empty() {
            self.code.block.push(Stmt::If(condition, then, otherwise));
        }

        self.code.facts = Facts::merge(after_then, after_otherwise);
        Ok(())
    }

    pub(super) fn when(&mut self, condition: Expr, then: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.branch(condition, then, |_| Ok(()))
    }
}
