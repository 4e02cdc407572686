//! Passes a bridged header as data.
//!
//! PSA programs often put a header of their own in front of the frame in ingress, only to take it off again
//! in egress. That header stays in a variable, and goes into the frame only if something else would see it.
//! This saves two resizes for each frame.
//!
//! ```text
//! ingress:  emit(bridged)        =>   value = bridged's fields; emitted = 1
//!           deparse                   deparse; pending = emitted
//! egress:   extract(bridged)          if pending { bridged's fields = value; pending = 0 }
//!                                     else { extract(bridged) }
//! ```

use std::collections::BTreeSet;

use p4k_ir::{BinaryOp, Comparison, Copies, Expr, Op, Program, SegmentId, Stmt, VarId, Verdict};

use super::Flattener;
use crate::graph::{Effect, Exit, Graph, Inst, MIN_FRAME_BYTES, Stage};

#[derive(Clone)]
pub struct Bridge {
    /// What ingress emits first.
    segment: SegmentId,
    /// The segments that egress may extract it into.
    receivers: BTreeSet<SegmentId>,
    bytes: u32,
    /// Whether ingress has emitted the header.
    emitted: VarId,
    /// The header's bits.
    value: VarId,
    /// Whether the P4 program takes the header to be at the cursor, although it is only in `value`.
    pending: VarId,
    /// How many bytes shorter the real frame is than the frame that the P4 program sees.
    omitted_bytes: VarId,
}

fn segments(stage: &[Stmt], select: impl Fn(&Op) -> Option<SegmentId>) -> Vec<SegmentId> {
    let mut found = Vec::new();
    Stmt::walk(stage, &mut |stmt| {
        if let Stmt::Op(op) = stmt {
            found.extend(select(op));
        }
    });
    found
}

fn emitted(op: &Op) -> Option<SegmentId> {
    if let Op::Emit(segment) = op { Some(*segment) } else { None }
}

fn extracted(op: &Op) -> Option<SegmentId> {
    if let Op::Extract { segment, .. } = op { Some(*segment) } else { None }
}

/// Whether the frame, or a copy of it, leaves the stage at this statement.
fn hands_frame_on(stmt: &Stmt) -> bool {
    !matches!(stmt, Stmt::Verdict(Verdict::Drop(_) | Verdict::Consume))
        && matches!(stmt, Stmt::Verdict(_) | Stmt::Op(Op::Replicate { .. }))
}

/// Whether a stage's deparser runs before its frame, or a copy, goes anywhere.
fn always_deparses(stage: &[Stmt]) -> bool {
    let Some(deparse) = stage.iter().position(|stmt| matches!(stmt, Stmt::Op(Op::Deparse))) else {
        return false;
    };

    let mut jumps = BTreeSet::new();
    let mut escapes = false;
    Stmt::walk(&stage[..deparse], &mut |stmt| {
        jumps.extend(stmt.target());
        if let Stmt::Label(label) = stmt {
            jumps.remove(label);
        }
        escapes |= hands_frame_on(stmt);
    });

    jumps.is_empty() && !escapes
}

impl Bridge {
    /// Finds a header that ingress makes up and emits first, and that egress extracts but never emits.
    pub fn find(program: &Program, graph: &mut Graph) -> Option<Self> {
        let emits = segments(&program.ingress, emitted);
        let (&segment, later) = emits.split_first()?;
        let bytes = program.segment_bytes(segment);
        let is_fixed = |id: SegmentId| program.segment(id).length.is_none();

        let emitted_by_egress = segments(&program.egress, emitted);
        let mut receivers: BTreeSet<SegmentId> = segments(&program.egress, extracted).into_iter().collect();
        receivers.retain(|&id| {
            is_fixed(id) && program.segment_bytes(id) == bytes && !emitted_by_egress.contains(&id)
        });

        let is_made_up =
            !segments(&program.ingress, extracted).contains(&segment) && !later.contains(&segment);
        let is_bridged =
            is_made_up && is_fixed(segment) && !receivers.is_empty() && always_deparses(&program.egress);

        is_bridged.then(|| Self {
            segment,
            receivers,
            bytes,
            emitted: graph.add_var(1),
            value: graph.add_var(8 * bytes),
            pending: graph.add_var(1),
            omitted_bytes: graph.add_var(32),
        })
    }

    pub fn carried(&self) -> [VarId; 3] {
        [self.value, self.pending, self.omitted_bytes]
    }
}

impl Flattener<'_> {
    pub(super) fn omitted_bytes(&self) -> Expr {
        self.bridge.as_ref().map_or(Expr::zero(32), |bridge| self.out.graph.read(bridge.omitted_bytes))
    }

    /// Sets `length` to the frame's length as the P4 program sees it, with any bridged header.
    pub(super) fn read_frame_length(&mut self, length: VarId) {
        self.out.push(Inst::new(Effect::FrameLength, Vec::new(), [length]));
        self.out.assign(length, self.out.graph.read(length).binary(BinaryOp::Add, self.omitted_bytes()));
    }

    /// Adds the code that the bridged header needs at a statement. Returns whether that replaces the
    /// statement.
    pub(super) fn bridge(&mut self, stmt: &Stmt, args: &[Expr]) -> bool {
        let Some(bridge) = self.bridge.clone() else { return false };

        match (self.stage, stmt) {
            (Stage::Ingress, Stmt::Op(Op::Emit(segment))) if *segment == bridge.segment => {
                let fields =
                    self.program.segment(*segment).fields.iter().map(|&field| self.program.read(field));
                self.out.assign(bridge.value, Expr::concat(fields.collect()));
                self.out.assign(bridge.emitted, Expr::boolean(true));
                return true;
            }
            (Stage::Ingress, Stmt::Op(Op::Deparse)) => {
                self.deparse_without(&bridge);
                return true;
            }
            (Stage::Egress, Stmt::Op(op @ Op::Extract { segment, advance: true, .. }))
                if bridge.receivers.contains(segment) =>
            {
                self.extract_bridged(&bridge, *segment, |this| this.op(stmt, op, Vec::new()));
                return true;
            }
            (_, Stmt::Op(Op::Replicate { copies: Copies::Multicast { .. } | Copies::Flood { .. }, .. }))
            | (_, Stmt::Verdict(Verdict::Egress { .. })) => {}
            (_, Stmt::Op(Op::Truncate(_))) => {
                self.materialise(&bridge, !args[0].clone().equals(Expr::zero(32)))
            }
            (_, Stmt::Op(Op::Deparse)) => {
                self.materialise(&bridge, Expr::boolean(true));
                self.out.assign(bridge.omitted_bytes, Expr::zero(32));
            }
            (
                _,
                Stmt::Op(Op::Extract { .. } | Op::Require { .. } | Op::Advance { .. } | Op::PayloadSum(_)),
            ) => {
                self.materialise(&bridge, Expr::boolean(true));
            }
            _ if hands_frame_on(stmt) => self.materialise(&bridge, Expr::boolean(true)),
            _ => {}
        }

        false
    }

    fn deparse_without(&mut self, bridge: &Bridge) {
        let length = self.out.graph.add_var(32);

        self.out.push(Inst::new(Effect::Deparse, Vec::new(), [length]));

        let emitted = self.out.graph.read(bridge.emitted);
        let length = self.out.graph.read(length);
        let bytes = Expr::constant(32, bridge.bytes);

        self.out.assign(bridge.pending, emitted.clone());
        self.out.assign(bridge.omitted_bytes, emitted.clone().select(bytes.clone(), Expr::zero(32)));

        // Without the header the frame may have needed padding that it would not have had with it.
        let was_padded = length.clone().compare(Comparison::Less, Expr::constant(32, MIN_FRAME_BYTES));
        self.materialise(bridge, was_padded.clone());
        let cut = vec![length.binary(BinaryOp::Add, bytes)];
        self.out.when(was_padded.binary(BinaryOp::And, emitted), |out| out.effect(Effect::Truncate, cut));
    }

    /// Fills `segment` from the pending header, or runs `extract` if no header is pending.
    fn extract_bridged(&mut self, bridge: &Bridge, segment: SegmentId, extract: impl FnOnce(&mut Self)) {
        let [held, in_frame, after] = [(); 3].map(|()| self.out.graph.add_block());
        self.out.finish(Exit::Branch(self.out.graph.read(bridge.pending), held, in_frame), held);

        let mut low = 8 * bridge.bytes;
        for &field in &self.program.segment(segment).fields {
            let width = self.program.var(field).width;
            low -= width;
            self.out.assign(field, self.out.graph.read(bridge.value).slice(low, width));
        }
        self.out.assign(bridge.pending, Expr::boolean(false));
        self.out.finish(Exit::Jump(after), in_frame);

        extract(self);
        self.out.finish(Exit::Jump(after), after);
    }

    /// Writes a pending header into the frame, if `condition` holds. While one is pending, the cursor is at
    /// 0.
    fn materialise(&mut self, bridge: &Bridge, condition: Expr) {
        let pending = self.out.graph.read(bridge.pending);
        let value = self.out.graph.read(bridge.value);

        self.out.when(pending.binary(BinaryOp::And, condition), |out| {
            out.effect(Effect::Resize, vec![Expr::constant(32, bridge.bytes)]);
            out.effect(
                Effect::Store { bytes: bridge.bytes, positions: vec![0] },
                vec![Expr::zero(32), value],
            );
            out.effect(Effect::AfterEdit, vec![Expr::boolean(true)]);
            out.assign(bridge.pending, Expr::boolean(false));
            out.assign(bridge.omitted_bytes, Expr::zero(32));
        });
    }
}
