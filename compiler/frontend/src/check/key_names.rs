//! The control-plane name that the specification gives a table's key that has no `@name`.
//!
//! ```text
//! hdr.ipv4.dst              hdr.ipv4.dst
//! hdr.vlan[0].isValid()     hdr.vlan[0].$valid$
//! hdr.ipv4.dst[31:8]        hdr.ipv4.dst[31:8]
//! a + b                     none: the key needs a `@name`
//! ```

use crate::hir::{Expr, ExprKind};
use crate::syntax::ast::{self, BinaryOp};
use crate::types::Type;

/// `value` is the checked form of `written`. The name takes its words from one and its constants from
/// the other.
pub fn key_name(written: &ast::Expr, value: &Expr) -> Option<String> {
    use ast::ExprKind as Written;
    let operand = |position: usize| match &value.kind {
        ExprKind::Component(base, _) | ExprKind::Property(base, _) | ExprKind::Cast(base) => base,
        ExprKind::Index(all) | ExprKind::Slice(all) | ExprKind::Binary(_, all) => &all[position],
        _ => value,
    };

    Some(match (&written.kind, &value.kind) {
        (Written::Number { value, radix: 16, .. }, _) => format!("{value:#x}"),
        (Written::Number { value, radix: 2, .. }, _) => format!("{value:#b}"),
        (_, ExprKind::Number(number)) if value.ty == Type::Bool => number.bit(0).to_string(),
        (_, ExprKind::Number(number)) => number.to_string(),
        (Written::Cast(_, inner), _) => key_name(inner, operand(0))?,
        (_, ExprKind::Cast(inner)) => key_name(written, inner)?,
        (Written::Path(path), _) => path.ident.name.to_string(),
        (Written::Member(base, field), ExprKind::Component(..)) => {
            format!("{}.{}", key_name(base, operand(0))?, field.name)
        }
        (Written::Index(base, _), ExprKind::Component(_, position)) => {
            format!("{}[{position}]", key_name(base, operand(0))?)
        }
        (Written::Index(base, index), _) => {
            format!("{}[{}]", key_name(base, operand(0))?, key_name(index, operand(1))?)
        }
        (Written::Slice(parts) | Written::SliceFrom(parts), _) => {
            let low = operand(1).number()?;
            format!("{}[{}:{low}]", key_name(&parts[0], operand(0))?, low + value.ty.scalar_width()? - 1)
        }
        (Written::Call(callee, ..), ExprKind::Property(..))
            if let Written::Member(base, _) = &callee.kind =>
        {
            format!("{}.$valid$", key_name(base, operand(0))?)
        }
        (Written::Binary(BinaryOp::BitAnd, both), _)
            if operand(0).is_constant() || operand(1).is_constant() =>
        {
            format!("{} & {}", key_name(&both[0], operand(0))?, key_name(&both[1], operand(1))?)
        }
        _ => return None,
    })
}
