//! `for` loops, which are unrolled because the IR has only forward jumps.
//!
//! ```text
//! for (bit<8> i = 0; i < 2 && i < n; i = i + 1) { body }
//!
//! i = 0;  if !(0 < n) goto end;  body
//! i = 1;  if !(1 < n) goto end;  body
//! i = 2
//! end:
//! ```
//!
//! Unrolling stops when constant propagation shows that no further iteration can be reached.

use p4k_ir::{Expr, Label};

use super::Lowerer;
use super::value::{Binding, Value};
use crate::hir::{self, Collection, Jump, Stmt};
use crate::limits;
use crate::problem::{Result, unsupported};
use crate::scalar::{equal, fold, less, not, or};
use crate::source::Span;
use crate::types::{DeclId, Type};

impl Lowerer<'_> {
    pub(super) fn for_loop(&mut self, condition: &hir::Expr, update: &[Stmt], body: &[Stmt]) -> Result<()> {
        let mut dynamic_count = 0;
        self.unroll(condition.span, |lowerer, end| {
            let holds = lowerer.bits(condition)?;
            let is_static = holds.as_const().is_some();
            lowerer.code.goto_if(not(holds), end);

            if !is_static {
                dynamic_count += 1;
                lowerer.bound_loop(dynamic_count, condition.span)?;
            }

            lowerer.with_jump_target(Jump::Continue, |lowerer, _| lowerer.statements(body))?;
            lowerer.statements(update)
        })
    }

    /// Lowers one iteration after another, until the next cannot be reached. Each is given the exit's label.
    fn unroll(
        &mut self,
        span: Span,
        mut iteration: impl FnMut(&mut Self, Label) -> Result<()>,
    ) -> Result<()> {
        self.with_jump_target(Jump::Break, |lowerer, end| {
            for _ in 0..=limits::LOOP_ITERATIONS {
                let first_local = lowerer.code.next_var();
                lowerer.step(span, |lowerer| iteration(lowerer, end))?;

                let Some(facts) = &mut lowerer.code.facts else { return Ok(()) };
                facts.forget_from(first_local);
            }
            unsupported!(span, "this loop does not end within {} iterations", limits::LOOP_ITERATIONS)
        })
    }

    /// Counts an iteration that runs only for some frames. `dynamic_count` is how many this loop has had.
    fn bound_loop(&mut self, dynamic_count: usize, span: Span) -> Result<()> {
        let bound = limits::DYNAMIC_ITERATIONS;
        let total_bound = limits::DYNAMIC_ITERATIONS_IN_ALL;
        self.code.dynamic_iterations += 1;
        if self.code.dynamic_iterations > total_bound {
            unsupported!(
                span,
                "loops whose end depends on the frame unroll to more than {total_bound} iterations; bound them \
                 with a constant, as in `i < 8 && i < count`"
            )
        }

        if dynamic_count > bound && self.code.is_reachable() {
            self.problems
                .warn(span, format!("a frame that takes this loop past {bound} iterations is dropped"));
            self.abort();
        }
        Ok(())
    }

    pub(super) fn for_each(
        &mut self,
        variable: DeclId,
        ty: &Type,
        collection: &Collection,
        body: &[Stmt],
    ) -> Result<()> {
        let span = match collection {
            Collection::Range(low, _) => low.span,
            Collection::Elements(elements) => elements.span,
        };

        let ty = self.ty(ty, span)?;
        let slot = self.allocate(&ty, "each", span)?;
        self.frame.bindings.insert(variable, Binding::Slot(slot.clone()));

        let run = |lowerer: &mut Self, value: Value| {
            lowerer.code.store(&slot, value.into_leaves(span)?);
            lowerer.with_jump_target(Jump::Continue, |lowerer, _| lowerer.statements(body))
        };

        match collection {
            Collection::Range(low, high) => self.for_range(low, high, ty.is_signed(), span, run),
            Collection::Elements(elements) => {
                let whole = self.ty(&elements.ty, span)?;
                let mut items = match self.value(elements).map(|value| self.snapshot(value))? {
                    Value::Data(leaves) => {
                        whole.components().map(|(_, range)| Value::Data(leaves[range].to_vec())).collect()
                    }
                    Value::Items(items) => items,
                    _ => Vec::new(),
                }
                .into_iter();

                self.unroll(span, |lowerer, end| match items.next() {
                    Some(item) => run(lowerer, item),
                    None => {
                        lowerer.code.goto(end);
                        Ok(())
                    }
                })
            }
        }
    }

    /// Unrolls a loop over `low .. high`, which includes both ends. `run` lowers the body for one value.
    fn for_range(
        &mut self,
        low: &hir::Expr,
        high: &hir::Expr,
        signed: bool,
        span: Span,
        run: impl Fn(&mut Self, Value) -> Result<()>,
    ) -> Result<()> {
        let low = self.bits(low).map(|low| self.code.snapshot(low))?;
        let high = self.bits(high).map(|high| self.code.snapshot(high))?;

        let mut offsets = 0u32..;
        self.unroll(span, |lowerer, end| {
            let offset = offsets.next().unwrap_or_default();
            let value = fold(low.clone().binary(p4k_ir::BinaryOp::Add, Expr::constant(low.width, offset)));
            lowerer.code.goto_if(less(high.clone(), value.clone(), signed), end);
            if value.as_const().is_none() || high.as_const().is_none() {
                lowerer.bound_loop(offset as usize + 1, span)?;
            }

            run(lowerer, Value::bits(value.clone()))?;

            // Stop before the value wraps around.
            let has_run_through = u64::from(offset) + 1 == 1u64.unbounded_shl(low.width);
            lowerer.code.goto_if(or(equal(value, high.clone()), Expr::boolean(has_run_through)), end);
            Ok(())
        })
    }
}
