//! `for` loops, which are unrolled.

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
        let mut uncertain = 0;
        self.unroll(condition.span, |lowerer, end| {
            let holds = lowerer.bits(condition)?;
            let is_certain = holds.as_const().is_some();
            lowerer.code.goto_if(not(holds), end);
            if !is_certain {
                uncertain += 1;
                lowerer.bound_loop(uncertain, condition.span)?;
            }
            lowerer.landing(Jump::Continue, |lowerer, _| lowerer.statements(body))?;
            lowerer.statements(update)
        })
    }

    /// Lowers one iteration after another, until no way leads to a further one.
    fn unroll(
        &mut self,
        span: Span,
        mut iteration: impl FnMut(&mut Self, Label) -> Result<()>,
    ) -> Result<()> {
        self.landing(Jump::Break, |lowerer, end| {
            for _ in 0..=limits::LOOP_ITERATIONS {
                let first_local = lowerer.code.next_var();
                lowerer.step(span, |lowerer| iteration(lowerer, end))?;
                let Some(facts) = &mut lowerer.code.facts else { return Ok(()) };
                facts.forget_from(first_local);
            }
            unsupported!(span, "this loop does not end within {} iterations", limits::LOOP_ITERATIONS)
        })
    }

    /// `uncertain` is how often it has depended on the frame whether the loop goes on.
    fn bound_loop(&mut self, uncertain: usize, span: Span) -> Result<()> {
        let (bound, in_all) = (limits::UNCERTAIN_ITERATIONS, limits::UNCERTAIN_ITERATIONS_IN_ALL);
        self.code.uncertain_iterations += 1;
        if self.code.uncertain_iterations > in_all {
            unsupported!(
                span,
                "loops whose end depends on the frame unroll to more than {in_all} iterations; bound them \
                 with a constant, as in `i < 8 && i < count`"
            )
        }
        if uncertain > bound && self.code.is_reachable() {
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
        let (Collection::Range(hir::Expr { span, .. }, _) | Collection::Elements(hir::Expr { span, .. })) =
            *collection;
        let ty = self.ty(ty, span)?;
        let slot = self.allocate(&ty, "each", span)?;
        self.frame.bindings.insert(variable, Binding::Slot(slot.clone()));
        let run = |lowerer: &mut Self, value: Value| {
            lowerer.code.store(&slot, value.into_leaves(span)?);
            lowerer.landing(Jump::Continue, |lowerer, _| lowerer.statements(body))
        };
        match collection {
            Collection::Range(low, high) => {
                let low = self.bits(low).map(|low| self.code.snapshot(low))?;
                let high = self.bits(high).map(|high| self.code.snapshot(high))?;
                let mut offsets = 0u32..;
                self.unroll(span, |lowerer, end| {
                    let offset = offsets.next().unwrap_or_default();
                    let value =
                        fold(low.clone().binary(p4k_ir::BinaryOp::Add, Expr::constant(low.width, offset)));
                    lowerer.code.goto_if(less(high.clone(), value.clone(), ty.is_signed()), end);
                    if value.as_const().is_none() || high.as_const().is_none() {
                        lowerer.bound_loop(offset as usize + 1, span)?;
                    }
                    run(lowerer, Value::bits(value.clone()))?;
                    let has_run_through = u64::from(offset) + 1 == 1u64.unbounded_shl(low.width);
                    lowerer.code.goto_if(or(equal(value, high.clone()), Expr::boolean(has_run_through)), end);
                    Ok(())
                })
            }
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
}
