//! Expressions. Each gets its type from its parts; `conversions` then fits it to its context.

use super::{Checker, Symbol, ensure_unique};
use crate::hir::{Expr, ExprKind};
use crate::limits;
use crate::problem::{Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{self, ExprKind as Written, Ident, Path};
use crate::types::Type;

impl Checker<'_> {
    /// Checks an expression, and converts it to `ty`.
    pub(super) fn expr_as(&mut self, written: &ast::Expr, ty: &Type) -> Result<Expr> {
        let value = self.expr(written)?;
        self.coerce(value, ty)
    }

    /// Checks an expression that must be an `int`, a `bit<W>` or an `int<W>`.
    pub(super) fn numeric(&mut self, written: &ast::Expr) -> Result<Expr> {
        let value = super::conversions::as_number(self.expr(written)?);
        ensure!(value.ty.is_numeric(), value.span, "expected a number, found `{}`", value.ty);
        Ok(value)
    }

    pub(super) fn expr(&mut self, written: &ast::Expr) -> Result<Expr> {
        let value = self.call_or_value(written)?;
        ensure!(value.ty != Type::Void, written.span, "this call has no value");
        Ok(value)
    }

    /// Like `expr`, but allows a call that returns `void`.
    pub(super) fn call_or_value(&mut self, written: &ast::Expr) -> Result<Expr> {
        let span = written.span;
        match &written.kind {
            Written::Number { value, width, .. } => {
                let number = Expr::constant(Type::Int, span, value.clone());
                let Some((width, signed)) = *width else { return Ok(number) };
                ensure!(width > 0 || !signed, span, "a signed type cannot have a width of zero");
                self.coerce(number, &Type::Bits { width, signed })
            }
            Written::Bool(value) => Ok(Expr::constant(Type::Bool, span, u8::from(*value))),
            Written::String(text) => Ok(Expr::new(Type::String, span, ExprKind::Text(text.clone()))),
            Written::Path(path) => self.path(path, span),
            Written::This => match &self.context.this {
                Some(this) => Ok(Expr { span, ..this.clone() }),
                None => bail!(span, "`this` is only allowed in the implementation of an abstract method"),
            },
            Written::Type(_) => bail!(span, "expected a value, found a type"),
            Written::Member(base, name) => self.member(base, name, span),
            Written::Index(base, index) => self.index(base, index, span),
            Written::Slice(parts) => self.slice(parts, span),
            Written::SliceFrom(parts) => self.slice_from(parts, span),
            Written::List(items) => self.list(items, span),
            Written::Record(fields, has_dots) => self.fields(fields, *has_dots, span),
            Written::InvalidHeader => Ok(Expr::new(Type::InvalidHeader, span, ExprKind::Zero)),
            Written::Dots => Ok(Expr::new(Type::Default, span, ExprKind::Zero)),
            Written::DontCare => bail!(span, "`_` is only allowed in a set, or as an `out` argument"),
            Written::Mask(_) | Written::Range(_) => bail!(span, "expected a value, found a set"),
            Written::Unary(op, operand) => super::operators::unary(*op, self.expr(operand)?, span),
            Written::Binary(op, operands) => {
                let left = self.expr(&operands[0])?;
                let right = self.expr(&operands[1])?;
                self.binary(*op, left, right, span)
            }
            Written::Conditional(parts) => self.conditional(parts, span),
            Written::Cast(ty, operand) => {
                let ty = self.resolve(ty)?;
                let operand = self.expr(operand)?;
                self.cast(operand, &ty, span)
            }
            Written::Call(callee, type_args, args) => self.call(callee, type_args.as_deref(), args, span),
        }
    }

    fn path(&mut self, path: &Path, span: Span) -> Result<Expr> {
        let what = match self.lookup(path)? {
            Symbol::Value(value) => {
                if let ExprKind::Name { id, .. } = value.kind {
                    self.referenced_vars.insert(id);
                }
                return Ok(Expr { span, ..value });
            }
            Symbol::Action(_) => "an action",
            Symbol::Functions(_) => "a function",
            Symbol::ValueSet(..) => "a value set",
            _ => "a type",
        };
        bail!(span, "`{}` is {what}, not a value", path.ident.name)
    }

    fn list(&mut self, written: &[ast::Expr], span: Span) -> Result<Expr> {
        let items = written.iter().map(|item| self.expr(item)).collect::<Result<Vec<_>>>()?;
        if let Some(dots) = written.iter().rev().skip(1).find(|item| matches!(item.kind, Written::Dots)) {
            bail!(dots.span, "`...` must come last");
        }

        let ty = Type::Tuple(items.iter().map(|item| item.ty.clone()).collect()).within_limits(span)?;
        // A `list`'s type does not include its length, so the limit on types does not bound this value.
        let mut budget = limits::TYPE_PARTS;
        ensure!(
            items.iter().all(|item| fits(item, &mut budget)),
            span,
            "this value has more than {} parts",
            limits::TYPE_PARTS
        );

        Ok(Expr::new(ty, span, ExprKind::Aggregate(items.into_iter().enumerate().collect())))
    }

    fn fields(&mut self, written: &[(Ident, ast::Expr)], has_dots: bool, span: Span) -> Result<Expr> {
        ensure_unique(written.iter().map(|(name, _)| name))?;
        let items = written.iter().map(|(_, item)| self.expr(item)).collect::<Result<Vec<_>>>()?;
        let fields = written.iter().zip(&items).map(|((name, _), item)| (name.name.clone(), item.ty.clone()));

        let ty = Type::Fields(fields.collect(), has_dots).within_limits(span)?;
        Ok(Expr::new(ty, span, ExprKind::Aggregate(items.into_iter().enumerate().collect())))
    }
}

/// Whether a compile-time known value has fewer parts than `budget`, which is reduced by their number.
fn fits(value: &Expr, budget: &mut usize) -> bool {
    *budget = budget.saturating_sub(1);
    *budget > 0 && (!value.is_known || value.kind.operands().into_iter().all(|operand| fits(operand, budget)))
}
