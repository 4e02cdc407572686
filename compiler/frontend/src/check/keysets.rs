//! The keysets of `select` cases and table entries, flattened to one for each scalar.
//!
//! ```text
//! select(a, b, c)
//!
//! (1, _, 4 &&& 6)      Value(1), Any, Mask(4, 6)
//! default              Any, Any, Any
//! ```

use super::constants::component;
use super::{Checker, Symbol};
use crate::hir::{Expr, Keyset};
use crate::problem::{Result, ensure};
use crate::syntax::ast::{self, ExprKind};
use crate::types::Type;

impl Checker<'_> {
    /// Checks a keyset against the types of the keys, and flattens it.
    pub(super) fn keysets(&mut self, written: &ast::Expr, types: &[Type]) -> Result<Vec<Keyset>> {
        let mut keysets = Vec::new();
        let is_wrapped = matches!(&written.kind, ExprKind::List(items) if items.len() == 1);
        match types {
            [only] if !is_wrapped => self.keyset(written, only, &mut keysets)?,
            _ => self.keyset(written, &Type::Tuple(types.into()), &mut keysets)?,
        }
        Ok(keysets)
    }

    fn keyset(&mut self, written: &ast::Expr, ty: &Type, keysets: &mut Vec<Keyset>) -> Result<()> {
        let span = written.span;
        let is_scalar = ty.scalar_width().is_some();
        let wrong_count = |given| format!("expected {} values here, found {given}", ty.component_count());

        match &written.kind {
            ExprKind::DontCare => keysets.extend(scalars(ty).iter().map(|_| Keyset::Any)),
            ExprKind::List(items) if !is_scalar => {
                if let [only @ ast::Expr { kind: ExprKind::DontCare, .. }] = &items[..] {
                    return self.keyset(only, ty, keysets);
                }

                ensure!(items.len() == ty.component_count(), span, "{}", wrong_count(items.len()));
                for (item, (ty, _)) in items.iter().zip(ty.components()) {
                    self.keyset(item, ty, keysets)?;
                }
            }
            ExprKind::Path(path) if let Symbol::ValueSet(id, element) = self.lookup(path)? => {
                let held = scalars(&element);
                let wanted = scalars(ty);
                let agrees =
                    held.iter().map(|ty| ty.representation()).eq(wanted.iter().map(|ty| ty.representation()));
                ensure!(agrees, span, "this value set holds `{element}`, not `{ty}`");
                keysets.push(Keyset::ValueSet(id, held.len()));
            }
            ExprKind::Mask(_) | ExprKind::Range(_) if ty.component_count() == 1 => {
                return self.keyset(written, ty.inner()[0], keysets);
            }
            ExprKind::Mask(bounds) | ExprKind::Range(bounds) => {
                ensure!(is_scalar, span, "{}", wrong_count(1));
                let is_numeric = ty.representation().is_numeric();
                ensure!(is_numeric, span, "a mask or a range needs numbers, not `{ty}`");

                let first = self.keyset_value(&bounds[0], ty)?;
                let second = self.keyset_value(&bounds[1], ty)?;
                ensure!(
                    first.is_known && second.is_known,
                    span,
                    "a mask or a range must be made of compile-time constants"
                );

                let is_mask = matches!(written.kind, ExprKind::Mask(_));
                keysets.push(if is_mask {
                    Keyset::Mask(first, second)
                } else {
                    Keyset::Range(first, second)
                });
            }
            _ if is_scalar => keysets.push(Keyset::Value(self.keyset_value(written, ty)?)),
            _ => {
                let value = self.expr(written)?;
                if value.ty.component_count() == 0 && ty.component_count() == 1 {
                    return self.keyset(written, ty.inner()[0], keysets);
                }

                let is_one = value.ty.is_numeric() || value.ty.scalar_width().is_some();
                ensure!(!is_one, span, "{}", wrong_count(1));
                split(self.coerce(value, ty)?, keysets);
            }
        }
        Ok(())
    }

    /// One value in a keyset. A number may stand for a value of a serializable `enum` here.
    fn keyset_value(&mut self, written: &ast::Expr, ty: &Type) -> Result<Expr> {
        let value = self.expr(written)?;
        ensure!(!value.has_effects, value.span, "a call is not allowed in a set");

        let is_loose = matches!(ty, Type::Enum(_)) && value.ty.is_numeric() || value.ty == Type::Int;
        self.coerce(value, if is_loose { ty.representation() } else { ty })
    }
}

fn scalars(ty: &Type) -> Vec<&Type> {
    if ty.scalar_width().is_some() {
        vec![ty]
    } else {
        ty.components().flat_map(|(ty, _)| scalars(ty)).collect()
    }
}

/// Appends a keyset for each scalar in `value`.
fn split(value: Expr, keysets: &mut Vec<Keyset>) {
    if value.ty.scalar_width().is_some() {
        return keysets.push(Keyset::Value(value));
    }

    for (position, (ty, _)) in value.ty.components().enumerate() {
        split(component(value.clone(), position, ty.clone(), value.span), keysets);
    }
}
