//! Fields, elements and slices.

use num_bigint::BigInt;

use super::Checker;
use super::constants::component;
use crate::hir::{Expr, ExprKind, Property};
use crate::limits;
use crate::problem::{Problem, Result, bail, ensure};
use crate::scalar::Scalar;
use crate::source::Span;
use crate::syntax::ast::{self, BinaryOp, Ident, Name, UnaryOp};
use crate::types::Type;

impl Checker<'_> {
    pub(super) fn member(&mut self, base: &ast::Expr, name: &Ident, span: Span) -> Result<Expr> {
        if let ast::ExprKind::Type(ty) = &base.kind {
            let ty = self.resolve(ty)?;
            return self.type_member(ty, name, span);
        }

        let base = self.expr(base)?;
        let property =
            |base: Expr, ty, property| Expr::new(ty, span, ExprKind::Property(base.into(), property));

        let candidates: Vec<Name> = match (base.ty.clone(), &*name.name) {
            (Type::Record(record), field) => match record.position(field) {
                Some(position) => {
                    return Ok(component(base, position, record.fields[position].ty.clone(), span));
                }
                None => record.fields.iter().map(|field| field.name.clone()).collect(),
            },
            (Type::Fields(fields, _), field)
                if let Some(position) = fields.iter().position(|(name, _)| **name == *field) =>
            {
                ensure!(!base.has_effects, span, "this needs a cast to its struct's type");
                return Ok(component(base, position, fields[position].1.clone(), span));
            }
            (Type::Stack(_, size), "size") => return Ok(Expr::constant(Type::bit(32), span, size)),
            (Type::Stack(element, _), member @ ("next" | "last" | "nextIndex" | "lastIndex")) => {
                ensure!(self.is_in_parser(), name.span, "a stack's `{member}` can only be used in a parser");
                self.stacks.push(base.clone());

                return match member {
                    "next" => Ok(property(base, (*element).clone(), Property::Next)),
                    "last" => Ok(property(base, (*element).clone(), Property::Last)),
                    _ => {
                        let back = Expr::constant(Type::Int, span, u8::from(member == "lastIndex"));
                        let next_index = property(base, Type::bit(32), Property::NextIndex);
                        self.binary(BinaryOp::Sub, next_index, back, span)
                    }
                };
            }
            (Type::Stack(..), _) => ["size", "next", "last", "nextIndex", "lastIndex"].map(Name::from).into(),
            (Type::ApplyResult(_), "hit") => return Ok(property(base, Type::Bool, Property::Hit)),
            (Type::ApplyResult(_), "miss") => {
                let hit = property(base, Type::Bool, Property::Hit);
                return super::operators::unary(UnaryOp::Not, hit, span);
            }
            (Type::ApplyResult(table), "action_run") => {
                return Ok(property(base, Type::ActionRun(table), Property::ActionRun));
            }
            (Type::ApplyResult(_), _) => ["hit", "miss", "action_run"].map(Name::from).into(),
            _ => Vec::new(),
        };

        Err(Problem::error(name.span, format!("`{}` has no field `{}`", base.ty, name.name))
            .suggest(&name.name, candidates))
    }

    /// A member of an `enum`, or of `error`.
    fn type_member(&self, ty: Type, name: &Ident, span: Span) -> Result<Expr> {
        let errors: Vec<(Name, BigInt)>;
        let members = match &ty {
            Type::Enum(declared) => &declared.members[..],
            Type::Error => {
                errors = self
                    .program
                    .errors
                    .iter()
                    .enumerate()
                    .map(|(code, name)| (name.clone(), code.into()))
                    .collect();
                &errors
            }
            _ => &[],
        };

        match members.iter().find(|(member, _)| *member == name.name) {
            Some((_, number)) => Ok(Expr::constant(ty.clone(), span, number.clone())),
            None => Err(Problem::error(name.span, format!("the type `{ty}` has no member `{}`", name.name))
                .suggest(&name.name, members.iter().map(|(member, _)| member))),
        }
    }

    pub(super) fn index(&mut self, base: &ast::Expr, index: &ast::Expr, span: Span) -> Result<Expr> {
        let base = self.expr(base)?;
        ensure!(
            matches!(base.ty, Type::Stack(..) | Type::Tuple(_)),
            base.span,
            "cannot index a value of type `{}`",
            base.ty
        );

        let index = self.numeric(index)?;
        match (index.number(), base.ty.clone()) {
            (Some(number), ty) => {
                let found = usize::try_from(number)
                    .ok()
                    .and_then(|position| Some((position, ty.component(position)?.0)));
                let Some((position, element)) = found else {
                    bail!(index.span, "the index {number} is out of bounds for `{ty}`")
                };
                Ok(component(base, position, element.clone(), span))
            }
            (None, Type::Stack(element, _)) => {
                Ok(Expr::new((*element).clone(), span, ExprKind::Index([base, index].into())))
            }
            _ => bail!(index.span, "a tuple's index must be a constant"),
        }
    }

    /// `base[high:low]`
    pub(super) fn slice(&mut self, parts: &[ast::Expr; 3], span: Span) -> Result<Expr> {
        let [base, high, low] = parts;
        let base = self.numeric(base)?;
        let mut bound = |written| self.bounded_constant(written, "a slice's bound", limits::BIT_WIDTH - 1);
        let high = bound(high)?;
        let low = bound(low)?;
        ensure!(high >= low, span, "a slice is written `[high:low]`");

        slice(base, Expr::constant(Type::Int, span, low), high - low + 1, span)
    }

    /// `base[low+:width]`
    pub(super) fn slice_from(&mut self, parts: &[ast::Expr; 3], span: Span) -> Result<Expr> {
        let [base, low, width] = parts;
        let base = self.numeric(base)?;
        let low = self.numeric(low)?;
        ensure!(base.ty != Type::Int || low.is_known, base.span, "this needs a width");
        slice(base, low, self.bounded_constant(width, "a slice's width", limits::BIT_WIDTH)?, span)
    }
}

fn slice(base: Expr, low: Expr, width: u32, span: Span) -> Result<Expr> {
    let lowest = low.number().map_or(Some(0), |low| u32::try_from(low).ok());
    let available = base.ty.scalar_width().unwrap_or(u32::MAX);
    let Some(lowest) = lowest.filter(|lowest| lowest.checked_add(width).is_some_and(|end| end <= available))
    else {
        bail!(span, "this slice is out of bounds for `{}`", base.ty)
    };

    let sliced = base
        .number()
        .filter(|_| low.is_constant())
        .map(|number| Scalar::Int(number.clone()).slice(lowest, width));
    Ok(match sliced.as_ref().and_then(|bits| bits.as_const()) {
        Some(number) => Expr::constant(Type::bit(width), span, number.clone()),
        None => Expr::new(Type::bit(width), span, ExprKind::Slice([base, low].into())),
    })
}
