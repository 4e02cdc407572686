//! Simplifies the control-flow graph: removes unreachable and empty blocks, merges straight chains of blocks,
//! and restores their topological order.
//!
//! ```text
//! b0: A; branch x, b1, b2
//! b1: jump b3
//! b2: jump b3                   =>    b0: A; B; end Drop
//! b3: B; end Drop
//! b4: C; jump b3
//! ```

use std::mem;

use crate::graph::{BlockId, Exit, Graph};

impl Graph {
    pub fn simplify_cfg(&mut self) {
        self.sort();
        self.skip_empty_blocks();
        self.sort();
        self.merge_chains();
        self.sort();
    }

    /// Keeps the reachable blocks, in reverse postorder.
    pub fn sort(&mut self) {
        let mut order = Vec::new();
        let mut seen = vec![false; self.blocks.len()];
        let mut stack = vec![(0, self.blocks[0].successors())];
        while let Some((block, waiting)) = stack.last_mut() {
            match waiting.pop() {
                Some(next) if mem::replace(&mut seen[next], true) => {}
                Some(next) => stack.push((next, self.blocks[next].successors())),
                None => {
                    order.push(*block);
                    stack.pop();
                }
            }
        }
        order.reverse();

        let mut positions = vec![0; self.blocks.len()];
        for (position, &block) in order.iter().enumerate() {
            positions[block] = position;
        }

        self.blocks = order.iter().map(|&block| mem::take(&mut self.blocks[block])).collect();
        for block in &mut self.blocks {
            block.retarget(|target| positions[target]);
        }
    }

    fn skip_empty_blocks(&mut self) {
        let mut leads_to: Vec<BlockId> = (0..self.blocks.len()).collect();
        for (id, block) in self.blocks.iter_mut().enumerate().rev() {
            block.retarget(|target| leads_to[target]);
            if let [first, rest @ ..] = &block.exit.targets()[..]
                && rest.iter().all(|other| other == first)
            {
                block.exit = Exit::Jump(*first);
                if block.insts.is_empty() {
                    leads_to[id] = *first;
                }
            }
        }
    }

    fn merge_chains(&mut self) {
        let predecessors = self.predecessor_counts();
        for id in 0..self.blocks.len() {
            while let Exit::Jump(next) = self.blocks[id].exit
                && predecessors[next] == 1
            {
                let next = mem::take(&mut self.blocks[next]);
                self.blocks[id].insts.extend(next.insts);
                self.blocks[id].exit = next.exit;
            }
        }
    }
}
