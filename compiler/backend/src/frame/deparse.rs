//! Edits the frame in place: read what moves, resize once, write what moved or changed.

use p4k_ir::{BinaryOp, Expr, SegmentId, VarId};

use super::layout::{Place, Seen};
use super::shape::Shape;
use super::{Lowering, add, number};
use crate::graph::{Builder, Effect, Inst, MIN_FRAME_BYTES};

/// A segment as it was when it was emitted.
#[derive(Clone)]
pub struct Emission {
    shape: Shape,
    happened: Expr,
    /// It happened, and the segment had been written.
    dirty: Expr,
    is_new: Expr,
    origin: Expr,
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
    lifted: Vec<VarId>,
}

fn and(a: Expr, b: Expr) -> Expr {
    a.binary(BinaryOp::And, b)
}

fn or(a: Expr, b: Expr) -> Expr {
    a.binary(BinaryOp::Or, b)
}

impl Lowering<'_> {
    pub(super) fn emit(&mut self, id: SegmentId, place: Place) {
        let facts = self.layout.emit(place);
        if facts.position == Seen::Never {
            return;
        }
        let tracking = &self.segments[&id];
        let (shape, origin, dirty) = (tracking.shape.clone(), tracking.origin, self.read(tracking.dirty));
        let origin = self.as_emitted(origin, &self.program.segment(id).fields, place);
        let emission = Emission {
            happened: self.out.hold(Expr::boolean(true)),
            dirty: self.out.hold(dirty),
            is_new: match facts.is_new {
                Seen::Always(is_new) => Expr::boolean(is_new),
                _ => origin.clone().equals(number(0)),
            },
            origin: match facts.origin {
                Seen::Always(origin) => number(origin),
                _ => origin.binary(BinaryOp::Sub, number(1)),
            },
            position: match facts.position {
                Seen::Always(position) => number(position),
                _ => self.out.hold(self.read(self.output)),
            },
            moves: facts.moves,
            values: (shape.written.iter())
                .map(|group| {
                    Expr::concat(
                        group.fields.iter().map(|&field| self.as_emitted(field, &[field], place)).collect(),
                    )
                })
                .collect(),
            length: self.program.segment(id).length.map(|length| self.as_emitted(length, &[length], place)),
            shape,
        };
        self.out.assign(self.output, add(emission.position.clone(), self.size(id)));
        self.emissions.insert(place, emission);
    }

    /// The value that `var` has at an emission, copied only if one of `causes` may be set before the deparser.
    fn as_emitted(&mut self, var: VarId, causes: &[VarId], place: Place) -> Expr {
        let last = self.deparsers[&place].last().copied().unwrap_or(place);
        let mut settings = causes.iter().filter_map(|cause| self.definitions.get(cause)).flatten();
        if settings.any(|setting| (place..last).contains(setting)) {
            self.out.hold(self.read(var))
        } else {
            self.read(var)
        }
    }

    pub(super) fn deparse(&mut self, place: Place, length: Option<VarId>) {
        let growth = match self.layout.growth(place) {
            Seen::Always(growth) => number(growth as u32),
            _ => self.out.hold(self.read(self.output).binary(BinaryOp::Sub, self.read(self.cursor))),
        };
        if let Some(length) = length {
            self.out.push(Inst::new(Effect::FrameLength, Vec::new(), [length]));
            self.out.assign(length, add(self.read(length), growth.clone()));
        }
        let emissions = self.emissions.iter().filter(|(emit, _)| self.deparsers[emit].contains(&place));
        let edits: Vec<Edit> =
            emissions.map(|(_, emission)| Edit::plan(&mut self.out, emission.clone(), &growth)).collect();

        let resizes = !growth.clone().equals(number(0));
        let mut edited = resizes.clone();
        let mut edited_past_ethernet = resizes.clone();
        for edit in &edits {
            edited = self.out.hold(or(edited, edit.happens()));
            if !edit.is_within_ethernet() {
                edited_past_ethernet = self.out.hold(or(edited_past_ethernet, edit.happens()));
            }
        }

        edits.iter().for_each(|edit| edit.lift(&mut self.out));
        self.out.when(resizes, |out| out.effect(Effect::Resize, vec![growth]));
        edits.iter().for_each(|edit| edit.write(&mut self.out));
        self.out.when(edited, |out| out.effect(Effect::AfterEdit, vec![edited_past_ethernet]));

        for var in self.hidden_vars() {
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
        let lifted = match &emission.length {
            Some(_) if emission.values.is_empty() => vec![out.graph.add_var(8 * emission.shape.bytes)],
            Some(_) => Vec::new(),
            None => emission.shape.untouched.iter().map(|(_, bytes)| out.graph.add_var(8 * bytes)).collect(),
        };
        Self { moves: out.hold(and(emission.happened.clone(), moves)), emission, lifted }
    }

    fn happens(&self) -> Expr {
        or(self.moves.clone(), self.emission.dirty.clone())
    }

    fn is_within_ethernet(&self) -> bool {
        self.emission.position.as_u64() == Some(0) && self.emission.shape.bytes <= MIN_FRAME_BYTES
    }

    /// Reads the untouched bytes of a segment that moves, before anything overwrites them.
    fn lift(&self, out: &mut Builder) {
        let Emission { shape, origin, is_new, length, .. } = &self.emission;
        let load = match length {
            Some(length) => {
                Inst::new(Effect::LoadBytes, vec![origin.clone(), length.clone()], self.lifted.clone())
            }
            None => {
                let positions = shape.untouched.iter().map(|(position, _)| 8 * position).collect();
                Inst::new(
                    Effect::Load { bytes: shape.bytes, positions },
                    vec![origin.clone()],
                    self.lifted.clone(),
                )
            }
        };
        out.when(and(self.moves.clone(), !is_new.clone()), |out| out.push(load));
    }

    fn write(&self, out: &mut Builder) {
        let Emission { shape, values, .. } = &self.emission;
        let written: Vec<(u32, Expr)> =
            shape.written.iter().map(|group| group.position).zip(values.clone()).collect();
        let lifted: Vec<(u32, Expr)> = shape
            .untouched
            .iter()
            .zip(&self.lifted)
            .map(|((position, _), &var)| (*position, out.graph.read(var)))
            .collect();
        for (condition, parts) in [(self.happens(), written), (self.moves.clone(), lifted)] {
            if !parts.is_empty() {
                out.when(condition, |out| out.push(self.store(parts)));
            }
        }
    }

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
