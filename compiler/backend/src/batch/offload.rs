//! Finds out whether checksum offload can matter to a program.

use crate::graph::{Effect, Graph, Inst};

/// No TCP, UDP or SCTP checksum starts before this byte of a frame.
const FIRST_CHECKSUM_BYTE: u64 = 40;
/// Writing these bytes cannot matter to a device that finishes a checksum.
const MAC_ADDRESS_BYTES: u64 = 12;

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
