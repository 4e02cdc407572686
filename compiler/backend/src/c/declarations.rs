//! What the functions of one object need declared before them.

use std::collections::BTreeSet;

use p4k_ir::hash::Crc;

use super::storage::MapStruct;

#[derive(Default)]
pub struct Declarations {
    /// Files of `p4k/` to include, without `.h`.
    pub headers: BTreeSet<&'static str>,
    pub crcs: BTreeSet<Crc>,
    /// Variables that live in a map, and values saved for another pass or a copy.
    pub scratch: MapStruct,
    /// Values saved for a hand-over from XDP to TC.
    pub handover: MapStruct,
    /// The variables of a run on a sample.
    pub locals: MapStruct,
    /// Whether a TC program could notice or spoil a checksum that is left to offload.
    pub may_see_checksum: bool,
    /// Whether a program reads the depth or the delay of a port's queue.
    pub reads_queues: bool,
}
