//! Makes the version of a program that runs on a sample of a GSO batch; see `p4k/batch.h`.
//!
//! A sample has arbitrary values in the fields that differ between segments, and labels that say so. This
//! pass gives each variable a second one for its labels, and gives up wherever a labelled value would decide
//! anything:
//!
//! ```text
//! word = load(42)                  word = load(42)
//!                                  word' = load_labels(42)
//! ttl = word[7:0]           =>     ttl' = word'[7:0]
//!                                  ttl = word[7:0]
//! store(22, ttl)                   store(22, ttl); store_labels(22, ttl')
//!                                  split_if(port == 53 && word' != 0)
//! if port == 53 && word == 7       if port == 53 && word == 7
//! ```
//!
//! So a frame is split only if its own path needs that. Effects that cannot be done once for all the
//! segments, such as writing a register, end the run in the same way.

mod checksum_patch;
mod instrument;
mod labels;
mod offload;
mod plain_tcp;
mod zero_test;

use std::mem;

use self::instrument::{instrument, split_if_any_varies};
use self::labels::Labels;
pub use self::offload::may_see_checksum;
pub use self::plain_tcp::{PlainTcp, specialise};
use crate::graph::{Block, Builder, Effect, End, Exit, Graph};

/// The graph of a program that has every batch split.
pub fn always_split() -> Graph {
    let block = Block { insts: Vec::new(), exit: Exit::End(End::Split, Vec::new()) };
    Graph { widths: Vec::new(), blocks: vec![block] }
}

pub fn for_samples(mut graph: Graph) -> Graph {
    split_at_per_segment_effects(&mut graph);
    let zero_tests = zero_test::find(&graph);

    let block_count = graph.blocks.len();
    let mut labels = Labels::new(Builder { graph, current: 0 });
    for id in 0..block_count {
        let block = mem::take(&mut labels.out.graph.blocks[id]);
        labels.start_block(id);

        for inst in block.insts {
            instrument(&mut labels, inst);
        }

        let exit = match zero_tests.get(&id) {
            Some(test) => test.allow_for_sums(&mut labels),
            None => {
                split_if_any_varies(&mut labels, block.exit.args());
                block.exit
            }
        };
        labels.out.finish(exit, id);
    }

    let mut graph = labels.out.graph;
    graph.simplify_cfg();
    graph
}

/// Whether the effect must happen for each segment, so that one run cannot stand for them all.
fn is_per_segment(effect: &Effect) -> bool {
    use Effect::*;
    matches!(
        effect,
        SumFrom
            | Random
            | RegisterWrite(_)
            | Lock
            | Digest(_)
            | Delete(_)
            | Replicate(..)
            | Save(..)
            | Restore(..)
    )
}

fn split_at_per_segment_effects(graph: &mut Graph) {
    for block in &mut graph.blocks {
        // A sample is all in one piece, and has no checksum state of the kernel's.
        block.insts.retain(|inst| !matches!(inst.effect, Effect::Pull | Effect::AfterEdit));

        let first_per_segment = block.insts.iter().position(|inst| is_per_segment(&inst.effect));
        let ends_per_segment = matches!(block.exit, Exit::End(End::Consume | End::Restart(_), _));
        if first_per_segment.is_some() || ends_per_segment {
            block.insts.truncate(first_per_segment.unwrap_or(0));
            block.exit = Exit::End(End::Split, Vec::new());
        }
    }
    graph.simplify_cfg();
}
