//! Default values, and the parts of constant aggregates.

use num_bigint::BigInt;

use crate::hir::{Expr, ExprKind};
use crate::problem::{Result, bail};
use crate::source::Span;
use crate::types::Type;

/// The value that `...` stands for.
pub fn default_value(ty: &Type, span: Span) -> Result<Expr> {
    let kind = match ty {
        Type::String => ExprKind::Text("".into()),
        _ if *ty == Type::Int || ty.scalar_width().is_some() => ExprKind::Number(BigInt::ZERO),
        _ if ty.is_data() => ExprKind::Zero,
        _ => bail!(span, "`{ty}` has no default value"),
    };
    Ok(Expr::new(ty.clone(), span, kind))
}

/// The field or element of `base` at `position`, whose type is `ty`. That of a literal is folded.
pub fn component(base: Expr, position: usize, ty: Type, span: Span) -> Expr {
    let folded = match &base.kind {
        ExprKind::Aggregate(items) if !base.has_effects => {
            items.iter().find(|(at, _)| *at == position).map(|(_, item)| item.clone())
        }
        ExprKind::Zero => default_value(&ty, span).ok(),
        _ => None,
    };
    match folded {
        Some(item) => Expr { span, ..item },
        None => Expr::new(ty, span, ExprKind::Component(base.into(), position)),
    }
}
