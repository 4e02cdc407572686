//! Liveness analysis: which variables' values may still matter.
//!
//! A read by an instruction that is itself dead does not count. The graph is acyclic and sorted, so one
//! backward pass is enough.
//!
//! ```text
//!                   live before it
//! b = a + 1         {c}              (`b` is dead, so `a` is not read)
//! d = c + 1         {c}
//! end Send(d)       {d}
//! ```

use fixedbitset::FixedBitSet;
use p4k_ir::{Expr, VarId};

use crate::graph::{Block, BlockId, Graph, Inst};

/// The variables that are live at one point.
#[derive(Clone, Default)]
pub struct Live(FixedBitSet);

pub struct Liveness {
    at_start: Vec<Live>,
    vars: usize,
}

impl Live {
    pub fn contains(&self, var: VarId) -> bool {
        self.0.contains(var.0 as usize)
    }

    pub fn iter(&self) -> impl Iterator<Item = VarId> {
        self.0.ones().map(|index| VarId(index as u32))
    }

    /// Whether an instruction matters, given what is live after it.
    pub fn needs(&self, inst: &Inst) -> bool {
        !inst.effect.is_pure() || inst.otherwise.is_some() || inst.defined().any(|var| self.contains(var))
    }

    fn read(&mut self, args: &[Expr]) {
        for arg in args {
            arg.for_each_var(&mut |var| self.0.insert(var.0 as usize));
        }
    }
}

impl Liveness {
    pub fn of(graph: &Graph) -> Self {
        Self::ignoring(graph, |_| false)
    }

    /// As if the ignored instructions were not there.
    pub fn ignoring(graph: &Graph, ignored: impl Fn(&Inst) -> bool) -> Self {
        let mut liveness =
            Self { at_start: vec![Live::default(); graph.blocks.len()], vars: graph.widths.len() };

        for (id, block) in graph.blocks.iter().enumerate().rev() {
            let mut live = liveness.before_exit(block);
            for inst in block.insts.iter().rev().filter(|inst| !ignored(inst)) {
                liveness.step_back(&mut live, inst);
            }
            liveness.at_start[id] = live;
        }

        liveness
    }

    pub fn at_start(&self, block: BlockId) -> &Live {
        &self.at_start[block]
    }

    /// The variables that carry a value from one block into another.
    pub fn crossing(&self) -> Live {
        let mut crossing = Live(FixedBitSet::with_capacity(self.vars));
        for live in &self.at_start {
            crossing.0.union_with(&live.0);
        }
        crossing
    }

    pub fn before_exit(&self, block: &Block) -> Live {
        let mut live = Live(FixedBitSet::with_capacity(self.vars));
        for target in block.exit.targets() {
            live.0.union_with(&self.at_start[target].0);
        }
        live.read(block.exit.args());
        live
    }

    /// Turns what is live after an instruction into what is live before it.
    pub fn step_back(&self, live: &mut Live, inst: &Inst) {
        if !live.needs(inst) {
            return;
        }

        for var in inst.defined() {
            live.0.remove(var.0 as usize);
        }
        if let Some(target) = inst.otherwise {
            live.0.union_with(&self.at_start[target].0);
        }
        live.read(&inst.args);
    }
}
