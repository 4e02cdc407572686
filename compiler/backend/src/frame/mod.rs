//! Replaces extraction and emission with loads, stores and at most one resize for each deparser.
//!
//! Each segment remembers where it was extracted and whether it was written since. Dead-code removal then
//! takes away the fields that nothing reads, and the bookkeeping that [`layout`] has made needless.

mod deparse;
mod layout;
pub mod shape;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use p4k_ir::{BinaryOp, Expr, Program, SegmentId, VarId};

use self::deparse::Emission;
use self::layout::{Layout, Place};
use self::shape::Shape;
use crate::flatten::{Flat, Inherited};
use crate::graph::{Area, Builder, Effect, Graph, Inst, KeptFrame, Stage};

/// What is tracked for a segment that is emitted somewhere.
struct Tracking {
    shape: Shape,
    /// One more than the offset that it was extracted at, or zero.
    origin: VarId,
    dirty: VarId,
}

struct Lowering<'a> {
    program: &'a Program,
    layout: Layout,
    inherited: Inherited,
    out: Builder,
    cursor: VarId,
    output: VarId,
    segments: BTreeMap<SegmentId, Tracking>,
    /// The dirty flag of each field of those segments.
    dirty_flags: BTreeMap<VarId, VarId>,
    /// Where each variable is set, in order.
    definitions: BTreeMap<VarId, Vec<Place>>,
    /// The deparsers that each emission can lead to.
    deparsers: BTreeMap<Place, BTreeSet<Place>>,
    emissions: BTreeMap<Place, Emission>,
    /// How many bytes may be extracted after each instruction, varbits and variable skips aside.
    reach: BTreeMap<Place, u32>,
}

pub fn lower(program: &Program, flat: Flat) -> Graph {
    let layout = Layout::of(program, &flat);
    let Flat { mut graph, inherited, .. } = flat;
    let written = shape::written_vars(&graph);
    let emitted: BTreeSet<SegmentId> = graph
        .insts()
        .filter_map(|inst| if let Effect::Emit(segment) = inst.effect { Some(segment) } else { None })
        .collect();
    let (mut segments, mut dirty_flags) = (BTreeMap::new(), BTreeMap::new());
    for segment in emitted {
        let (origin, dirty) = (graph.add_var(32), graph.add_var(1));
        dirty_flags.extend(program.segment(segment).fields.iter().map(|&field| (field, dirty)));
        segments.insert(segment, Tracking { shape: Shape::of(program, segment, &written), origin, dirty });
    }
    let (reach, deparsers) = look_ahead(program, &graph);
    let mut lowering = Lowering {
        program,
        layout,
        inherited,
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
    lowering.out.graph.tidy();
    lowering.out.graph
}

fn definitions(graph: &Graph) -> BTreeMap<VarId, Vec<Place>> {
    let mut definitions: BTreeMap<VarId, Vec<Place>> = BTreeMap::new();
    for (id, block) in graph.blocks.iter().enumerate() {
        for (index, inst) in block.insts.iter().enumerate() {
            inst.defined().for_each(|var| definitions.entry(var).or_default().push((id, index)));
        }
    }
    definitions
}

/// Computes `Lowering::reach` and `Lowering::deparsers`, which both end where the stage does.
fn look_ahead(program: &Program, graph: &Graph) -> (BTreeMap<Place, u32>, BTreeMap<Place, BTreeSet<Place>>) {
    let (mut reach, mut deparsers) = (BTreeMap::new(), BTreeMap::new());
    let mut ahead = vec![(0u32, BTreeSet::new()); graph.blocks.len()];
    for (id, block) in graph.blocks.iter().enumerate().rev() {
        let (mut bytes, mut next) = (0, BTreeSet::new());
        for target in block.successors() {
            bytes = bytes.max(ahead[target].0);
            next.extend(&ahead[target].1);
        }
        for (index, inst) in block.insts.iter().enumerate().rev() {
            reach.insert((id, index), bytes);
            match &inst.effect {
                Effect::Extract { segment, .. } if program.segment(*segment).length.is_none() => {
                    bytes = bytes.saturating_add(program.segment_bytes(*segment));
                }
                Effect::Skip { advance: true } => {
                    bytes = bytes.saturating_add(inst.args[0].as_u64().unwrap_or(0) as u32)
                }
                Effect::Emit(_) => _ = deparsers.insert((id, index), next.clone()),
                Effect::Deparse => _ = next.insert((id, index)),
                Effect::NewStage(_) => (bytes, next) = (0, BTreeSet::new()),
                _ => {}
            }
        }
        ahead[id] = (bytes, next);
    }
    (reach, deparsers)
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

    fn inst(&mut self, inst: Inst, place: Place) {
        match &inst.effect {
            Effect::Extract { segment, advance } => self.extract(*segment, *advance, inst.otherwise, place),
            Effect::Skip { advance } => {
                let bytes = inst.args[0].clone();
                self.require(bytes.clone(), inst.otherwise);
                if *advance {
                    self.advance(bytes, place);
                }
            }
            Effect::Emit(segment) => self.emit(*segment, place),
            Effect::Deparse => self.deparse(place, inst.defined().next()),
            Effect::NewStage(kept) => {
                for var in inst.defined().chain(self.forgotten(kept)).chain([self.output]) {
                    self.out.assign(var, Expr::zero(self.out.graph.width(var)));
                }
                self.pull(place);
            }
            Effect::Bequeath(stage, kept) => self.bequeath(*stage, kept, inst.args),
            Effect::Inherit(stage) => {
                let (area, hidden) = match stage {
                    Stage::Ingress => (Area::Own, Vec::new()),
                    Stage::Egress => (Area::Parent, self.hidden_vars()),
                };
                for var in inst.defined().chain(hidden) {
                    self.out.push(Inst::new(Effect::Restore(area, var), Vec::new(), [var]));
                }
                self.pull(place);
            }
            Effect::PayloadSum => {
                self.out.push(Inst { effect: Effect::SumFrom, args: vec![self.read(self.cursor)], ..inst })
            }
            _ => {
                let flags: Vec<VarId> =
                    inst.defined().filter_map(|var| self.dirty_flags.get(&var).copied()).collect();
                self.out.push(inst);
                flags.into_iter().for_each(|flag| self.out.assign(flag, Expr::boolean(true)));
            }
        }
    }

    fn extract(&mut self, id: SegmentId, advance: bool, too_short: Option<usize>, place: Place) {
        let (segment, cursor) = (self.program.segment(id), self.read(self.cursor));
        if segment.length.is_some() {
            self.require(self.size(id), too_short);
            self.out.push(Inst::new(
                Effect::LoadBytes,
                vec![cursor.clone(), self.size(id)],
                segment.fields.clone(),
            ));
        } else {
            let widths = segment.fields.iter().map(|&field| self.program.var(field).width);
            let positions = widths.scan(0, |next, width| Some(mem::replace(next, *next + width))).collect();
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
            self.advance(self.size(id), place);
        }
    }

    fn require(&mut self, bytes: Expr, too_short: Option<usize>) {
        let end = add(self.read(self.cursor).resize(64), bytes.resize(64));
        self.out.push(Inst { otherwise: too_short, ..Inst::new(Effect::Require, vec![end], []) });
    }

    fn advance(&mut self, bytes: Expr, place: Place) {
        let is_variable = bytes.as_const().is_none();
        self.out.assign(self.cursor, add(self.read(self.cursor), bytes));
        if is_variable {
            self.pull(place);
        }
    }

    fn pull(&mut self, place: Place) {
        let reach = self.reach[&place].min(u32::from(u16::MAX));
        self.out.effect(Effect::Pull, vec![add(self.read(self.cursor), number(reach))]);
    }

    /// The variables that say how much of the frame has been parsed, and into what.
    fn hidden_vars(&self) -> Vec<VarId> {
        self.forgotten(&KeptFrame::default())
    }

    fn forgotten(&self, kept: &KeptFrame) -> Vec<VarId> {
        let lost = self.segments.iter().filter(|(segment, _)| kept.segments.binary_search(segment).is_err());
        lost.flat_map(|(_, lost)| [lost.origin, lost.dirty])
            .chain((!kept.cursor).then_some(self.cursor))
            .collect()
    }

    fn bequeath(&mut self, stage: Stage, kept: &KeptFrame, values: Vec<Expr>) {
        let mut saved: Vec<(VarId, Expr)> = self.inherited.of(stage).iter().copied().zip(values).collect();
        if stage == Stage::Egress {
            let forgotten: BTreeSet<VarId> = self.forgotten(kept).into_iter().collect();
            let value = |var| {
                if forgotten.contains(&var) { Expr::zero(self.out.graph.width(var)) } else { self.read(var) }
            };
            saved.extend(self.hidden_vars().into_iter().map(|var| (var, value(var))));
        }
        for (slot, value) in saved {
            self.out.effect(Effect::Save(Area::Own, slot), vec![value]);
        }
    }
}
