//! Specialises the program for samples to plain TCP, which nearly all batches are.
//!
//! Such a frame has no tag, tunnel, IPv4 option or IPv6 extension header. That fixes some of its fields, and
//! says which bytes can have a label. With those as constants, propagation removes most of the parser and most
//! of the labels' upkeep. For IPv4:
//!
//! ```text
//! type = load(12); type' = load_labels(12)
//! split_if(type' != 0)
//! branch type == 0x800, b1, b2                  =>    src = load(26)
//! b1: src = load(26); src' = load_labels(26)          lookup(src)
//!     split_if(src' != 0); lookup(src)
//! b2: ...
//! ```
//!
//! The result does exactly what the general program would do with such a sample.

use std::mem;
use std::ops::Range;

use p4k_ir::Expr;

use crate::graph::{Effect, Graph, Inst};
use crate::optimise::{optimise, propagate};

/// The frames that `p4k_layout_of` in `p4k/headers.h` recognises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlainTcp {
    Ipv4,
    Ipv6,
}

/// A field that has the same value in every frame of a layout.
struct FixedField {
    first_bit: u64,
    width: u64,
    value: u64,
}

const fn fixed(byte: u64, bit: u64, width: u64, value: u64) -> FixedField {
    FixedField { first_bit: 8 * byte + bit, width, value }
}

/// The EtherType, the version and header length, MF with the fragment offset, and the protocol.
const FIXED_IN_IPV4: [FixedField; 4] =
    [fixed(12, 0, 16, 0x0800), fixed(14, 0, 8, 0x45), fixed(20, 2, 14, 0), fixed(23, 0, 8, 6)];
/// The EtherType, the version and the next header.
const FIXED_IN_IPV6: [FixedField; 3] = [fixed(12, 0, 16, 0x86dd), fixed(14, 0, 4, 6), fixed(20, 0, 8, 6)];

impl PlainTcp {
    pub const ALL: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    /// Up to the end of TCP's fixed header.
    fn header_bytes(self) -> u64 {
        match self {
            Self::Ipv4 => 54,
            Self::Ipv6 => 74,
        }
    }

    /// IPv4's identification and checksum, and TCP's sequence number and checksum.
    fn labelled_bytes(self) -> &'static [Range<u64>] {
        match self {
            Self::Ipv4 => &[18..20, 24..26, 38..42, 50..52],
            Self::Ipv6 => &[58..62, 70..72],
        }
    }

    fn fixed_bit(self, bit: u64) -> Option<u64> {
        let fields: &[FixedField] = if self == Self::Ipv4 { &FIXED_IN_IPV4 } else { &FIXED_IN_IPV6 };
        let field =
            fields.iter().find(|field| (field.first_bit..field.first_bit + field.width).contains(&bit))?;
        let bits_after = field.first_bit + field.width - 1 - bit;
        Some(field.value >> bits_after & 1)
    }

    /// The value of these bits, if all of them are fixed.
    fn value_of(self, mut bits: Range<u64>) -> Option<u64> {
        bits.try_fold(0, |value, bit| Some(value << 1 | self.fixed_bit(bit)?))
    }

    /// Zero, if none of these bits can have a label.
    fn labels_of(self, bits: Range<u64>) -> Option<u64> {
        let overlaps = |bytes: &Range<u64>| 8 * bytes.start < bits.end && bits.start < 8 * bytes.end;
        let is_unlabelled =
            bits.end <= 8 * self.header_bytes() && !self.labelled_bytes().iter().any(overlaps);
        is_unlabelled.then_some(0)
    }
}

pub fn specialise(mut graph: Graph, layout: PlainTcp) -> Graph {
    // A header's offset becomes a constant only once the header before it has been folded.
    while fold_loads(&mut graph, layout) {
        propagate(&mut graph);
    }

    optimise(&mut graph);
    graph
}

/// Folds the loads that still see the frame as it came. Returns whether it changed any.
fn fold_loads(graph: &mut Graph, layout: PlainTcp) -> bool {
    let mut may_be_edited = vec![false; graph.blocks.len()];
    let mut has_changed = false;

    for id in 0..graph.blocks.len() {
        let mut is_edited = may_be_edited[id];

        for mut inst in mem::take(&mut graph.blocks[id].insts) {
            is_edited |= edits_frame(&inst.effect);

            let could_fail = inst.otherwise.is_some();
            let constants = if is_edited { Vec::new() } else { fold_load(graph, &mut inst, layout) };
            has_changed |= !constants.is_empty() || could_fail != inst.otherwise.is_some();

            graph.blocks[id].insts.push(inst);
            graph.blocks[id].insts.extend(constants);
        }

        for next in graph.blocks[id].successors() {
            may_be_edited[next] |= is_edited;
        }
    }

    has_changed
}

fn edits_frame(effect: &Effect) -> bool {
    use Effect::*;
    matches!(effect, Store { .. } | StoreBytes | StoreLabels { .. } | StoreVarbitLabels | Resize)
}

/// Takes the results that the layout fixes off a load, and returns assignments of them.
fn fold_load(graph: &Graph, inst: &mut Inst, layout: PlainTcp) -> Vec<Inst> {
    let (Effect::Load { bytes, positions } | Effect::LoadLabels { bytes, positions }) = &inst.effect else {
        return Vec::new();
    };
    let Some(offset) = inst.args[0].as_u64().filter(|&offset| offset < layout.header_bytes()) else {
        return Vec::new();
    };

    if offset + u64::from(*bytes) <= layout.header_bytes() {
        inst.otherwise = None;
    }

    let is_of_labels = matches!(inst.effect, Effect::LoadLabels { .. });
    let mut constants = Vec::new();
    for (result, &position) in inst.results.iter_mut().zip(positions) {
        let Some(var) = *result else { continue };
        let width = graph.width(var);
        let first_bit = 8 * offset + u64::from(position);
        let bits = first_bit..first_bit + u64::from(width);

        let value = if is_of_labels { layout.labels_of(bits) } else { layout.value_of(bits) };
        if let Some(value) = value {
            *result = None;
            constants.push(Inst::assign(var, Expr::constant(width, value)));
        }
    }
    constants
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_wholly_fixed_fields_have_a_value() {
        assert_eq!(PlainTcp::Ipv4.value_of(96..120), Some(0x08_0045));
        assert_eq!(PlainTcp::Ipv4.value_of(116..120), Some(5));
        assert_eq!(PlainTcp::Ipv4.value_of(163..176), Some(0));
        // DF, which is not fixed, is among the flags.
        assert_eq!(PlainTcp::Ipv4.value_of(160..163), None);
        assert_eq!(PlainTcp::Ipv6.value_of(112..120), None);
    }

    #[test]
    fn whatever_touches_a_varying_field_or_the_options_keeps_its_labels() {
        assert_eq!(PlainTcp::Ipv4.labels_of(8 * 26..8 * 38), Some(0));
        assert_eq!(PlainTcp::Ipv4.labels_of(8 * 26..8 * 39), None);
        assert_eq!(PlainTcp::Ipv4.labels_of(8 * 52..8 * 55), None);
    }
}
