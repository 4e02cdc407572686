//! Adds to each instruction the code that keeps its results' labels, or that gives up on the batch.

use p4k_ir::{BinaryOp, Expr, VarId};

use super::labels::Labels;
use crate::graph::{Effect, Inst};

/// Has the batch split if any of `values` may differ between its segments.
pub fn split_if_any_varies(labels: &mut Labels, values: &[Expr]) {
    let varies = labels.any_varies(values);
    labels.out.effect(Effect::SplitIf, vec![varies]);
}

pub fn instrument(labels: &mut Labels, inst: Inst) {
    if !matches!(inst.effect, Effect::Assign) {
        for var in inst.defined() {
            labels.definitions.forget(var);
        }
    }

    match &inst.effect {
        Effect::Assign => {
            // The labels come first, since they may depend on the variable's old value.
            for var in inst.defined() {
                labels.assign(var, &inst.args[0]);
            }
            labels.out.push(inst);
        }
        Effect::Load { bytes, positions } => {
            split_if_any_varies(labels, &inst.args);
            labels.out.push(inst.clone());
            load_labels(labels, &inst, *bytes, positions);
        }
        Effect::LoadBytes => {
            split_if_any_varies(labels, &inst.args);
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
            split_if_any_varies(labels, &inst.args);
            let results: Vec<VarId> = inst.defined().collect();
            labels.out.push(inst);
            for var in results {
                labels.clear(var);
            }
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
    split_if_any_varies(labels, place);

    let mut args = place.to_vec();
    args.extend(values.iter().map(|value| labels.of(value)));
    labels.out.push(store);
    labels.out.effect(effect, args);
}
