//! The arguments of an extern. Its declaration may be the program's own, so nothing about them is assumed.

use p4k_ir::Expr;

use crate::diagnostics::Severity;
use crate::hir::Call;
use crate::lower::Lowerer;
use crate::lower::leaves::{leaves, member_name};
use crate::lower::places::Place;
use crate::lower::value::Value;
use crate::problem::{Problem, Result, bail};
use crate::scalar::resize;
use crate::source::Span;
use crate::syntax::ast::{Direction, Name};
use crate::types::Type;

/// The evaluated arguments of one call of an extern, by their parameters' positions.
pub struct Operands {
    pub span: Span,
    pub returns: Type,
    given: Vec<Operand>,
}

pub struct Operand {
    position: usize,
    pub span: Span,
    pub ty: Type,
    /// `VOID` for an `out` argument.
    pub value: Value,
    place: Option<Place>,
}

impl Operands {
    /// The error for a call whose arguments do not fit p4k's implementation.
    pub fn misdeclared(&self) -> Problem {
        Problem::new(Severity::Unsupported, self.span, "this extern is not declared as p4k implements it")
    }

    pub fn count(&self) -> usize {
        self.given.len()
    }

    pub fn get(&self, position: usize) -> Result<&Operand> {
        self.given.iter().find(|operand| operand.position == position).ok_or_else(|| self.misdeclared())
    }

    pub fn bits(&self, position: usize) -> Result<Expr> {
        self.get(position).and_then(|operand| operand.value.clone().into_bits(operand.span))
    }

    pub fn condition(&self, position: usize) -> Result<Expr> {
        Ok(resize(self.bits(position)?, 1))
    }

    pub fn leaves(&self, position: usize) -> Result<Vec<Expr>> {
        self.get(position).and_then(|operand| operand.value.clone().into_leaves(operand.span))
    }

    pub fn place(&self, position: usize) -> Result<&Place> {
        self.get(position)?.place.as_ref().ok_or_else(|| self.misdeclared())
    }

    pub fn constant(&self, position: usize) -> Result<u64> {
        let Some(number) = self.bits(position)?.as_u64() else {
            bail!(self.get(position)?.span, "this must be a compile-time constant")
        };
        Ok(number)
    }

    /// The name of a member of an `enum`.
    pub fn member(&self, position: usize) -> Result<Name> {
        let operand = self.get(position)?;
        let Some(name) = member_name(&operand.ty, &self.bits(position)?) else {
            bail!(operand.span, "this must be a compile-time constant")
        };
        Ok(name)
    }

    pub fn text(&self, position: usize) -> Result<Name> {
        if let Value::Text(text) = &self.get(position)?.value {
            Ok(text.clone())
        } else {
            Err(self.misdeclared())
        }
    }

    /// A number, cut or widened to the return type.
    pub fn result(&self, number: Expr) -> Value {
        Value::bits(resize(number, self.returns.scalar_width().unwrap_or(0)))
    }

    /// The result, if it has the declared type.
    pub fn checked(&self, result: Value) -> Result<Value> {
        match &result {
            Value::Data(values) if has_shape(values, &self.returns) => Ok(result),
            _ => Err(self.misdeclared()),
        }
    }
}

fn has_shape(values: &[Expr], ty: &Type) -> bool {
    values.iter().map(|value| value.width).eq(leaves(ty, "").iter().map(|leaf| leaf.width))
}

impl Lowerer<'_> {
    pub(super) fn operands(&mut self, call: &Call, returns: &Type, span: Span) -> Result<Operands> {
        let last_effect = call.args.iter().rposition(|arg| arg.value.has_effects).unwrap_or(0);
        let mut given = Vec::new();
        for (order, arg) in call.args.iter().enumerate() {
            let span = arg.value.span;
            let place = arg.direction.writes().then(|| self.place(&arg.value)).transpose()?;
            let value = match &place {
                Some(_) if arg.direction == Direction::Out => Value::VOID,
                Some(place) => self.read(place, span)?,
                None => self.value(&arg.value)?,
            };

            let value = if order < last_effect { self.snapshot(value) } else { value };
            given.push(Operand {
                position: arg.position,
                span,
                ty: self.ty(&arg.value.ty, span)?,
                value,
                place,
            });
        }

        Ok(Operands { span, returns: returns.clone(), given })
    }

    /// Writes to an `out` argument.
    pub(in crate::lower) fn output(
        &mut self,
        args: &Operands,
        position: usize,
        values: Vec<Expr>,
    ) -> Result<Value> {
        let place = args.place(position)?;
        if !has_shape(&values, &place.ty) {
            return Err(args.misdeclared());
        }

        self.code.write(place, values);
        Ok(Value::VOID)
    }

    /// Writes a number to an `out` argument, cut or widened to fit.
    pub(in crate::lower) fn output_number(
        &mut self,
        args: &Operands,
        position: usize,
        number: Expr,
    ) -> Result<Value> {
        let operand = args.get(position)?;
        let Some(width) = operand.ty.scalar_width() else {
            bail!(operand.span, "expected a number, found `{}`", operand.ty)
        };
        self.output(args, position, Value::bits(resize(number, width)).into_leaves(args.span)?)
    }
}
