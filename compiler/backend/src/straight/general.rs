//! The general program, prepared so that a straight path can follow it and return to it.

use std::collections::BTreeSet;
use std::mem;

use p4k_ir::{Expr, VarId};

use crate::graph::{ApplySite, Block, BlockId, Effect, End, Exit, Graph, Inst};
use crate::optimise::Liveness;

pub struct General {
    /// Block 0 only leads on. An instruction that cannot be repeated is the last of its block, and each `End`
    /// has a block to itself.
    pub graph: Graph,
    /// Where a new frame starts.
    pub start: BlockId,
    pub liveness: Liveness,
    /// The variables that offsets in the frame are computed from.
    pub offsets: BTreeSet<VarId>,
    /// For each block, the flags that are soon tested. Paths on which they differ are better not joined.
    pub decisive: Vec<BTreeSet<VarId>>,
    /// For each block, whether the frame may yet be read or edited from its start on.
    pub touches_frame: Vec<bool>,
    /// For each block, whether it holds neither a table's match nor the lock. A resize may hand the frame over
    /// to TC, and those would not go along.
    pub may_resize: Vec<bool>,
}

impl General {
    pub fn of(graph: &Graph) -> Self {
        let graph = with_split_blocks(graph.clone());
        Self {
            start: graph.blocks[0].exit.targets()[0],
            liveness: Liveness::of(&graph),
            offsets: offset_vars(&graph),
            decisive: decisive_flags(&graph),
            touches_frame: touches_frame(&graph),
            may_resize: may_resize(&graph),
            graph,
        }
    }
}

/// Whether the general program must not run this again once a straight path has.
pub fn is_unrepeatable(effect: &Effect) -> bool {
    use Effect::*;
    let is_put_off = matches!(effect, Store { .. } | Resize | AfterEdit | Pull);
    // A second draw would bias a program that leaves the straight path only for some numbers.
    matches!(effect, Random) || !effect.is_pure() && !is_put_off && !matches!(effect, Require | RequirePort)
}

/// The offset in the frame, or the length, that an instruction is about.
pub fn offset(inst: &Inst) -> Option<&Expr> {
    use Effect::*;
    matches!(inst.effect, Load { .. } | Store { .. } | Resize | Require | Pull).then(|| &inst.args[0])
}

fn with_split_blocks(mut graph: Graph) -> Graph {
    let split = |graph: &mut Graph, id: BlockId, at: usize| {
        let rest = graph.add_block();
        let head = &mut graph.blocks[id];
        graph.blocks[rest] =
            Block { insts: head.insts.split_off(at), exit: mem::replace(&mut head.exit, Exit::Jump(rest)) };
    };

    if !graph.has(|effect| matches!(effect, Effect::Entry)) {
        split(&mut graph, 0, 0);
    }
    for id in 1..graph.blocks.len() {
        let Block { insts, exit } = &graph.blocks[id];
        let ends_block = |at: usize| {
            is_unrepeatable(&insts[at - 1].effect) || at == insts.len() && matches!(exit, Exit::End(..))
        };
        for at in (1..=insts.len()).rev().filter(|&at| ends_block(at)).collect::<Vec<_>>() {
            split(&mut graph, id, at);
        }
    }

    graph.sort();
    graph
}

fn offset_vars(graph: &Graph) -> BTreeSet<VarId> {
    let mut vars = BTreeSet::new();
    for inst in graph.blocks.iter().rev().flat_map(|block| block.insts.iter().rev()) {
        let feeds_offset =
            matches!(inst.effect, Effect::Assign) && inst.defined().any(|var| vars.contains(&var));
        if let Some(value) = if feeds_offset { inst.args.first() } else { offset(inst) } {
            value.for_each_var(&mut |var| _ = vars.insert(var));
        }
    }
    vars
}

/// A flag is decisive where it is tested at once, or where it may drop the frame before the next lookup.
fn decisive_flags(graph: &Graph) -> Vec<BTreeSet<VarId>> {
    let tested = |block: &Block| {
        let mut flags = BTreeSet::new();
        for condition in block.exit.args() {
            condition.for_each_var(&mut |var| flags.extend(Some(var).filter(|&var| graph.width(var) == 1)));
        }
        flags
    };
    let drops = |target: &BlockId| matches!(graph.blocks[*target].exit, Exit::End(End::Drop(_), _));

    let mut may_drop = vec![BTreeSet::new(); graph.blocks.len()];
    for (id, block) in graph.blocks.iter().enumerate().rev() {
        let targets = block.exit.targets();
        let mut flags = if targets.iter().any(drops) { tested(block) } else { BTreeSet::new() };
        flags.extend(targets.iter().flat_map(|&next| &may_drop[next]));

        for inst in &block.insts {
            flags.retain(|&flag| {
                !matches!(inst.effect, Effect::Lookup(_)) && inst.defined().all(|var| var != flag)
            });
        }
        may_drop[id] = flags;
    }

    may_drop.iter().zip(&graph.blocks).map(|(flags, block)| flags | &tested(block)).collect()
}

fn touches_frame(graph: &Graph) -> Vec<bool> {
    use Effect::*;
    let touches = |inst: &Inst| {
        matches!(
            inst.effect,
            Load { .. } | Store { .. } | LoadBytes | StoreBytes | SumFrom | Resize | AfterEdit
        )
    };

    let mut ahead = vec![false; graph.blocks.len()];
    for (id, block) in graph.blocks.iter().enumerate().rev() {
        ahead[id] = block.insts.iter().any(touches) || block.successors().into_iter().any(|next| ahead[next]);
    }
    ahead
}

fn may_resize(graph: &Graph) -> Vec<bool> {
    // What each block needs to be held at its start. `None` is the lock.
    let mut held = vec![BTreeSet::<Option<ApplySite>>::new(); graph.blocks.len()];

    for (id, block) in graph.blocks.iter().enumerate().rev() {
        let mut here: BTreeSet<_> =
            block.successors().into_iter().flat_map(|next| &held[next]).copied().collect();
        for inst in block.insts.iter().rev() {
            match inst.effect {
                Effect::Lookup(site) => here.remove(&Some(site)),
                Effect::Params(site, _)
                | Effect::SetIdleTime(site)
                | Effect::Count(_, Some(site))
                | Effect::Meter(_, Some(site)) => here.insert(Some(site)),
                Effect::Lock => here.remove(&None),
                Effect::Unlock => here.insert(None),
                _ => false,
            };
        }
        held[id] = here;
    }

    held.iter().map(BTreeSet::is_empty).collect()
}
