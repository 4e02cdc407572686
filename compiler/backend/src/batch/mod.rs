//! Makes the version of a program that runs on a sample of a batch; see `p4k/batch.h`.
//!
//! A sample has arbitrary values in the fields that differ between segments, and labels that say so. This pass
//! gives each variable a second one for its labels, and gives up wherever a labelled value would decide anything:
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
//! So a frame is split only if its own path needs that. Effects that cannot be done once for all the segments,
//! such as writing a register, end the run in the same way.

mod by_hand;
mod labels;
mod zero_test;

use std::mem;

use p4k_ir::{BinaryOp, Expr, VarId};

use self::labels::Labels;
use crate::graph::{Block, Builder, Effect, End, Exit, Graph, Inst};

/// No TCP, UDP or SCTP checksum starts before this byte of a frame.
const FIRST_CHECKSUM_BYTE: u64 = 40;
/// Writing these bytes cannot matter to a device that finishes a checksum.
const MAC_ADDRESS_BYTES: u64 = 12;

/// The graph of a program that has every batch split.
pub fn always_split() -> Graph {
    let block = Block { insts: Vec::new(), exit: Exit::End(End::Split, Vec::new()) };
    Graph { widths: Vec::new(), blocks: vec![block] }
}

pub fn for_samples(mut graph: Graph) -> Graph {
    cut_at_unshared_effects(&mut graph);
    let zero_tests = zero_test::find(&graph);

    let block_count = graph.blocks.len();
    let mut labels = Labels::new(Builder { graph, current: 0 });
    for id in 0..block_count {
        let block = mem::take(&mut labels.out.graph.blocks[id]);
        labels.start_block(id);

        for inst in block.insts {
            follow_inst(&mut labels, inst);
        }

        let exit = match zero_tests.get(&id) {
            Some(test) => test.allow_for_sums(&mut labels),
            None => {
                require_shared(&mut labels, block.exit.args());
                block.exit
            }
        };
        labels.out.finish(exit, id);
    }

    let mut graph = labels.out.graph;
    graph.tidy();
    graph
}

/// Whether a program could tell a frame with an unfinished checksum from a finished one, or spoil it.
pub fn may_see_checksum(graph: &Graph) -> bool {
    let reaches_past = |inst: &Inst, end_bit: u32, limit: u64| {
        let offset = inst.args[0].as_u64();
        offset.is_none_or(|offset| offset + u64::from(end_bit.div_ceil(8)) > limit)
    };

    graph.insts().any(|inst| match &inst.effect {
        Effect::Load { positions, .. } => inst.results.iter().zip(positions).any(|(field, position)| {
            field.is_some_and(|field| reaches_past(inst, position + graph.width(field), FIRST_CHECKSUM_BYTE))
        }),
        Effect::Store { positions, .. } => inst.args[1..]
            .iter()
            .zip(positions)
            .any(|(value, position)| reaches_past(inst, 8 * position + value.width, MAC_ADDRESS_BYTES)),
        Effect::LoadBytes | Effect::StoreBytes | Effect::SumFrom | Effect::Resize | Effect::Truncate => true,
        _ => false,
    })
}

/// Whether running it once cannot stand for running it on each segment.
fn is_unshared(effect: &Effect) -> bool {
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

fn cut_at_unshared_effects(graph: &mut Graph) {
    for block in &mut graph.blocks {
        // A sample is all in one piece, and has no checksum state of the kernel's.
        block.insts.retain(|inst| !matches!(inst.effect, Effect::Pull | Effect::AfterEdit));

        let first_unshared = block.insts.iter().position(|inst| is_unshared(&inst.effect));
        let ends_unshared = matches!(block.exit, Exit::End(End::Consume | End::Restart(_), _));
        if first_unshared.is_some() || ends_unshared {
            block.insts.truncate(first_unshared.unwrap_or(0));
            block.exit = Exit::End(End::Split, Vec::new());
        }
    }
    graph.tidy();
}

fn require_shared(labels: &mut Labels, values: &[Expr]) {
    let varies = labels.any_varies(values);
    labels.out.effect(Effect::SplitIf, vec![varies]);
}

fn follow_inst(labels: &mut Labels, inst: Inst) {
    if !matches!(inst.effect, Effect::Assign) {
        inst.defined().for_each(|var| labels.definitions.forget(var));
    }

    match &inst.effect {
        Effect::Assign => {
            // The labels come first, since they may depend on the variable's old value.
            inst.defined().for_each(|var| labels.assign(var, &inst.args[0]));
            labels.out.push(inst);
        }
        Effect::Load { bytes, positions } => {
            require_shared(labels, &inst.args);
            labels.out.push(inst.clone());
            load_labels(labels, &inst, *bytes, positions);
        }
        Effect::LoadBytes => {
            require_shared(labels, &inst.args);
            let results: Vec<VarId> = inst.defined().map(|var| labels.var_of(var)).collect();
            labels.out.push(Inst::new(Effect::LoadVarbitLabels, inst.args.clone(), results));
            labels.out.push(inst);
        }
        Effect::Store { bytes, positions } => {
            let effect = Effect::StoreLabels { bytes: *bytes, positions: positions.clone() };
            store_with_labels(labels, inst, effect, 1);
        }
        Effect::StoreBytes => store_with_labels(labels, inst, Effect::StoreVarbitLabels, 2),
        Effect::Truncate => {
            let cuts = !inst.args[0].clone().equals(Expr::zero(32));
            let varies = labels.any_varies(&inst.args);
            labels.out.effect(Effect::SplitIf, vec![cuts.binary(BinaryOp::Or, varies)]);
        }
        _ => {
            require_shared(labels, &inst.args);
            let results: Vec<VarId> = inst.defined().collect();
            labels.out.push(inst);
            results.into_iter().for_each(|var| labels.clear(var));
        }
    }
}

/// A field that is not whole bytes only learns whether any byte that it touches has a label.
fn load_labels(labels: &mut Labels, load: &Inst, bytes: u32, positions: &[u32]) {
    let mut byte_positions = Vec::new();
    let mut results = Vec::new();
    let mut unaligned = Vec::new();

    for (field, &position) in load.results.iter().zip(positions) {
        let Some(field) = *field else { continue };
        let width = labels.out.graph.width(field);
        let start = position / 8 * 8;
        byte_positions.push(start);

        if position == start && width.is_multiple_of(8) {
            results.push(labels.var_of(field));
        } else {
            let touched = labels.out.graph.add_var((position + width).next_multiple_of(8) - start);
            results.push(touched);
            unaligned.push((field, touched));
        }
    }

    let effect = Effect::LoadLabels { bytes, positions: byte_positions };
    labels.out.push(Inst::new(effect, load.args.clone(), results));
    for (field, touched) in unaligned {
        labels.set_mixed_unless_zero(field, touched);
    }
}

/// The first `place_args` of the store's arguments say where it writes, and the rest what.
fn store_with_labels(labels: &mut Labels, store: Inst, effect: Effect, place_args: usize) {
    let (place, values) = store.args.split_at(place_args);
    require_shared(labels, place);

    let mut args = place.to_vec();
    args.extend(values.iter().map(|value| labels.of(value)));
    labels.out.push(store);
    labels.out.effect(effect, args);
}
