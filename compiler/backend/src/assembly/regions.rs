//! Picks the parts of a program to write in assembly.
//!
//! A *region* is a set of blocks that assembly can express, and that is entered only at its first. Each block,
//! in order, joins the region that all its predecessors are in, or else starts a new one:
//!
//! ```text
//! b0: Load; branch b1, b2      region A
//! b1: Load; jump b2            region A
//! b2: x = y; jump b3           region A, since b0 and b1 both are
//! b3: Lookup; switch b4, b5    C
//! b4: x = 1; jump b5           region B
//! b5: Store                    region D, since b3 and b4 differ
//! ```
//!
//! Short regions are not worth a call, and a program with little in long ones is left to LLVM altogether.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::mem;

use super::{Assembler, Offsets};
use crate::graph::{Block, BlockId, Effect, Exit, Graph, Inst, SaveArea};
use crate::programs::Role;

// These count lines of assembly.
const MIN_REGION: usize = 200;
/// Keeps each jump within the 16 bits that it has before Linux 6.6, and the branches on a path within the
/// 8,192 that the verifier can remember.
const MAX_REGION: usize = 16_000;
const MAX_BLOCK: usize = MAX_REGION / 4;
/// With less than this in its regions, each of a pipeline's programs takes LLVM under a second.
const MIN_IN_ALL: usize = 6_000;

/// A program may have 256 functions, and tables need some.
const MAX_REGIONS: usize = 64;

pub struct Region {
    /// In order. Nothing outside the region leads to any but the first.
    pub blocks: Vec<BlockId>,
    /// The blocks outside that it leads to.
    pub exits: Vec<BlockId>,
    /// Where it saves variables, or restores them from.
    pub area: Option<SaveArea>,
    lines: usize,
}

/// How some code can be written.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    C,
    Assembly(Option<SaveArea>),
}

#[derive(Clone, Copy)]
struct Measure {
    kind: Kind,
    lines: usize,
}

/// The regions of a long program, whose blocks this splits to fit them. Any other is left as it is.
pub fn find_regions(graph: &mut Graph, role: Role) -> Vec<Region> {
    let (split, measures) = split_blocks(graph, role);

    let mut regions = grow_regions(&split, &measures);
    regions.retain(|region| region.lines >= MIN_REGION);
    regions.sort_by_key(|region| Reverse(region.lines));
    regions.truncate(MAX_REGIONS);
    if regions.iter().map(|region| region.lines).sum::<usize>() < MIN_IN_ALL {
        return Vec::new();
    }

    for region in &mut regions {
        let successors = region.blocks.iter().flat_map(|&block| split.blocks[block].successors());
        let outside = successors.filter(|next| region.blocks.binary_search(next).is_err());
        region.exits = outside.collect::<BTreeSet<_>>().into_iter().collect();
    }

    *graph = split;
    regions
}

/// Tries writing some code, to see whether that can be done and how long it is.
fn measure(
    graph: &Graph,
    role: Role,
    area: Option<SaveArea>,
    write: impl FnOnce(&mut Assembler) -> Option<()>,
) -> Measure {
    let offsets = Offsets::default();
    let mut assembler = Assembler::new(graph, role, &offsets, "");

    match write(&mut assembler) {
        Some(()) if assembler.lines <= MAX_BLOCK => {
            Measure { kind: Kind::Assembly(area), lines: assembler.lines }
        }
        _ => Measure { kind: Kind::C, lines: 0 },
    }
}

fn area_of(inst: &Inst) -> Option<SaveArea> {
    match inst.effect {
        Effect::Save(area, _) | Effect::Restore(area, _) => Some(area),
        _ => None,
    }
}

/// The same program in blocks that are each of one kind and not too long, with their measures.
fn split_blocks(graph: &Graph, role: Role) -> (Graph, Vec<Measure>) {
    let mut parts: Vec<(Block, Measure)> = Vec::new();
    // Where each old block's first part is, and its last.
    let mut firsts = Vec::new();
    let mut lasts = Vec::new();

    for block in &graph.blocks {
        let first = parts.len();
        let make_room = |parts: &mut Vec<(Block, Measure)>, next: Measure| match &mut parts[first..] {
            [.., (_, last)] if last.kind == next.kind && last.lines + next.lines <= MAX_BLOCK => {
                last.lines += next.lines;
            }
            _ => parts.push((Block::default(), next)),
        };

        for inst in &block.insts {
            make_room(&mut parts, measure(graph, role, area_of(inst), |assembler| assembler.inst(inst)));
            if let Some((part, _)) = parts.last_mut() {
                part.insts.push(inst.clone());
            }
        }
        make_room(&mut parts, measure(graph, role, None, |assembler| assembler.exit(&block.exit, None)));

        firsts.push(first);
        lasts.push(parts.len() - 1);
    }

    let (mut blocks, measures): (Vec<Block>, Vec<Measure>) = parts.into_iter().unzip();
    for ((old, &first), &last) in graph.blocks.iter().zip(&firsts).zip(&lasts) {
        blocks[last].exit = old.exit.clone();
        for (id, part) in (first..).zip(&mut blocks[first..=last]) {
            part.retarget(|target| firsts[target]);
            if id < last {
                part.exit = Exit::Jump(id + 1);
            }
        }
    }

    (Graph { widths: graph.widths.clone(), blocks }, measures)
}

fn grow_regions(graph: &Graph, measures: &[Measure]) -> Vec<Region> {
    let mut regions: Vec<Region> = Vec::new();
    // For each block, the regions of its predecessors. `None` stands for C.
    let mut entered_from = vec![BTreeSet::new(); graph.blocks.len()];

    for (id, (block, &Measure { kind, lines })) in graph.blocks.iter().zip(measures).enumerate() {
        let predecessors: Vec<Option<usize>> = mem::take(&mut entered_from[id]).into_iter().collect();

        let own = match (kind, &predecessors[..]) {
            (Kind::C, _) => None,
            (Kind::Assembly(area), &[Some(shared)])
                if regions[shared].area == area && regions[shared].lines + lines <= MAX_REGION =>
            {
                regions[shared].blocks.push(id);
                regions[shared].lines += lines;
                Some(shared)
            }
            (Kind::Assembly(area), _) => {
                regions.push(Region { blocks: vec![id], exits: Vec::new(), area, lines });
                Some(regions.len() - 1)
            }
        };

        for next in block.successors() {
            entered_from[next].insert(own);
        }
    }

    regions
}
