//! Matches a call's arguments with parameters, and infers its type arguments.
//!
//! ```text
//! extern void f<T>(in T value, in bit<8> flags = 0);
//!
//! f(hdr.ttl)      becomes      f<bit<8>>(hdr.ttl, 8w0)
//! ```

use super::inference::{Unknowns, is_provisional};
use super::statements::ensure_writable;
use super::{Checker, ensure_unique};
use crate::hir::{Arg, Callee, Expr, ExprKind, Param, Signature};
use crate::problem::{Problem, Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{self, Argument, Direction, RecordKind};
use crate::types::{Field, Nominal, Record, Substitution, Type};

/// What is called, which decides the rules for its arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CallKind {
    Action,
    Extern,
    Constructor,
    Function,
    Apply,
}

/// Picks an overload by the number and names of the arguments.
pub fn choose_overload<'a, T>(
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
    let name = &signature.name.name;
    let params = &signature.params;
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
    /// Checks a call's arguments. `types` has the type arguments that are given; the result adds the
    /// inferred ones.
    pub(super) fn arguments(
        &mut self,
        signature: &Signature,
        mut types: Substitution,
        written: &[Argument],
        call_kind: CallKind,
        span: Span,
    ) -> Result<(Substitution, Vec<Arg>)> {
        let positions = positions(signature, written, span)?;
        let values = self.argument_values(signature, written, &positions, span)?;

        // A default value whose own type is generic says nothing about the type arguments.
        let is_generic_default =
            |position: usize, value: &Expr| !positions.contains(&position) && is_generic(&value.ty);
        let evidence = values.iter().filter(|(position, value)| !is_generic_default(*position, value));
        self.infer_type_args(signature, evidence, &mut types, call_kind, span)?;

        let mut args = Vec::new();
        for (position, mut value) in values {
            if is_generic_default(position, &value) {
                let args = value.ty.substitute(&types).args().to_vec();
                value = self.with_type_args(value, args);
            }

            let param = &signature.params[position];
            let ty = param.ty.substitute(&types).within_limits(span)?;
            let value = self.argument(param, &ty, value, call_kind)?;
            args.push(Arg { position, direction: param.direction, value });
        }

        Ok((types, args))
    }

    /// The written arguments and then the defaults of the omitted ones, each with its parameter's position.
    fn argument_values(
        &mut self,
        signature: &Signature,
        written: &[Argument],
        positions: &[usize],
        span: Span,
    ) -> Result<Vec<(usize, Expr)>> {
        let mut values = Vec::new();
        for (arg, &position) in written.iter().zip(positions) {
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

        for (position, param) in signature.params.iter().enumerate() {
            if !positions.contains(&position)
                && let Some(default) = &param.default
            {
                values.push((position, Expr { span, ..default.clone() }));
            }
        }

        Ok(values)
    }

    /// Adds to `types` each type argument that it lacks, or has only as `_`.
    fn infer_type_args<'v>(
        &mut self,
        signature: &Signature,
        values: impl Iterator<Item = &'v (usize, Expr)>,
        types: &mut Substitution,
        call_kind: CallKind,
        span: Span,
    ) -> Result<()> {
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
        for (position, value) in values {
            self.infer(&signature.params[*position].ty, &value.ty, &mut unknowns);
        }

        for (var, (id, inferred)) in open.into_iter().zip(unknowns) {
            let may_stay_unknown =
                types.iter().any(|(given, _)| *given == id) || is_only_optional(signature, var);
            let ty = match inferred {
                Some(ty) if ty != Type::DontCare || call_kind == CallKind::Constructor => {
                    self.concrete_type(&ty, call_kind, var, span)?
                }
                _ if may_stay_unknown && !signature.returns.contains(&|ty| is_var(ty, var)) => Type::DontCare,
                _ => {
                    bail!(span, "cannot infer the type argument `{}` of `{}`", var.name, signature.name.name)
                }
            };
            types.push((id, ty));
        }

        Ok(())
    }

    /// The type that the variable `var` takes from a value of type `ty`, which may be a literal's.
    fn concrete_type(&mut self, ty: &Type, call_kind: CallKind, var: &Nominal, span: Span) -> Result<Type> {
        Ok(match ty {
            Type::Fields(given, false) => {
                let mut fields = Vec::new();
                for (name, ty) in given.iter() {
                    fields.push(Field {
                        name: name.clone(),
                        ty: self.concrete_type(ty, call_kind, var, span)?,
                        field_lists: Vec::new(),
                        annotations: Default::default(),
                    });
                }
                let nominal = Nominal { id: self.fresh_id(), name: "struct".into() };
                let args = fields.iter().map(|field| field.ty.clone()).collect();
                Type::Record(Record::new(nominal, RecordKind::Struct, args, fields))
            }
            Type::Tuple(items) => Type::Tuple(
                items
                    .iter()
                    .map(|item| self.concrete_type(item, call_kind, var, span))
                    .collect::<Result<_>>()?,
            ),
            Type::Int if call_kind == CallKind::Function => {
                bail!(span, "cannot infer a width for `{}` from an `int`; give it one, as in `8w1`", var.name)
            }
            Type::Int | Type::DontCare => ty.clone(),
            Type::Table(_) | Type::ApplyResult(_) | Type::ActionRun(_) => {
                bail!(span, "`{ty}` cannot be a type argument")
            }
            Type::Object(object)
                if object.kind != ast::ObjectKind::Extern && call_kind != CallKind::Constructor =>
            {
                bail!(span, "`{ty}` cannot be a type argument")
            }
            _ if is_provisional(ty) => {
                bail!(span, "cannot infer the type argument `{}` from `{ty}`", var.name)
            }
            _ => ty.clone(),
        })
    }

    /// Checks one argument against its parameter, whose type is `ty` in this call.
    fn argument(&mut self, param: &Param, ty: &Type, value: Expr, call_kind: CallKind) -> Result<Expr> {
        let span = value.span;
        let name = &param.name.name;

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
            *ty != Type::DontCare || call_kind == CallKind::Constructor,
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

        // The specification wants every directionless argument to be compile-time known, but real programs
        // pass run-time values to functions and externs this way.
        let must_be_known = param.direction == Direction::None
            && (matches!(call_kind, CallKind::Constructor | CallKind::Apply)
                || call_kind == CallKind::Function && !ty.is_data());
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
    let ExprKind::Call(call) = &value.kind else { return false };
    matches!(call.callee, Callee::ExternFunction(_)) && call.args.iter().all(|arg| arg.value.is_known)
}

fn is_var(ty: &Type, var: &Nominal) -> bool {
    matches!(ty, Type::Var(other) if other == var)
}

/// Whether only `@optional` parameters use the type variable, so that a call may leave it unknown.
fn is_only_optional(signature: &Signature, var: &Nominal) -> bool {
    let mut uses =
        signature.params.iter().filter(|param| param.ty.contains(&|ty| is_var(ty, var))).peekable();
    uses.peek().is_some() && uses.all(|param| param.is_optional)
}
