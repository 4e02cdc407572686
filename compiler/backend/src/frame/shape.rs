//! Divides a segment into the bytes that the program may write and those that it only passes through.

use std::collections::BTreeSet;

use p4k_ir::{Program, SegmentId, VarId};

use crate::graph::{Effect, Graph};

/// The fewest neighbouring fields that make whole bytes.
#[derive(Clone)]
pub struct Group {
    pub position: u32,
    pub fields: Vec<VarId>,
}

#[derive(Clone, Default)]
pub struct Shape {
    pub bytes: u32,
    pub written: Vec<Group>,
    /// The position and size of each piece of the rest; each is one machine load.
    pub untouched: Vec<(u32, u32)>,
}

/// The variables whose values may not be those of the bytes that they were extracted from.
pub fn written_vars(graph: &Graph) -> BTreeSet<VarId> {
    let mut written = BTreeSet::new();
    for inst in graph.insts() {
        match &inst.effect {
            Effect::NewStage(kept) | Effect::Bequeath(_, kept) => written.extend(&kept.loose),
            Effect::Extract { .. } | Effect::Inherit(_) => {}
            _ => written.extend(inst.defined()),
        }
    }
    written
}

/// Splits `bytes` into sizes that the machine has, as positions and sizes.
pub fn pieces(start: u32, bytes: u32) -> impl Iterator<Item = (u32, u32)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let size = [8, 4, 2, 1].into_iter().find(|size| done + size <= bytes)?;
        done += size;
        Some((start + done - size, size))
    })
}

impl Shape {
    pub fn of(program: &Program, segment: SegmentId, written: &BTreeSet<VarId>) -> Self {
        let mut shape = Self { bytes: program.segment_bytes(segment), ..Self::default() };
        let (mut fields, mut bits, mut position, mut untouched_from) = (Vec::new(), 0, 0, 0);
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
