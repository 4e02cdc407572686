//! Implicit conversions and casts.
//!
//! ```text
//! bit<8> x = 1;            the `int` becomes the constant 8w1
//! pair_t p = { 1, 2 };     the tuple becomes a `pair_t`, and each item takes its field's type
//! bit<16> y = x;           an error, which suggests the cast `(bit<16>)`
//! ```

use num_bigint::BigInt;

use super::Checker;
use super::constants::default_value;
use crate::hir::{Expr, ExprKind};
use crate::problem::{Problem, Result, bail, ensure};
use crate::scalar::Scalar;
use crate::source::Span;
use crate::syntax::ast::{Name, RecordKind};
use crate::types::Type;

impl Checker<'_> {
    /// Converts as an assignment does.
    pub(super) fn coerce(&mut self, value: Expr, to: &Type) -> Result<Expr> {
        let span = value.span;
        let value = self.infer_open_type_args(value, to);
        if self.is_same(&value.ty, to) {
            return Ok(value);
        }

        match (&value.ty, to, &value.kind) {
            (Type::Bits { .. }, Type::Int, ExprKind::Number(_)) => Ok(convert(value, to, span)),
            (
                Type::Int | Type::Tuple(_) | Type::Fields(..) | Type::InvalidHeader,
                _,
                ExprKind::Conditional(parts),
            ) => {
                let [condition, then, otherwise] = (**parts).clone();
                let parts = [condition, self.coerce(then, to)?, self.coerce(otherwise, to)?];
                Ok(Expr::new(to.clone(), span, ExprKind::Conditional(parts.into())))
            }
            (Type::Int, Type::Bits { width, signed }, _) => {
                // A number fits if its bits do: -1 is allowed in a `bit<8>`, and 255 in an `int<8>`.
                if let Some(number) = value.number().filter(|number| !fits(number, *width)) {
                    let kept = Scalar::constant(to, number).number(*signed).unwrap_or_default();
                    self.problems.warn(span, format!("{number} does not fit in `{to}`, and becomes {kept}"));
                }
                Ok(convert(value, to, span))
            }
            // The specification asks for a cast here, but p4c does not, and public programs rely on that.
            (Type::Int, Type::New(_), _) if matches!(to.representation(), Type::Bits { .. }) => {
                Ok(convert(self.coerce(value, to.representation())?, to, span))
            }
            (Type::Enum(declared), Type::Bits { .. }, _) if declared.underlying.as_ref() == Some(to) => {
                Ok(convert(value, to, span))
            }
            (Type::InvalidHeader, _, _)
                if matches!(to.record_kind(), Some(RecordKind::Header | RecordKind::Union)) =>
            {
                default_value(to, span)
            }
            (Type::Default, _, _) => default_value(to, span),
            (
                Type::Tuple(_),
                Type::Tuple(_) | Type::Record(_) | Type::Stack(..) | Type::List(_),
                ExprKind::Aggregate(items),
            ) if to.record_kind() != Some(RecordKind::Union) => self.coerce_list(items, to, span),
            (Type::Fields(names, has_dots), Type::Record(record), ExprKind::Aggregate(items))
                if record.kind != RecordKind::Union =>
            {
                self.coerce_fields(names, items, *has_dots, to, span)
            }
            _ => Err(self.mismatch(&value, to)),
        }
    }

    fn mismatch(&self, value: &Expr, to: &Type) -> Problem {
        let problem = Problem::error(value.span, format!("expected `{to}`, found `{}`", value.ty));

        match self.difference(&value.ty, to) {
            Some(difference) => problem.help(difference),
            None if can_cast(&value.ty, to) => problem.help(format!("convert it with a cast: `({to})`")),
            None => problem,
        }
    }

    /// Converts `{ a, b }` to the type `to`.
    fn coerce_list(&mut self, items: &[(usize, Expr)], to: &Type, span: Span) -> Result<Expr> {
        let mut converted = Vec::new();
        if let Type::List(element) = to {
            for (position, item) in items {
                converted.push((*position, self.coerce(item.clone(), element)?));
            }
            return Ok(Expr::new(to.clone(), span, ExprKind::Aggregate(converted.into())));
        }

        let has_dots = items.last().is_some_and(|(_, last)| last.ty == Type::Default);
        let given = items.len() - usize::from(has_dots);
        let wanted = to.component_count();
        ensure!(
            given == wanted || has_dots && given < wanted,
            span,
            "`{to}` needs {wanted} values, not {given}"
        );

        for (position, (ty, _)) in to.components().enumerate() {
            let item = match items[..given].get(position) {
                Some((_, item)) => self.coerce(item.clone(), ty)?,
                None => default_value(ty, span)?,
            };
            converted.push((position, item));
        }

        Ok(Expr::new(to.clone(), span, ExprKind::Aggregate(converted.into())))
    }

    /// Converts `{ x = a, y = b }` to the struct or header `to`.
    fn coerce_fields(
        &mut self,
        names: &[(Name, Type)],
        items: &[(usize, Expr)],
        has_dots: bool,
        to: &Type,
        span: Span,
    ) -> Result<Expr> {
        let Type::Record(record) = to else { bail!(span, "`{to}` has no fields") };

        let mut converted = Vec::new();
        for ((name, _), (_, item)) in names.iter().zip(items) {
            let Some(position) = record.position(name) else {
                let problem = Problem::error(item.span, format!("`{to}` has no field `{name}`"));
                return Err(problem.suggest(name, record.fields.iter().map(|field| &field.name)));
            };
            converted.push((position, self.coerce(item.clone(), &record.fields[position].ty)?));
        }

        for (position, field) in record.fields.iter().enumerate() {
            if !names.iter().any(|(name, _)| *name == field.name) {
                ensure!(has_dots, span, "the field `{}` of `{to}` has no value", field.name);
                converted.push((position, default_value(&field.ty, span)?));
            }
        }

        Ok(Expr::new(to.clone(), span, ExprKind::Aggregate(converted.into())))
    }

    /// Converts as an explicit cast does.
    pub(super) fn cast(&mut self, value: Expr, to: &Type, span: Span) -> Result<Expr> {
        let from = &value.ty;
        if (from, to) == (&Type::Int, &Type::Bool) {
            ensure!(
                value.number().is_none_or(|number| number.bits() <= 1 && *number >= BigInt::ZERO),
                span,
                "only 0 and 1 can be cast to `bool`"
            );
        }

        if *from == Type::Int && !value.is_known && to.representation().is_numeric() {
            return Ok(convert(self.coerce(value, to.representation())?, to, span));
        }

        if can_cast(from, to) {
            ensure!(
                *to != Type::Int || value.is_known,
                span,
                "only a compile-time constant can be cast to `int`"
            );
            return Ok(convert(value, to, span));
        }

        let is_untyped =
            matches!(from, Type::Tuple(_) | Type::Fields(..) | Type::InvalidHeader | Type::Default);
        ensure!(from == to || is_untyped, span, "cannot cast `{from}` to `{to}`");
        let value = self.coerce(value, to)?;
        Ok(Expr { span, ..value })
    }
}

fn fits(number: &BigInt, width: u32) -> bool {
    let magnitude = if *number < BigInt::ZERO { (!number).bits() + 1 } else { number.bits() };
    magnitude <= u64::from(width)
}

fn can_cast(from: &Type, to: &Type) -> bool {
    let is_serializable = |ty: &Type| matches!(ty, Type::Enum(declared) if declared.underlying.is_some());
    match (from, to) {
        (Type::Bits { width: a, signed: x }, Type::Bits { width: b, signed: y }) => a == b || x == y,
        (Type::Bool, other) | (other, Type::Bool) if *other == Type::bit(1) => true,
        (Type::Int, _) => matches!(to.representation(), Type::Bits { .. } | Type::Bool),
        (Type::Bits { .. }, Type::Int) => true,
        (Type::New(new), _) if new.base == *to => true,
        (_, Type::New(new)) => {
            new.base == *from || is_serializable(from) && new.base == *from.representation()
        }
        _ if is_serializable(to) => {
            from.representation() == to.representation() && !matches!(from, Type::New(_))
        }
        _ => is_serializable(from) && can_cast(from.representation(), to),
    }
}

/// Converts one scalar to another, folding a constant.
fn convert(value: Expr, to: &Type, span: Span) -> Expr {
    match value.number().and_then(|number| Scalar::constant(to, number).number(to.is_signed())) {
        Some(number) => Expr::constant(to.clone(), span, number),
        None => Expr::new(to.clone(), span, ExprKind::Cast(value.into())),
    }
}

/// Converts a serializable `enum` to its underlying type, as P4 does wherever a number is needed.
pub fn as_number(value: Expr) -> Expr {
    match &value.ty {
        Type::Enum(declared) if let Some(underlying) = declared.underlying.clone() => {
            let span = value.span;
            convert(value, &underlying, span)
        }
        _ => value,
    }
}
