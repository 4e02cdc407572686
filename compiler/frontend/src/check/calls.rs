//! Calls, and where each kind is allowed.

use std::rc::Rc;

use super::arguments::{CallKind, choose_overload};
use super::statements::ensure_writable;
use super::type_refs::{bind_type_args, substitution_of};
use super::{Checker, Enclosing, Overload, Symbol};
use crate::hir::{Arg, Call, Callee, Expr, ExprKind, Property, Routine, Signature, SizeQuery};
use crate::problem::{Problem, Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{self, Argument, Ident, ObjectKind, Path, RecordKind, TypeRef, UnaryOp};
use crate::types::{Object, Substitution, Type};

/// The parts of a call other than the callee.
#[derive(Clone, Copy)]
struct CallSite<'a> {
    type_args: Option<&'a [TypeRef]>,
    args: &'a [Argument],
    span: Span,
}

impl Checker<'_> {
    pub(super) fn call(
        &mut self,
        callee: &ast::Expr,
        type_args: Option<&[TypeRef]>,
        args: &[Argument],
        span: Span,
    ) -> Result<Expr> {
        let site = CallSite { type_args, args, span };

        match &callee.kind {
            ast::ExprKind::Type(ty) => self.constructor_call(ty, args, span),
            ast::ExprKind::Path(path) => self.named_call(path, site),
            ast::ExprKind::Member(base, name) => {
                let base = match &base.kind {
                    ast::ExprKind::Type(ty) if &*name.name == "apply" => self.direct_instance(ty)?,
                    ast::ExprKind::Type(ty) => return size_of(self.resolve(ty)?, name, site),
                    _ => self.expr(base)?,
                };
                self.method_call(base, name, site)
            }
            _ => bail!(callee.span, "this cannot be called"),
        }
    }

    fn invoke(
        &mut self,
        callee: Callee,
        signature: &Signature,
        mut types: Substitution,
        site: CallSite,
        call_kind: CallKind,
    ) -> Result<Expr> {
        if let Some(written) = site.type_args {
            let args = self.type_args(written)?;
            types.extend(bind_type_args(&signature.name.name, &signature.type_params, &args, site.span)?);
        }

        let (types, args) = self.arguments(signature, types, site.args, call_kind, site.span)?;
        let returns = signature.returns.substitute(&types).within_limits(site.span)?;
        Ok(Expr::new(returns, site.span, ExprKind::Call(Rc::new(Call { callee, types, args }))))
    }

    fn named_call(&mut self, path: &Path, site: CallSite) -> Result<Expr> {
        let name = &path.ident.name;
        let overloads = match self.lookup(path)? {
            Symbol::Action(action) => return self.action_call(&action, site),
            Symbol::Functions(overloads) => overloads,
            _ => bail!(path.ident.span, "`{name}` is not a function or an action"),
        };

        let Overload { signature, body } =
            choose_overload(&overloads, |overload| &overload.signature, site.args, site.span)?;
        if let Some(function) = body {
            let callee = Callee::Routine(function.clone());
            return self.invoke(callee, signature, Vec::new(), site, CallKind::Function);
        }

        ensure!(
            &**name != "verify" || self.is_in_parser(),
            site.span,
            "`verify` is only allowed in a parser"
        );
        let call =
            self.invoke(Callee::ExternFunction(name.clone()), signature, Vec::new(), site, CallKind::Extern)?;
        if &**name == "static_assert" { static_assert(call) } else { Ok(call) }
    }

    fn action_call(&mut self, action: &Rc<Routine>, site: CallSite) -> Result<Expr> {
        let is_allowed = matches!(self.context.enclosing, Enclosing::Apply | Enclosing::Action);
        ensure!(
            is_allowed,
            site.span,
            "an action can only be called from a control's `apply` or from an action"
        );

        self.referenced_vars.extend(&action.referenced_vars);
        self.invoke(Callee::Routine(action.clone()), &action.signature, Vec::new(), site, CallKind::Action)
    }

    fn method_call(&mut self, base: Expr, name: &Ident, site: CallSite) -> Result<Expr> {
        let span = site.span;
        let built_in = |ty, callee| {
            let call = Call { callee, types: Vec::new(), args: Vec::new() };
            Ok(Expr::new(ty, span, ExprKind::Call(Rc::new(call))))
        };
        let has_validity = matches!(base.ty.record_kind(), Some(RecordKind::Header | RecordKind::Union));

        match (base.ty.clone(), &*name.name) {
            (Type::Object(object), _) => self.object_call(base, &object, name, site),
            (Type::Table(id), "apply") => {
                expect_arguments(name, site, 0)?;
                let is_allowed = matches!(self.context.enclosing, Enclosing::Apply | Enclosing::TableKey);
                ensure!(is_allowed, span, "a table can only be applied in a control's `apply`");
                built_in(Type::ApplyResult(id), Callee::Table(id))
            }
            (_, "isValid") if has_validity => {
                expect_arguments(name, site, 0)?;
                Ok(match base.kind {
                    ExprKind::Zero | ExprKind::Aggregate(_) if base.is_constant() => {
                        Expr::constant(Type::Bool, span, u8::from(!matches!(base.kind, ExprKind::Zero)))
                    }
                    _ => Expr::new(Type::Bool, span, ExprKind::Property(base.into(), Property::IsValid)),
                })
            }
            (_, method @ ("setValid" | "setInvalid")) if base.ty.is_header() => {
                expect_arguments(name, site, 0)?;
                ensure_writable(&base)?;
                built_in(Type::Void, Callee::SetValid(base, method == "setValid"))
            }
            (Type::Stack(..), method @ ("push_front" | "pop_front")) => {
                expect_arguments(name, site, 1)?;
                ensure_writable(&base)?;

                let count = self.numeric(&site.args[0].value)?;
                let is_legal = count.is_known && count.number().is_none_or(|count| *count >= 0.into());
                ensure!(is_legal, count.span, "the count must be a compile-time constant, and not negative");

                let count = self.cast(count, &Type::Int, span)?;
                let sign = if method == "push_front" { UnaryOp::Plus } else { UnaryOp::Negate };
                built_in(Type::Void, Callee::Shift(base, super::operators::unary(sign, count, span)?))
            }
            (ty, _) => size_of(ty, name, site),
        }
    }

    fn object_call(&mut self, base: Expr, object: &Object, name: &Ident, site: CallSite) -> Result<Expr> {
        let decl = self.object_decl(object);
        let overloads: Vec<_> = decl.methods.iter().filter(|method| method.name.name == name.name).collect();
        if overloads.is_empty() {
            let problem = Problem::error(name.span, format!("`{}` has no method `{}`", base.ty, name.name));
            return Err(problem.suggest(&name.name, decl.methods.iter().map(|method| &method.name.name)));
        }

        let signature = choose_overload(&overloads, |signature| signature, site.args, site.span)?;
        let types = substitution_of(&decl.type_params, &object.args);
        if object.kind == ObjectKind::Extern {
            let callee = Callee::Method(base, name.name.clone());
            let call = self.invoke(callee, signature, types, site, CallKind::Extern)?;
            check_packet_method(&object.nominal.name, &name.name, &call)?;
            return Ok(call);
        }

        match object.kind {
            ObjectKind::Parser if !self.is_in_parser() => {
                bail!(site.span, "a parser can only be applied in a parser")
            }
            ObjectKind::Control if self.context.enclosing != Enclosing::Apply => {
                bail!(site.span, "a control can only be applied in a control's `apply`")
            }
            _ => {}
        }

        let call = self.invoke(Callee::Apply(base), signature, types, site, CallKind::Apply)?;
        // A sub-parser may use the next index of any header stack in its arguments.
        self.stacks.extend(arguments_of(&call).iter().map(|arg| arg.value.clone()));
        Ok(call)
    }
}

fn arguments_of(call: &Expr) -> &[Arg] {
    if let ExprKind::Call(call) = &call.kind { &call.args } else { &[] }
}

fn argument_at(call: &Expr, position: usize) -> Option<&Expr> {
    arguments_of(call).iter().find(|arg| arg.position == position).map(|arg| &arg.value)
}

fn expect_arguments(name: &Ident, site: CallSite, count: usize) -> Result<()> {
    ensure!(site.type_args.is_none(), site.span, "`{}` takes no type arguments", name.name);
    ensure!(
        site.args.len() == count,
        site.span,
        "`{}` takes {count} arguments, not {}",
        name.name,
        site.args.len()
    );
    Ok(())
}

/// `minSizeInBits` and its relatives, which are the only methods that every type has.
fn size_of(ty: Type, name: &Ident, site: CallSite) -> Result<Expr> {
    const SIZES: [&str; 4] = ["minSizeInBits", "minSizeInBytes", "maxSizeInBits", "maxSizeInBytes"];
    let method = &*name.name;
    if !SIZES.contains(&method) {
        let others: &[&str] = match ty {
            Type::Table(_) => &["apply"],
            Type::Stack(..) => &["push_front", "pop_front"],
            _ if ty.is_header() => &["isValid", "setValid", "setInvalid"],
            _ => &[],
        };
        return Err(Problem::error(name.span, format!("`{ty}` has no method `{method}`"))
            .suggest(method, SIZES.iter().chain(others)));
    }

    expect_arguments(name, site, 0)?;
    let size = SizeQuery {
        is_greatest: method.starts_with("max"),
        unit_bits: if method.ends_with("Bytes") { 8 } else { 1 },
    };

    if ty.contains(&|ty| matches!(ty, Type::Var(_))) {
        return Ok(Expr::new(Type::Int, site.span, ExprKind::SizeOf(ty, size)));
    }
    Ok(Expr::constant(Type::Int, site.span, size.of(&ty, site.span)?))
}

/// Evaluates a `static_assert`. One that depends on a constructor's parameter is left for lowering.
fn static_assert(call: Expr) -> Result<Expr> {
    let Some(condition) = argument_at(&call, 0) else { return Ok(call) };
    ensure!(condition.is_known, condition.span, "the condition must be a compile-time constant");

    match (condition.number(), argument_at(&call, 1).map(|message| &message.kind)) {
        (None, _) => Ok(call),
        (Some(holds), _) if holds.bit(0) => Ok(Expr::constant(Type::Bool, call.span, 1)),
        (_, Some(ExprKind::Text(message))) => bail!(call.span, "static assertion failed: {message}"),
        _ => bail!(call.span, "static assertion failed"),
    }
}

/// Checks the rules for `extract`, `lookahead` and `emit` that their generic declarations cannot express.
fn check_packet_method(object: &str, method: &str, call: &Expr) -> Result<()> {
    let has_varbit = |ty: &Type| ty.contains(&|ty| matches!(ty, Type::Varbit(_)));
    match (object, method, argument_at(call, 0)) {
        ("packet_in", "extract", Some(Expr { ty, span, .. })) if !matches!(ty, Type::Var(_)) => {
            ensure!(ty.is_header(), *span, "only a header can be extracted, not `{ty}`");
            match (has_varbit(ty), argument_at(call, 1)) {
                (true, None) => {
                    bail!(*span, "`{ty}` has a `varbit` field, so `extract` needs that field's size")
                }
                (false, Some(_)) => bail!(*span, "`{ty}` has no `varbit` field, so `extract` takes no size"),
                _ => {}
            }
        }
        ("packet_in", "lookahead", _) if !call.ty.contains(&|ty| matches!(ty, Type::Var(_))) => {
            let is_union = |ty: &Type| ty.record_kind() == Some(RecordKind::Union);
            let is_fixed =
                call.ty.wire_size().is_some() && !has_varbit(&call.ty) && !call.ty.contains(&is_union);
            ensure!(is_fixed, call.span, "`lookahead` needs a type of fixed width, not `{}`", call.ty);
        }
        ("packet_out", "emit", Some(Expr { ty, span, .. })) => {
            ensure!(
                is_emittable(ty),
                *span,
                "only headers, and stacks, unions and structs of them, can be emitted, not `{ty}`"
            );
        }
        _ => {}
    }
    Ok(())
}

fn is_emittable(ty: &Type) -> bool {
    match ty {
        Type::Record(_) | Type::Stack(..) | Type::Tuple(_) => {
            ty.is_header() || ty.inner().into_iter().all(is_emittable)
        }
        _ => matches!(ty, Type::Var(_)),
    }
}
