//! Removes what nothing reads, down to single fields of a load.
//!
//! ```text
//! dst, src, type = Load(0)            _, _, type = Load(0)
//! copy = src                    =>
//! end Send(type)                      end Send(type)
//! ```

use std::collections::BTreeSet;

use super::Liveness;
use crate::graph::{Effect, Graph, Inst};

pub fn remove_dead_code(graph: &mut Graph) {
    let liveness = Liveness::of(graph);

    for block in &mut graph.blocks {
        let mut live = liveness.before_exit(block);
        let mut kept = Vec::new();
        while let Some(mut inst) = block.insts.pop() {
            if live.needs(&inst) {
                for result in &mut inst.results {
                    *result = result.filter(|&var| live.contains(var));
                }
                liveness.step_back(&mut live, &inst);
                kept.push(inst);
            }
        }

        kept.reverse();
        block.insts = kept;
    }

    graph.simplify_cfg();
}

/// Removes each `Save` whose value no later pass or copy uses.
///
/// Restoring a value only to save it again is no use. So this first assumes that no slot is read, and adds
/// the slots that turn out to be until nothing changes.
pub fn remove_unread_saves(graph: &mut Graph) {
    let mut read = BTreeSet::new();
    loop {
        let is_unread = |inst: &Inst| matches!(inst.effect, Effect::Save(_, slot) if !read.contains(&slot));
        let liveness = Liveness::ignoring(graph, is_unread);

        let mut found = BTreeSet::new();
        for block in &graph.blocks {
            let mut live = liveness.before_exit(block);
            for inst in block.insts.iter().rev().filter(|inst| !is_unread(inst)) {
                if let Effect::Restore(_, slot) = inst.effect
                    && live.needs(inst)
                {
                    found.insert(slot);
                }
                liveness.step_back(&mut live, inst);
            }
        }

        if found == read {
            for block in &mut graph.blocks {
                block.insts.retain(|inst| !is_unread(inst));
            }
            return;
        }
        read = found;
    }
}
