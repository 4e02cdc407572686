//! Matches a call's arguments with parameters, and infers its type arguments.

use super::inference::{Unknowns, is_provisional};
use super::statements::ensure_writable;
use super::{Checker, ensure_unique};
use crate::hir::{Arg, Callee, Expr, ExprKind, Param, Signature};
use crate::problem::{Problem, Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{self, Argument, Direction, RecordKind};
use crate::types::{Field, Nominal, Record, Substitution, Type};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Action,
    Extern,
    Constructor,
    Function,
    Apply,
}

/// Picks an overload by the number and names of the arguments.
pub fn choose<'a, T>(
    overloads: &'a [T],
    signature: fn(&T) -> &Signature,
    args: &[Argument],
    span: Span,
) -> Result<&'a T> {
    let mut fitting: Vec<_> =
        overloads.iter().filter(|each| positions(signature(each), args, span).is_ok()).collect();
    if fitting.len() > 1 {
        fitting.retain(|each| signature(each).params.len() == args.len());
    }
    let name = overloads.first().map_or("", |first| &signature(first).name.name);
    match (&fitting[..], overloads) {
        (&[only], _) | (_, [only]) => Ok(only),
        ([], _) => bail!(span, "no form of `{name}` takes these {} arguments", args.len()),
        _ => bail!(span, "this call of `{name}` is ambiguous; name its arguments"),
    }
}

/// The position of each argument's parameter.
fn positions(signature: &Signature, args: &[Argument], span: Span) -> Result<Vec<usize>> {
    let (name, params) = (&signature.name.name, &signature.params);
    let declared = |problem: Problem| problem.note("declared here", signature.name.span);
    let names: Vec<_> = args.iter().filter_map(|arg| arg.name.as_ref()).collect();
    ensure!(
        names.is_empty() || names.len() == args.len(),
        span,
        "either all of a call's arguments are named, or none is"
    );
    ensure_unique(names.iter().copied())?;
    if args.len() > params.len() {
        return Err(declared(Problem::error(
            span,
            format!("`{name}` takes {} arguments, not {}", params.len(), args.len()),
        )));
    }
    let mut positions: Vec<_> = (0..args.len()).collect();
    for (position, given) in positions.iter_mut().zip(names) {
        *position = params.iter().position(|param| param.name.name == given.name).ok_or_else(|| {
            Problem::error(given.span, format!("`{name}` has no parameter `{}`", given.name))
                .suggest(&given.name, params.iter().map(|param| &param.name.name))
        })?;
    }
    let is_missing = |(position, param): &(usize, &Param)| {
        param.default.is_none() && !param.is_optional && !positions.contains(position)
    };
    if let Some((_, param)) = params.iter().enumerate().find(is_missing) {
        return Err(declared(Problem::error(
            span,
            format!("`{name}` needs an argument for `{}`", param.name.name),
        )));
    }
    Ok(positions)
}

impl Checker<'_> {
    /// `types` holds the type arguments that are already settled. The result has the inferred ones as well.
    pub(super) fn arguments(
        &mut self,
        signature: &Signature,
        mut types: Substitution,
        written: &[Argument],
        purpose: Purpose,
        span: Span,
    ) -> Result<(Substitution, Vec<Arg>)> {
        let positions = positions(signature, written, span)?;
        let mut values = Vec::new();
        for (arg, &position) in written.iter().zip(&positions) {
            let value = match arg.value.kind {
                ast::ExprKind::DontCare => {
                    let is_allowed = signature.params[position].direction == Direction::Out;
                    ensure!(is_allowed, arg.value.span, "`_` can only be an `out` argument");
                    Expr::new(Type::DontCare, arg.value.span, ExprKind::Zero)
                }
                _ => self.expr(&arg.value)?,
            };
            values.push((position, value));
        }
        let omitted =
            signature.params.iter().enumerate().filter(|(position, _)| !positions.contains(position));
        values.extend(
            omitted.filter_map(|(position, param)| Some((position, Expr { span, ..param.default.clone()? }))),
        );

        let is_settled = |var: &Nominal| types.iter().any(|(id, ty)| *id == var.id && *ty != Type::DontCare);
        let open: Vec<_> = signature
            .type_params
            .iter()
            .filter_map(|param| match param {
                Type::Var(var) if !is_settled(var) => Some(var),
                _ => None,
            })
            .collect();
        let mut unknowns: Unknowns = open.iter().map(|var| (var.id, None)).collect();
        for (position, value) in
            values.iter().filter(|(position, value)| positions.contains(position) || !is_generic(&value.ty))
        {
            self.infer(&signature.params[*position].ty, &value.ty, &mut unknowns);
        }
        for (var, (id, inferred)) in open.into_iter().zip(unknowns) {
            let is_waived = types.iter().any(|(given, _)| *given == id) || is_only_optional(signature, var);
            let ty = match inferred {
                Some(ty) if ty != Type::DontCare || purpose == Purpose::Constructor => {
                    self.settle(&ty, purpose, var, span)?
                }
                _ if is_waived && !signature.returns.contains(&|ty| is_var(ty, var)) => Type::DontCare,
                _ => {
                    bail!(span, "cannot infer the type argument `{}` of `{}`", var.name, signature.name.name)
                }
            };
            types.push((id, ty));
        }

        let mut args = Vec::new();
        for (position, mut value) in values {
            let param = &signature.params[position];
            if !positions.contains(&position) && is_generic(&value.ty) {
                let args = value.ty.substitute(&types).args().to_vec();
                value = self.with_type_args(value, args);
            }
            let value = self.argument(param, &param.ty.substitute(&types).bounded(span)?, value, purpose)?;
            args.push(Arg { position, direction: param.direction, value });
        }
        Ok((types, args))
    }

    /// The type that a type variable takes from a value.
    fn settle(&mut self, ty: &Type, purpose: Purpose, var: &Nominal, span: Span) -> Result<Type> {
        Ok(match ty {
            Type::Fields(given, false) => {
                let mut fields = Vec::new();
                for (name, ty) in given.iter() {
                    fields.push(Field {
                        name: name.clone(),
                        ty: self.settle(ty, purpose, var, span)?,
                        field_lists: Vec::new(),
                    });
                }
                let nominal = Nominal { id: self.fresh_id(), name: "struct".into() };
                Type::Record(Record::new(
                    nominal,
                    RecordKind::Struct,
                    fields.iter().map(|field| field.ty.clone()).collect(),
                    fields,
                ))
            }
            Type::Tuple(items) => Type::Tuple(
                items.iter().map(|item| self.settle(item, purpose, var, span)).collect::<Result<_>>()?,
            ),
            Type::Int if purpose == Purpose::Function => {
                bail!(span, "cannot infer a width for `{}` from an `int`; give it one, as in `8w1`", var.name)
            }
            Type::Int | Type::DontCare => ty.clone(),
            Type::Table(_) | Type::ApplyResult(_) | Type::ActionRun(_) => {
                bail!(span, "`{ty}` cannot be a type argument")
            }
            Type::Object(object)
                if object.kind != ast::ObjectKind::Extern && purpose != Purpose::Constructor =>
            {
                bail!(span, "`{ty}` cannot be a type argument")
            }
            _ if is_provisional(ty) => {
                bail!(span, "cannot infer the type argument `{}` from `{ty}`", var.name)
            }
            _ => ty.clone(),
        })
    }

    fn argument(&mut self, param: &Param, ty: &Type, value: Expr, purpose: Purpose) -> Result<Expr> {
        let (span, name) = (value.span, &param.name.name);
        if param.direction != Direction::None {
            let has_int = ty.contains(&|ty| *ty == Type::Int);
            ensure!(!has_int, span, "cannot infer a width for this `int`; give it one, as in `8w1`");
            if matches!(ty, Type::String | Type::Object(_) | Type::Void) {
                let problem =
                    Problem::error(span, format!("a parameter of type `{ty}` cannot have a direction"));
                return Err(problem.note("declared here", param.name.span));
            }
        }
        if value.ty == Type::DontCare {
            return Ok(Expr { ty: ty.clone(), ..value });
        }
        ensure!(
            *ty != Type::DontCare || purpose == Purpose::Constructor,
            span,
            "cannot infer the type of `{name}`, which was given as `_`"
        );
        if param.direction.writes() {
            ensure_writable(&value)
                .map_err(|problem| problem.note("this parameter writes to it", param.name.span))?;
            ensure!(self.is_same(&value.ty, ty), span, "expected `{ty}`, found `{}`", value.ty);
            return Ok(value);
        }
        let value = self.coerce(value, ty)?;
        // Programs in use pass run-time values to functions and externs without a direction too.
        let must_be_known = param.direction == Direction::None
            && (matches!(purpose, Purpose::Constructor | Purpose::Apply)
                || purpose == Purpose::Function && !ty.is_data());
        ensure!(
            value.is_known || is_factory(&value) || !must_be_known,
            span,
            "the argument for `{name}` must be a compile-time constant"
        );
        Ok(value)
    }
}

fn is_generic(ty: &Type) -> bool {
    ty.contains(&|ty| matches!(ty, Type::Var(_)))
}

/// Whether an extern function makes the value from constants.
fn is_factory(value: &Expr) -> bool {
    matches!(&value.kind, ExprKind::Call(call) if matches!(call.callee, Callee::ExternFunction(_)) && call.args.iter().all(|arg| arg.value.is_known))
}

fn is_var(ty: &Type, var: &Nominal) -> bool {
    matches!(ty, Type::Var(other) if other == var)
}

fn is_only_optional(signature: &Signature, var: &Nominal) -> bool {
    let mut uses =
        signature.params.iter().filter(|param| param.ty.contains(&|ty| is_var(ty, var))).peekable();
    uses.peek().is_some() && uses.all(|param| param.is_optional)
}
