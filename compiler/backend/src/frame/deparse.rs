//! Lowers a deparser to an edit in place: load what moves, resize once, and store what moved or changed.
//!
//! A resize adds or removes bytes at the front of the frame, so the payload stays where it is, and so does
//! each header that is as far from the payload as before. Pushing a VLAN tag moves only the Ethernet header:
//!
//! ```text
//! before:          | ethernet | ipv4 | payload        addresses = Load(0)
//! after:     | ethernet | tag | ipv4 | payload        Resize(4)
//!                                                     Store(0, addresses, type); Store(14, tag)
//! ```

use p4k_ir::{BinaryOp, Expr, SegmentId, VarId};

use super::layout::{InstId, Seen};
use super::shape::Shape;
use super::{Lowering, add, number};
use crate::graph::{Builder, Effect, Inst, MIN_FRAME_BYTES};

/// A segment as it was when it was emitted. The expressions are evaluated at run time, in the deparser.
#[derive(Clone)]
pub struct Emission {
    shape: Shape,
    /// Whether the frame's path led through this emission.
    happened: Expr,
    /// Whether it happened after a field of the segment was written.
    dirty: Expr,
    /// Whether the segment was never extracted, and so has no bytes in the frame yet.
    is_new: Expr,
    /// Its offset in the old frame.
    origin: Expr,
    /// Its offset in the new frame.
    position: Expr,
    moves: Seen<bool>,
    /// One value for each written group.
    values: Vec<Expr>,
    /// A varbit's length.
    length: Option<Expr>,
}

/// An emission, with whether it moves and the variables that hold its untouched bytes if it does.
struct Edit {
    emission: Emission,
    moves: Expr,
    untouched: Vec<VarId>,
}

fn and(a: Expr, b: Expr) -> Expr {
    a.binary(BinaryOp::And, b)
}

fn or(a: Expr, b: Expr) -> Expr {
    a.binary(BinaryOp::Or, b)
}

impl Lowering<'_> {
    pub(super) fn emit(&mut self, id: SegmentId, inst_id: InstId) {
        let facts = self.layout.emit(inst_id);
        if facts.position == Seen::Never {
            return;
        }

        let segment = self.program.segment(id);
        let tracking = &self.segments[&id];
        let shape = tracking.shape.clone();
        let dirty = self.read(tracking.dirty);
        let recorded_origin = self.as_emitted(tracking.origin, &segment.fields, inst_id);
        let happened = self.out.snapshot(Expr::boolean(true));
        let dirty = self.out.snapshot(dirty);

        // What the layout analysis could not decide is computed at run time.
        let is_new = match facts.is_new {
            Seen::Always(is_new) => Expr::boolean(is_new),
            _ => recorded_origin.clone().equals(number(0)),
        };
        let origin = match facts.origin {
            Seen::Always(origin) => number(origin),
            _ => recorded_origin.binary(BinaryOp::Sub, number(1)),
        };
        let position = match facts.position {
            Seen::Always(position) => number(position),
            _ => self.out.snapshot(self.read(self.output)),
        };

        let mut values = Vec::new();
        for group in &shape.written {
            let fields = group.fields.iter().map(|&field| self.as_emitted(field, &[field], inst_id));
            values.push(Expr::concat(fields.collect()));
        }
        let length = segment.length.map(|length| self.as_emitted(length, &[length], inst_id));

        let emission =
            Emission { shape, happened, dirty, is_new, origin, position, moves: facts.moves, values, length };
        self.out.assign(self.output, add(emission.position.clone(), self.size(id)));
        self.emissions.insert(inst_id, emission);
    }

    /// The value that `var` has at an emission, copied only if one of `causes` may be set before the
    /// deparser.
    fn as_emitted(&mut self, var: VarId, causes: &[VarId], inst_id: InstId) -> Expr {
        let last = self.deparsers[&inst_id].last().copied().unwrap_or(inst_id);
        let mut definitions = causes.iter().filter_map(|cause| self.definitions.get(cause)).flatten();

        if definitions.any(|definition| (inst_id..last).contains(definition)) {
            self.out.snapshot(self.read(var))
        } else {
            self.read(var)
        }
    }

    pub(super) fn deparse(&mut self, inst_id: InstId, length: Option<VarId>) {
        let growth = match self.layout.growth(inst_id) {
            Seen::Always(growth) => number(growth as u32),
            _ => self.out.snapshot(self.read(self.output).binary(BinaryOp::Sub, self.read(self.cursor))),
        };
        if let Some(length) = length {
            self.out.push(Inst::new(Effect::FrameLength, Vec::new(), [length]));
            self.out.assign(length, add(self.read(length), growth.clone()));
        }

        let emissions = self.emissions.iter().filter(|(emit, _)| self.deparsers[emit].contains(&inst_id));
        let edits: Vec<Edit> =
            emissions.map(|(_, emission)| Edit::plan(&mut self.out, emission.clone(), &growth)).collect();

        let resizes = !growth.clone().equals(number(0));
        let edited = self.out.graph.add_var(1);
        let edited_past_ethernet = self.out.graph.add_var(1);
        self.out.assign(edited, resizes.clone());
        self.out.assign(edited_past_ethernet, resizes.clone());
        for edit in &edits {
            self.out.assign(edited, or(self.read(edited), edit.happens()));
            if !edit.is_within_ethernet() {
                self.out.assign(edited_past_ethernet, or(self.read(edited_past_ethernet), edit.happens()));
            }
        }

        for edit in &edits {
            edit.load_untouched(&mut self.out);
        }
        self.out.when(resizes, |out| out.effect(Effect::Resize, vec![growth]));
        for edit in &edits {
            edit.write(&mut self.out);
        }
        let past_ethernet = self.read(edited_past_ethernet);
        self.out.when(self.read(edited), |out| out.effect(Effect::AfterEdit, vec![past_ethernet]));

        for var in self.bookkeeping_vars() {
            self.out.assign(var, Expr::zero(self.out.graph.width(var)));
        }
    }
}

impl Edit {
    fn plan(out: &mut Builder, emission: Emission, growth: &Expr) -> Self {
        let moves = match emission.moves {
            Seen::Always(moves) => Expr::boolean(moves),
            _ => or(
                emission.is_new.clone(),
                !add(emission.origin.clone(), growth.clone()).equals(emission.position.clone()),
            ),
        };

        let untouched = match &emission.length {
            Some(_) if emission.values.is_empty() => vec![out.graph.add_var(8 * emission.shape.bytes)],
            Some(_) => Vec::new(),
            None => emission.shape.untouched.iter().map(|piece| out.graph.add_var(8 * piece.bytes)).collect(),
        };

        Self { moves: out.snapshot(and(emission.happened.clone(), moves)), emission, untouched }
    }

    /// Whether the segment moves or was written, so that something must be stored.
    fn happens(&self) -> Expr {
        or(self.moves.clone(), self.emission.dirty.clone())
    }

    fn is_within_ethernet(&self) -> bool {
        self.emission.position.as_u64() == Some(0) && self.emission.shape.bytes <= MIN_FRAME_BYTES
    }

    /// Reads the untouched bytes of a segment that moves, before anything overwrites them.
    fn load_untouched(&self, out: &mut Builder) {
        let Emission { shape, origin, is_new, length, .. } = &self.emission;
        let load = match length {
            Some(length) => {
                Inst::new(Effect::LoadBytes, vec![origin.clone(), length.clone()], self.untouched.clone())
            }
            None => {
                let positions = shape.untouched.iter().map(|piece| 8 * piece.offset).collect();
                Inst::new(
                    Effect::Load { bytes: shape.bytes, positions },
                    vec![origin.clone()],
                    self.untouched.clone(),
                )
            }
        };

        out.when(and(self.moves.clone(), !is_new.clone()), |out| out.push(load));
    }

    fn write(&self, out: &mut Builder) {
        let Emission { shape, values, .. } = &self.emission;
        let written: Vec<(u32, Expr)> =
            shape.written.iter().map(|group| group.position).zip(values.clone()).collect();
        let pieces = shape.untouched.iter().zip(&self.untouched);
        let untouched: Vec<(u32, Expr)> =
            pieces.map(|(piece, &var)| (piece.offset, out.graph.read(var))).collect();

        for (condition, parts) in [(self.happens(), written), (self.moves.clone(), untouched)] {
            if !parts.is_empty() {
                out.when(condition, |out| out.push(self.store(parts)));
            }
        }
    }

    /// `parts` are values, each with its byte offset in the segment.
    fn store(&self, parts: Vec<(u32, Expr)>) -> Inst {
        let Emission { shape, position, length, .. } = &self.emission;
        let (positions, values): (Vec<u32>, Vec<Expr>) = parts.into_iter().unzip();

        match length {
            Some(length) => {
                Inst::new(Effect::StoreBytes, [vec![position.clone(), length.clone()], values].concat(), [])
            }
            None => Inst::new(
                Effect::Store { bytes: shape.bytes, positions },
                [vec![position.clone()], values].concat(),
                [],
            ),
        }
    }
}
