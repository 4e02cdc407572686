//! A backward pass that finds what the rest of the stage may do after each instruction.
//!
//! ```text
//! NewStage              reach 34
//! Extract(ethernet)     reach 20
//! Extract(ipv4)         reach 0
//! Emit(ethernet)        deparsers {d}
//! d: Deparse
//! ```

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::Program;

use super::layout::InstId;
use crate::graph::{Effect, Graph};

#[derive(Default)]
pub struct LookAhead {
    /// How many bytes may be extracted after each instruction, varbits and variable skips aside.
    pub reach: BTreeMap<InstId, u32>,
    /// The deparsers that each emission can lead to.
    pub deparsers: BTreeMap<InstId, BTreeSet<InstId>>,
}

/// What lies between one point and the end of its stage.
#[derive(Clone, Default)]
struct Ahead {
    bytes: u32,
    deparsers: BTreeSet<InstId>,
}

impl LookAhead {
    pub fn of(program: &Program, graph: &Graph) -> Self {
        let mut found = Self::default();
        let mut at_start = vec![Ahead::default(); graph.blocks.len()];

        for (id, block) in graph.blocks.iter().enumerate().rev() {
            let mut ahead = Ahead::default();
            for target in block.successors() {
                ahead.bytes = ahead.bytes.max(at_start[target].bytes);
                ahead.deparsers.extend(&at_start[target].deparsers);
            }

            for (index, inst) in block.insts.iter().enumerate().rev() {
                let inst_id = (id, index);
                found.reach.insert(inst_id, ahead.bytes);

                match &inst.effect {
                    Effect::Extract { segment, .. } if program.segment(*segment).length.is_none() => {
                        ahead.bytes = ahead.bytes.saturating_add(program.segment_bytes(*segment));
                    }
                    Effect::Skip { advance: true } => {
                        ahead.bytes = ahead.bytes.saturating_add(inst.args[0].as_u64().unwrap_or(0) as u32);
                    }
                    Effect::Emit(_) => _ = found.deparsers.insert(inst_id, ahead.deparsers.clone()),
                    Effect::Deparse => _ = ahead.deparsers.insert(inst_id),
                    Effect::NewStage(_) => ahead = Ahead::default(),
                    _ => {}
                }
            }
            at_start[id] = ahead;
        }

        found
    }
}
