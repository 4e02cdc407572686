//! Removes the checks that an egress port exists where sending, which checks again, is all that follows.
//!
//! ```text
//! RequirePort(port) else no_port
//! Store(0, mac)                     =>    Store(0, mac)
//! end Send(port)                          end Send(port)
//! ```
//!
//! The check stays if egress does anything that outlasts a dropped frame, such as counting it.

use p4k_ir::Path;

use crate::graph::{Effect, End, Exit, Graph, Inst};

pub fn remove_redundant_port_checks(graph: &mut Graph) {
    // For each block: whether all paths from its start only edit the frame and send it to its egress port.
    let mut only_sends = vec![false; graph.blocks.len()];
    for (id, block) in graph.blocks.iter_mut().enumerate().rev() {
        let mut only_sends_from_here = match &block.exit {
            Exit::End(end, _) => matches!(end, End::Send | End::Restart(Path::Recirculate)),
            exit => exit.targets().into_iter().all(|target| only_sends[target]),
        };

        for at in (0..block.insts.len()).rev() {
            let inst = &block.insts[at];
            if only_sends_from_here && matches!(inst.effect, Effect::RequirePort) {
                block.insts.remove(at);
            } else {
                only_sends_from_here &=
                    touches_only_the_frame(inst) && inst.otherwise.is_none_or(|target| only_sends[target]);
            }
        }

        only_sends[id] = only_sends_from_here;
    }

    graph.simplify_cfg();
}

fn touches_only_the_frame(inst: &Inst) -> bool {
    use Effect::*;
    inst.effect.is_pure() || matches!(inst.effect, Store { .. } | Require | AfterEdit | Save(..))
}
