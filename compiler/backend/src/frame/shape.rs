//! Divides a segment into the bytes that the program may write and those that it only passes through.
//!
//! For an IPv4 header whose TTL and checksum are written:
//!
//! ```text
//! byte    0              8     9           10          12             20
//!         | untouched    | ttl | untouched | checksum  | untouched    |
//! ```

use std::collections::BTreeSet;

use p4k_ir::{Program, SegmentId, VarId};

use crate::graph::{Effect, Graph};

/// The fewest neighbouring fields that make whole bytes.
#[derive(Clone)]
pub struct Group {
    /// In bytes, from the start of the segment.
    pub position: u32,
    pub fields: Vec<VarId>,
}

/// A run of 1, 2, 4 or 8 bytes, which one machine instruction can load or store.
#[derive(Clone, Copy)]
pub struct Piece {
    pub offset: u32,
    pub bytes: u32,
}

#[derive(Clone, Default)]
pub struct Shape {
    pub bytes: u32,
    pub written: Vec<Group>,
    pub untouched: Vec<Piece>,
}

/// The variables whose values may not be those of the bytes that they were extracted from.
pub fn written_vars(graph: &Graph) -> BTreeSet<VarId> {
    let mut written = BTreeSet::new();
    for inst in graph.insts() {
        match &inst.effect {
            Effect::NewStage(kept) | Effect::SaveCarried(_, kept) => written.extend(&kept.other_vars),
            Effect::Extract { .. } | Effect::RestoreCarried(_) => {}
            _ => written.extend(inst.defined()),
        }
    }
    written
}

/// Splits the `bytes` from `start` on into pieces, the largest first.
pub fn pieces(start: u32, bytes: u32) -> impl Iterator<Item = Piece> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let size = [8, 4, 2, 1].into_iter().find(|size| done + size <= bytes)?;
        let piece = Piece { offset: start + done, bytes: size };
        done += size;
        Some(piece)
    })
}

impl Shape {
    pub fn of(program: &Program, segment: SegmentId, written: &BTreeSet<VarId>) -> Self {
        let mut shape = Self { bytes: program.segment_bytes(segment), ..Self::default() };
        let mut fields = Vec::new();
        let mut bits = 0;
        let mut position = 0;
        let mut untouched_from = 0;

        for &field in &program.segment(segment).fields {
            fields.push(field);
            bits += program.var(field).width;
            if bits % 8 != 0 {
                continue;
            }

            let group = Group { position, fields: std::mem::take(&mut fields) };
            position = bits / 8;
            if group.fields.iter().any(|field| written.contains(field)) {
                shape.untouched.extend(pieces(untouched_from, group.position - untouched_from));
                untouched_from = position;
                shape.written.push(group);
            }
        }

        shape.untouched.extend(pieces(untouched_from, position - untouched_from));
        shape
    }
}
