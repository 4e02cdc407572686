//! Merges blocks that have the same instructions and lead to the same blocks.
//!
//! ```text
//! b0: branch is_tcp, b1, b2           b0: branch is_tcp, b1, b2
//! b1: A; jump b3                      b1: A; jump b3
//! b2: B; jump b4                =>    b2: B; jump b3
//! b3: C; end Drop                     b3: C; end Drop
//! b4: C; end Drop
//! ```

use std::collections::HashMap;

use crate::graph::{Block, BlockId, Graph};

pub fn merge_equal_blocks(graph: &mut Graph) {
    let mut replacements: Vec<BlockId> = (0..graph.blocks.len()).collect();
    let mut seen: HashMap<Block, BlockId> = HashMap::new();

    for (id, block) in graph.blocks.iter_mut().enumerate().rev() {
        block.retarget(|target| replacements[target]);
        replacements[id] = *seen.entry(block.clone()).or_insert(id);
    }

    graph.simplify_cfg();
}
