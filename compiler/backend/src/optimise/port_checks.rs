//! Removes the checks that an egress port exists where sending, which checks again, is all that follows.

use p4k_ir::Path;

use crate::graph::{Effect, End, Exit, Graph, Inst};

pub fn remove_idle_port_checks(graph: &mut Graph) {
    // Whether, from a block's start, nothing can be seen but that the frame goes to its egress port.
    let mut only_sends = vec![false; graph.blocks.len()];
    for (id, block) in graph.blocks.iter_mut().enumerate().rev() {
        let mut is_quiet = match &block.exit {
            Exit::End(end, _) => matches!(end, End::Send | End::Restart(Path::Recirculate)),
            exit => exit.targets().into_iter().all(|target| only_sends[target]),
        };
        for at in (0..block.insts.len()).rev() {
            let inst = &block.insts[at];
            if is_quiet && matches!(inst.effect, Effect::RequirePort) {
                block.insts.remove(at);
            } else {
                is_quiet &= touches_only_the_frame(inst) && inst.otherwise.is_none_or(|it| only_sends[it]);
            }
        }
        only_sends[id] = is_quiet;
    }
    graph.tidy();
}

fn touches_only_the_frame(inst: &Inst) -> bool {
    use Effect::*;
    inst.effect.is_pure() || matches!(inst.effect, Store { .. } | Require | AfterEdit)
}
