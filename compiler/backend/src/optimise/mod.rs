//! Optimisations that LLVM cannot do for us: they decide which fields, paths and programs exist at all.

mod cfg;
mod dead_code;
mod known;
mod liveness;
mod merge;
mod port_checks;
mod propagate;
mod simplify;

pub use dead_code::{remove_dead_code, remove_unread_saves};
pub use liveness::Liveness;
pub use merge::merge_equal_blocks;
pub use propagate::propagate;
pub use simplify::simplify;

use crate::graph::Graph;

pub fn optimise(graph: &mut Graph) {
    // Removing code empties branches, whose conditions then die in turn.
    for _ in 0..3 {
        propagate(graph);
        remove_dead_code(graph);
    }

    port_checks::remove_redundant_port_checks(graph);
}
