//! `packet_in` and `packet_out`.
//!
//! A header is extracted and emitted as *segments*: runs of fields that are whole bytes.
//!
//! ```text
//! header h_t { bit<8> a; bit<8> b; varbit<32> v; }      segments: (a, b) and (v)
//!
//! pkt.emit(h)        if h.$valid$ { emit (a, b);  emit (v) }
//! ```

use std::rc::Rc;

use p4k_ir::{BinaryOp, Expr, Op, Segment, SegmentId, VarId};

use super::Operands;
use crate::hir::{self, ExprKind};
use crate::lower::Lowerer;
use crate::lower::leaves::{Role, leaves};
use crate::lower::places::Choice;
use crate::lower::value::{Slot, Value};
use crate::problem::{Result, bail, ensure, unsupported};
use crate::scalar::{equals_number, fold, less, not, resize};
use crate::source::Span;
use crate::types::{Type, WireSize};

impl Lowerer<'_> {
    pub(super) fn packet_in(&mut self, method: &str, args: &Operands) -> Result<Option<Value>> {
        let span = args.span;
        match method {
            "extract" => {
                let place = args.place(0)?;
                ensure!(place.ty.is_header(), span, "only a header can be extracted, not `{}`", place.ty);
                let size = if args.count() > 1 { Some(self.whole_bytes(args.bits(1)?, span)?) } else { None };
                for choice in &place.choices {
                    self.when(choice.guard.clone(), |lowerer| lowerer.extract(choice, size.clone(), span))?;
                }
            }
            "advance" => {
                let bytes = self.whole_bytes(args.bits(0)?, span)?;
                self.read_packet(span, |too_short| Op::Advance { bytes, too_short })?;
            }
            "lookahead" => return self.lookahead(&args.returns, span).map(Some),
            "length" => return Ok(Some(args.result(self.code.op_result("length", 32, Op::FrameLength)))),
            _ => return Ok(None),
        }
        Ok(Some(Value::VOID))
    }

    /// Converts a size in bits to bytes. The parser fails with `ParserInvalidArgument` if there is a
    /// remainder.
    fn whole_bytes(&mut self, bits: Expr, span: Span) -> Result<Expr> {
        let bits = self.code.snapshot(resize(bits, 32));
        self.verify_that(equals_number(&resize(bits.clone(), 3), 0u8), "ParserInvalidArgument", span)?;
        Ok(fold(bits.slice(3, 32)))
    }

    fn extract(&mut self, choice: &Choice, varbit_bytes: Option<Expr>, span: Span) -> Result<()> {
        let header = &choice.slot;
        let segments = self.segments(header, span)?;

        let length = segments.iter().find_map(|&segment| self.code.program.segment(segment).length);
        match (length, varbit_bytes, header.ty.wire_size()) {
            (Some(length), Some(bytes), Some(WireSize { min_bits, max_bits })) => {
                let total = fold(bytes.clone().binary(BinaryOp::Add, Expr::constant(32, min_bits / 8)));
                self.read_packet(span, |too_short| Op::Require { bytes: total, too_short })?;

                let is_too_long = less(Expr::constant(32, (max_bits - min_bits) / 8), bytes.clone(), false);
                self.verify_that(not(is_too_long), "HeaderTooShort", span)?;
                self.code.assign(length, bytes);
            }
            (None, None, _) => {}
            _ => bail!(span, "`extract` takes a size if, and only if, the header has a `varbit` field"),
        }

        for &segment in segments.iter() {
            self.read_packet(span, |too_short| Op::Extract { segment, advance: true, too_short })?;
        }

        self.code.set(header.first, 1);
        self.code.marks.note_made_valid(header.first, span);
        self.code.invalidate_union_siblings(choice);
        if let Some(index) = choice.next_index {
            let next = fold(self.code.read(index).binary(BinaryOp::Add, Expr::constant(32, 1u8)));
            self.code.assign(index, next);
        }
        Ok(())
    }

    fn lookahead(&mut self, ty: &Type, span: Span) -> Result<Value> {
        let slot = self.allocate(ty, "lookahead", span)?;
        let mut fields = Vec::new();
        let mut bits = 0u32;

        for (var, leaf) in slot.vars().zip(leaves(ty, "")) {
            match leaf.role {
                Role::Scalar(_) => {
                    fields.push(var);
                    bits += leaf.width;
                }
                Role::Validity => self.code.set(var, 1),
                Role::NextIndex(size) => self.code.set(var, size),
                _ => bail!(span, "`lookahead` needs a type of fixed width, not `{ty}`"),
            }
        }

        // A segment is whole bytes, so pad it.
        if !bits.is_multiple_of(8) {
            fields.push(self.code.var("lookahead.$rest$", 8 - bits % 8));
        }
        if !fields.is_empty() {
            let segment =
                self.code.program.add_segment(Segment { name: "lookahead".to_owned(), fields, length: None });
            self.read_packet(span, |too_short| Op::Extract { segment, advance: false, too_short })?;
        }

        Ok(Value::Data(self.code.load(&slot)))
    }

    pub(super) fn emit(&mut self, expr: &hir::Expr) -> Result<()> {
        // The items of a list are emitted one by one, so that they need not be copied first.
        if let ExprKind::Aggregate(items) = &expr.kind
            && !expr.ty.is_header()
            && !expr.has_effects
        {
            let mut items: Vec<_> = items.iter().collect();
            items.sort_by_key(|(position, _)| *position);
            return items.into_iter().try_for_each(|(_, item)| self.emit(item));
        }

        for choice in self.place(expr)?.choices {
            self.when(choice.guard, |lowerer| lowerer.emit_slot(&choice.slot, expr.span))?;
        }
        Ok(())
    }

    fn emit_slot(&mut self, slot: &Slot, span: Span) -> Result<()> {
        if !slot.ty.is_header() {
            let is_whole = matches!(slot.ty, Type::Record(_) | Type::Stack(..) | Type::Tuple(_));
            ensure!(is_whole, span, "only headers can be emitted, not `{}`", slot.ty);
            return slot.components().try_for_each(|part| self.emit_slot(&part, span));
        }

        self.when(self.code.read(slot.first), |lowerer| {
            for &segment in lowerer.segments(slot, span)?.iter() {
                lowerer.code.op(Op::Emit(segment));
            }
            Ok(())
        })
    }

    /// A header's segments: the fields before its `varbit`, the `varbit`, and the fields after it.
    fn segments(&mut self, header: &Slot, span: Span) -> Result<Rc<[SegmentId]>> {
        if let Some(segments) = self.segments.get(&header.first) {
            return Ok(segments.clone());
        }

        let name = self.code.program.var(header.first).name.trim_end_matches(".$valid$").to_owned();
        let members: Vec<_> = header
            .vars()
            .zip(leaves(&header.ty, ""))
            .filter(|(_, leaf)| matches!(leaf.role, Role::Scalar(_) | Role::VarbitData))
            .collect();

        let mut segments = Vec::new();
        for run in members.chunk_by(|(_, a), (_, b)| a.role != Role::VarbitData && b.role != Role::VarbitData)
        {
            if !run.iter().map(|(_, leaf)| leaf.width).sum::<u32>().is_multiple_of(8) {
                unsupported!(
                    span,
                    "`{}` is not whole bytes, so it cannot be extracted or emitted",
                    header.ty
                );
            }

            // A `varbit`'s length is the leaf after its data.
            let (first_var, first_leaf) = &run[0];
            let length = (first_leaf.role == Role::VarbitData).then(|| VarId(first_var.0 + 1));
            let fields = run.iter().map(|(var, _)| *var).collect();
            segments.push(self.code.program.add_segment(Segment { name: name.clone(), fields, length }));
        }

        Ok(self.segments.entry(header.first).or_insert(segments.into()).clone())
    }
}
