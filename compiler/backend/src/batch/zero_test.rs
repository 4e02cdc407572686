//! Lets a batch through the branch by which a program avoids a UDP checksum of zero:
//!
//! ```text
//! if sum == 0 { checksum = 0xffff } else { checksum = sum }
//! ```
//!
//! The condition differs between segments, but the result does not: in ones' complement both numbers are
//! zero, and the kernel makes the same choice when it finishes a checksum.

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::{Expr, ExprKind, VarId};

use super::checksum_patch::CHECKSUM_BITS;
use super::instrument::instrument;
use super::labels::{Labels, and, or, zero_tested};
use crate::graph::{Block, BlockId, Effect, Exit, Graph, Inst};
use crate::optimise::Liveness;

pub struct ZeroTest {
    sum: Expr,
    if_zero: BlockId,
    /// What the arm for zero assigns: 0xffff, and bits such as a header's dirty flag.
    constants: Vec<(VarId, Expr)>,
    /// The assignments of the other arm.
    otherwise: Vec<Inst>,
    join: BlockId,
}

/// The blocks that end in such a branch.
pub fn find(graph: &Graph) -> BTreeMap<BlockId, ZeroTest> {
    let liveness = Liveness::of(graph);
    let blocks = graph.blocks.iter().enumerate();
    blocks.filter_map(|(id, block)| Some((id, ZeroTest::at(graph, &liveness, block)?))).collect()
}

/// Where a block goes, if it only assigns.
fn after_assignments(block: &Block) -> Option<BlockId> {
    let only_assigns = block.insts.iter().all(|inst| matches!(inst.effect, Effect::Assign));
    match block.exit {
        Exit::Jump(next) if only_assigns => Some(next),
        _ => None,
    }
}

impl ZeroTest {
    fn at(graph: &Graph, liveness: &Liveness, block: &Block) -> Option<Self> {
        let Exit::Branch(condition, then, otherwise) = &block.exit else { return None };
        let (test, if_zero, if_not) = match &condition.kind {
            ExprKind::Not(test) => (test.as_ref(), *otherwise, *then),
            _ => (condition, *then, *otherwise),
        };
        let sum = zero_tested(test)?.clone();

        let join = after_assignments(&graph.blocks[if_zero])?;
        let otherwise = if if_not == join { Vec::new() } else { graph.blocks[if_not].insts.clone() };
        if if_not != join && after_assignments(&graph.blocks[if_not]) != Some(join) {
            return None;
        }

        let mut constants = Vec::new();
        for inst in &graph.blocks[if_zero].insts {
            let value = &inst.args[0];
            let is_other_zero = value.width == CHECKSUM_BITS && value.as_u64() == Some(0xffff);
            let is_flag = value.width == 1 && value.as_const().is_some();
            if !is_other_zero && !is_flag {
                return None;
            }
            constants.extend(inst.defined().map(|var| (var, value.clone())));
        }

        let assigned: BTreeSet<VarId> = constants.iter().map(|(var, _)| *var).collect();
        let is_other_result = |var| liveness.at_start(join).contains(var) && !assigned.contains(&var);
        let has_other_results = otherwise.iter().flat_map(Inst::defined).any(is_other_result);
        (!has_other_results).then_some(Self { sum, if_zero, constants, otherwise, join })
    }

    /// Returns the branch, which a sum may now pass if both arms turn out to do the same.
    pub fn allow_for_sums(&self, labels: &mut Labels) -> Exit {
        let start = labels.out.current;
        let is_zero = self.sum.clone().equals(Expr::zero(CHECKSUM_BITS));
        let sum = labels.out.snapshot(self.sum.clone());
        let is_sum = labels.is_sum(&self.sum);
        let is_sum = labels.out.snapshot(is_sum);

        // A sample whose sum happens to be zero shows nothing of the other arm.
        let varies = labels.varies(&is_zero);
        labels.out.effect(Effect::SplitIf, vec![is_sum.clone().select(is_zero.clone(), varies)]);

        let if_not = labels.out.graph.add_block();
        labels.out.current = if_not;
        for inst in &self.otherwise {
            instrument(labels, inst.clone());
        }

        let mut differs = Expr::boolean(false);
        for (var, constant) in &self.constants {
            let value = labels.out.graph.read(*var);
            let is_same = match constant.width {
                CHECKSUM_BITS => and(labels.is_sum(&value), value.equals(sum.clone())),
                _ => and(!labels.varies(&value), value.equals(constant.clone())),
            };
            differs = or(differs, !is_same);
        }
        labels.out.effect(Effect::SplitIf, vec![and(is_sum, differs)]);
        labels.out.finish(Exit::Jump(self.join), start);

        Exit::Branch(is_zero, self.if_zero, if_not)
    }
}
