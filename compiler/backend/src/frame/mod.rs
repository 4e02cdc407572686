//! Replaces extraction and emission with loads, stores and at most one resize for each deparser.
//!
//! Each segment remembers where it was extracted and whether it was written since. Dead-code removal then
//! takes away the fields that nothing reads, and the bookkeeping that [`layout`] has made needless.
//!
//! For a program that decrements the TTL, once it has been optimised:
//!
//! ```text
//! Extract(ethernet)
//! Extract(ipv4) else reject           ttl = Load(14, 20 bytes, bit 64) else reject
//! ttl = ttl - 1                 =>    ttl = ttl - 1
//! Emit(ethernet); Emit(ipv4)
//! Deparse                             Store(14, byte 8, ttl); AfterEdit
//! ```

mod deparse;
mod layout;
mod look_ahead;
pub mod shape;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use p4k_ir::{BinaryOp, Expr, Program, SegmentId, VarId};

use self::deparse::Emission;
use self::layout::{InstId, Layout};
use self::look_ahead::LookAhead;
use self::shape::Shape;
use crate::flatten::{CarriedVars, Flat};
use crate::graph::{BlockId, Builder, Effect, Graph, Inst, KeptFrame, SaveArea, Stage};

/// What is tracked for a segment that is emitted somewhere.
struct Tracking {
    shape: Shape,
    /// One more than the offset that it was extracted at, or zero.
    origin: VarId,
    /// Whether a field has been written since the extraction.
    dirty: VarId,
}

struct Lowering<'a> {
    program: &'a Program,
    layout: Layout,
    carried_vars: CarriedVars,
    out: Builder,
    /// How many bytes the parser has consumed.
    cursor: VarId,
    /// How many bytes have been emitted.
    output: VarId,
    segments: BTreeMap<SegmentId, Tracking>,
    /// The dirty flag of each field of those segments.
    dirty_flags: BTreeMap<VarId, VarId>,
    /// Where each variable is set, in order.
    definitions: BTreeMap<VarId, Vec<InstId>>,
    /// The deparsers that each emission can lead to.
    deparsers: BTreeMap<InstId, BTreeSet<InstId>>,
    emissions: BTreeMap<InstId, Emission>,
    /// How many bytes may be extracted after each instruction, varbits and variable skips aside.
    reach: BTreeMap<InstId, u32>,
}

pub fn lower(program: &Program, flat: Flat) -> Graph {
    let layout = Layout::of(program, &flat);
    let Flat { mut graph, carried_vars, .. } = flat;

    let written = shape::written_vars(&graph);
    let emitted: BTreeSet<SegmentId> = graph
        .insts()
        .filter_map(|inst| if let Effect::Emit(segment) = inst.effect { Some(segment) } else { None })
        .collect();

    let mut segments = BTreeMap::new();
    let mut dirty_flags = BTreeMap::new();
    for segment in emitted {
        let origin = graph.add_var(32);
        let dirty = graph.add_var(1);
        dirty_flags.extend(program.segment(segment).fields.iter().map(|&field| (field, dirty)));
        segments.insert(segment, Tracking { shape: Shape::of(program, segment, &written), origin, dirty });
    }

    let LookAhead { reach, deparsers } = LookAhead::of(program, &graph);
    let mut lowering = Lowering {
        program,
        layout,
        carried_vars,
        cursor: graph.add_var(32),
        output: graph.add_var(32),
        segments,
        dirty_flags,
        definitions: definitions(&graph),
        deparsers,
        emissions: BTreeMap::new(),
        reach,
        out: Builder { graph, current: 0 },
    };

    for id in 0..lowering.out.graph.blocks.len() {
        let block = mem::take(&mut lowering.out.graph.blocks[id]);
        lowering.out.current = id;
        for (index, inst) in block.insts.into_iter().enumerate() {
            lowering.inst(inst, (id, index));
        }
        lowering.out.finish(block.exit, id);
    }

    lowering.out.graph.simplify_cfg();
    lowering.out.graph
}

fn definitions(graph: &Graph) -> BTreeMap<VarId, Vec<InstId>> {
    let mut definitions: BTreeMap<VarId, Vec<InstId>> = BTreeMap::new();
    for (id, block) in graph.blocks.iter().enumerate() {
        for (index, inst) in block.insts.iter().enumerate() {
            for var in inst.defined() {
                definitions.entry(var).or_default().push((id, index));
            }
        }
    }
    definitions
}

fn number(value: u32) -> Expr {
    Expr::constant(32, value)
}

fn add(a: Expr, b: Expr) -> Expr {
    a.binary(BinaryOp::Add, b)
}

impl Lowering<'_> {
    fn read(&self, var: VarId) -> Expr {
        self.out.graph.read(var)
    }

    fn size(&self, segment: SegmentId) -> Expr {
        let length = self.program.segment(segment).length;
        length.map_or_else(|| number(self.program.segment_bytes(segment)), |length| self.read(length))
    }

    fn inst(&mut self, inst: Inst, inst_id: InstId) {
        match &inst.effect {
            Effect::Extract { segment, advance } => self.extract(*segment, *advance, inst.otherwise, inst_id),
            Effect::Skip { advance } => {
                let bytes = inst.args[0].clone();
                self.require(bytes.clone(), inst.otherwise);
                if *advance {
                    self.advance(bytes, inst_id);
                }
            }
            Effect::Emit(segment) => self.emit(*segment, inst_id),
            Effect::Deparse => self.deparse(inst_id, inst.defined().next()),
            Effect::NewStage(kept) => {
                for var in inst.defined().chain(self.forgotten(kept)).chain([self.output]) {
                    self.out.assign(var, Expr::zero(self.out.graph.width(var)));
                }
                self.pull(inst_id);
            }
            Effect::SaveCarried(stage, kept) => self.save_carried(*stage, kept, inst.args),
            Effect::RestoreCarried(stage) => {
                let (area, bookkeeping) = match stage {
                    Stage::Ingress => (SaveArea::Own, Vec::new()),
                    Stage::Egress => (SaveArea::Parent, self.bookkeeping_vars()),
                };
                for var in inst.defined().chain(bookkeeping) {
                    self.out.push(Inst::new(Effect::Restore(area, var), Vec::new(), [var]));
                }
                self.pull(inst_id);
            }
            Effect::PayloadSum => {
                self.out.push(Inst { effect: Effect::SumFrom, args: vec![self.read(self.cursor)], ..inst })
            }
            _ => {
                let flags: Vec<VarId> =
                    inst.defined().filter_map(|var| self.dirty_flags.get(&var).copied()).collect();
                self.out.push(inst);
                for flag in flags {
                    self.out.assign(flag, Expr::boolean(true));
                }
            }
        }
    }

    fn extract(&mut self, id: SegmentId, advance: bool, too_short: Option<BlockId>, inst_id: InstId) {
        let segment = self.program.segment(id);
        let cursor = self.read(self.cursor);

        if segment.length.is_some() {
            self.require(self.size(id), too_short);
            self.out.push(Inst::new(
                Effect::LoadBytes,
                vec![cursor.clone(), self.size(id)],
                segment.fields.clone(),
            ));
        } else {
            let mut positions = Vec::new();
            let mut next_bit = 0;
            for &field in &segment.fields {
                positions.push(next_bit);
                next_bit += self.program.var(field).width;
            }

            let load = Effect::Load { bytes: self.program.segment_bytes(id), positions };
            self.out.push(Inst {
                otherwise: too_short,
                ..Inst::new(load, vec![cursor.clone()], segment.fields.clone())
            });
        }

        if let Some(&Tracking { origin, dirty, .. }) = self.segments.get(&id) {
            self.out.assign(origin, add(cursor, number(1)));
            self.out.assign(dirty, Expr::boolean(false));
        }

        if advance {
            self.advance(self.size(id), inst_id);
        }
    }

    fn require(&mut self, bytes: Expr, too_short: Option<BlockId>) {
        let end = add(self.read(self.cursor).resize(64), bytes.resize(64));
        self.out.push(Inst { otherwise: too_short, ..Inst::new(Effect::Require, vec![end], []) });
    }

    fn advance(&mut self, bytes: Expr, inst_id: InstId) {
        let is_variable = bytes.as_const().is_none();
        self.out.assign(self.cursor, add(self.read(self.cursor), bytes));
        if is_variable {
            self.pull(inst_id);
        }
    }

    /// Makes the bytes that the parser may still extract part of the skb's linear data.
    fn pull(&mut self, inst_id: InstId) {
        let reach = self.reach[&inst_id].min(u32::from(u16::MAX));
        self.out.effect(Effect::Pull, vec![add(self.read(self.cursor), number(reach))]);
    }

    /// The variables that say how much of the frame has been parsed, and into what.
    fn bookkeeping_vars(&self) -> Vec<VarId> {
        self.forgotten(&KeptFrame::default())
    }

    /// The bookkeeping variables that a stage which takes over `kept` starts without.
    fn forgotten(&self, kept: &KeptFrame) -> Vec<VarId> {
        let lost = self.segments.iter().filter(|(segment, _)| kept.segments.binary_search(segment).is_err());
        lost.flat_map(|(_, lost)| [lost.origin, lost.dirty])
            .chain((!kept.cursor).then_some(self.cursor))
            .collect()
    }

    fn save_carried(&mut self, stage: Stage, kept: &KeptFrame, values: Vec<Expr>) {
        let mut saved: Vec<(VarId, Expr)> = self.carried_vars.of(stage).iter().copied().zip(values).collect();

        if stage == Stage::Egress {
            let forgotten: BTreeSet<VarId> = self.forgotten(kept).into_iter().collect();
            let value = |var| {
                if forgotten.contains(&var) { Expr::zero(self.out.graph.width(var)) } else { self.read(var) }
            };
            saved.extend(self.bookkeeping_vars().into_iter().map(|var| (var, value(var))));
        }

        for (slot, value) in saved {
            self.out.effect(Effect::Save(SaveArea::Own, slot), vec![value]);
        }
    }
}
