//! `packet_in` and `packet_out`.

use std::rc::Rc;

use p4k_ir::{BinaryOp, Expr, Op, Segment, SegmentId, VarId};

use super::super::Lowerer;
use super::super::leaves::{Role, leaves};
use super::super::places::Choice;
use super::super::value::{Slot, Value};
use super::Operands;
use crate::hir::{self, ExprKind};
use crate::problem::{Result, bail, ensure, unsupported};
use crate::scalar::{equals_number, fold, less, not, resize};
use crate::source::Span;
use crate::types::Type;

impl Lowerer<'_> {
    pub(super) fn packet_in(&mut self, method: &str, args: &Operands) -> Result<Option<Value>> {
        let span = args.span;
        match method {
            "extract" => {
                let place = args.place(0)?;
                ensure!(place.ty.is_header(), span, "only a header can be extracted, not `{}`", place.ty);
                let size = (args.count() > 1)
                    .then(|| args.bits(1).and_then(|bits| self.whole_bytes(bits, span)))
                    .transpose()?;
                for choice in &place.choices {
                    self.when(choice.guard.clone(), |lowerer| lowerer.extract(choice, size.clone(), span))?;
                }
            }
            "advance" => {
                let bytes = self.whole_bytes(args.bits(0)?, span)?;
                self.consume(span, |too_short| Op::Advance { bytes, too_short })?;
            }
            "lookahead" => return self.lookahead(&args.returns, span).map(Some),
            "length" => return Ok(Some(args.result(self.code.produce("length", 32, Op::FrameLength)))),
            _ => return Ok(None),
        }
        Ok(Some(Value::VOID))
    }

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
            (Some(length), Some(bytes), Some((least, greatest))) => {
                let total = fold(bytes.clone().binary(BinaryOp::Add, Expr::constant(32, least / 8)));
                self.consume(span, |too_short| Op::Require { bytes: total, too_short })?;
                let is_too_long = less(Expr::constant(32, (greatest - least) / 8), bytes.clone(), false);
                self.verify_that(not(is_too_long), "HeaderTooShort", span)?;
                self.code.assign(length, bytes);
            }
            (None, None, _) => {}
            _ => bail!(span, "`extract` takes a size if, and only if, the header has a `varbit` field"),
        }
        for &segment in segments.iter() {
            self.consume(span, |too_short| Op::Extract { segment, advance: true, too_short })?;
        }
        self.code.set(header.first, 1);
        self.code.invalidate_rivals(choice);
        if let Some(index) = choice.next_index {
            self.code
                .assign(index, fold(self.code.read(index).binary(BinaryOp::Add, Expr::constant(32, 1u8))));
        }
        Ok(())
    }

    fn lookahead(&mut self, ty: &Type, span: Span) -> Result<Value> {
        let slot = self.allocate(ty, "lookahead", span)?;
        let (mut fields, mut bits) = (Vec::new(), 0u32);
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
        if !bits.is_multiple_of(8) {
            fields.push(self.code.var("lookahead.$rest$", 8 - bits % 8));
        }
        if !fields.is_empty() {
            let segment =
                self.code.program.add_segment(Segment { name: "lookahead".to_owned(), fields, length: None });
            self.consume(span, |too_short| Op::Extract { segment, advance: false, too_short })?;
        }
        Ok(Value::Data(self.code.load(&slot)))
    }

    pub(super) fn emit(&mut self, expr: &hir::Expr) -> Result<()> {
        if let (ExprKind::Aggregate(items), false, false) =
            (&expr.kind, expr.ty.is_header(), expr.has_effects)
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
            lowerer.segments(slot, span)?.iter().for_each(|&segment| lowerer.code.op(Op::Emit(segment)));
            Ok(())
        })
    }

    /// The fields before a header's `varbit`, the `varbit`, and the fields after it.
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
            let length = (run[0].1.role == Role::VarbitData).then(|| VarId(run[0].0.0 + 1));
            let fields = run.iter().map(|(var, _)| *var).collect();
            segments.push(self.code.program.add_segment(Segment { name: name.clone(), fields, length }));
        }
        Ok(self.segments.entry(header.first).or_insert(segments.into()).clone())
    }
}
