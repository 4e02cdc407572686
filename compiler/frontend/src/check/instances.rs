//! Instantiations and constructor calls, and the implementations of abstract methods.

use std::rc::Rc;

use super::arguments::{CallKind, choose_overload};
use super::signatures::ParamOwner;
use super::type_refs::substitution_of;
use super::{AbstractMethod, Access, Checker, Enclosing, ObjectDecl, Symbol, ensure_unique, name_expr};
use crate::hir::{BlockMember, Call, Callee, Expr, ExprKind, Instance, Signature};
use crate::problem::{Problem, Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{Argument, Decl, DeclKind, ObjectKind, TypeRef, TypeRefKind};
use crate::types::{Object, Type};

impl Checker<'_> {
    pub(super) fn object_decl(&self, object: &Object) -> Rc<ObjectDecl> {
        self.objects.get(&object.nominal.id).cloned().unwrap_or_default()
    }

    pub(super) fn instance(
        &mut self,
        decl: &Decl,
        ty: &TypeRef,
        args: &[Argument],
        initializer: Option<&[Decl]>,
    ) -> Result<()> {
        let enclosing = self.context.enclosing;
        ensure!(
            matches!(enclosing, Enclosing::TopLevel | Enclosing::ParserLocals | Enclosing::ControlLocals),
            ty.span,
            "an instance can only be declared at the top level, or among the locals of a parser or control"
        );

        let (object, value) = self.construct(ty, args, ty.span)?;
        self.ensure_instantiable(&object, ty.span)?;
        let is_open = matches!(object.kind, ObjectKind::Parser | ObjectKind::Control)
            && object.args.contains(&Type::DontCare);
        ensure!(!is_open, ty.span, "cannot infer the type arguments of `{}`", object.nominal.name);
        self.initializer(&object, initializer, decl.name.span)?;

        let is_main = enclosing == Enclosing::TopLevel && &*decl.name.name == "main";
        ensure!(
            !is_main || object.kind == ObjectKind::Package,
            decl.name.span,
            "`main` must be an instance of a package"
        );

        let external_name = self.external_name(&decl.annotations, &decl.name)?;
        let id = self.declare_variable(&decl.name, value.ty.clone(), Access::Known)?;
        let instance =
            Rc::new(Instance { id, annotations: self.published(&decl.annotations), external_name, value });

        if is_main {
            self.program.main = Some(instance.clone());
        }

        match enclosing {
            Enclosing::TopLevel => drop(self.program.instances.insert(id, instance)),
            _ => self.members.push(BlockMember::Instance(instance)),
        }
        Ok(())
    }

    fn ensure_instantiable(&self, object: &Object, span: Span) -> Result<()> {
        let place = match object.kind {
            ObjectKind::Parser if !self.is_in_parser() => "a parser can only be instantiated in a parser",
            ObjectKind::Control
                if !matches!(self.context.enclosing, Enclosing::ControlLocals | Enclosing::Apply) =>
            {
                "a control can only be instantiated in a control"
            }
            ObjectKind::Package if self.context.enclosing != Enclosing::TopLevel => {
                "a package can only be instantiated at the top level"
            }
            _ => return Ok(()),
        };
        bail!(span, "{place}")
    }

    /// `Type.apply(…)` applies an instance that has the type's name.
    pub(super) fn direct_instance(&mut self, ty: &TypeRef) -> Result<Expr> {
        let (object, value) = self.construct(ty, &[], ty.span)?;
        let Some(block) = &self.object_decl(&object).block else {
            bail!(ty.span, "`{}` has no `apply`", value.ty)
        };
        self.ensure_instantiable(&object, ty.span)?;

        let id = self.fresh_id();
        let name = name_expr(id, value.ty.clone(), ty.span, Access::Known);
        let instance =
            Instance { id, annotations: Rc::default(), external_name: block.external_name.clone(), value };
        self.members.push(BlockMember::Instance(Rc::new(instance)));
        Ok(name)
    }

    pub(super) fn constructor_call(&mut self, ty: &TypeRef, args: &[Argument], span: Span) -> Result<Expr> {
        let (object, value) = self.construct(ty, args, span)?;
        self.initializer(&object, None, span)?;
        Ok(value)
    }

    fn construct(&mut self, written: &TypeRef, args: &[Argument], span: Span) -> Result<(Rc<Object>, Expr)> {
        let (ty, is_inferred) = match &written.kind {
            TypeRefKind::Named(path, None) if let Symbol::Generic(generic) = self.lookup(path)? => {
                (generic, true)
            }
            _ => (self.resolve(written)?, false),
        };

        let Type::Object(object) = &ty else { bail!(written.span, "`{ty}` cannot be instantiated") };
        let decl = self.object_decl(object);
        ensure!(!decl.constructors.is_empty(), written.span, "`{ty}` has no constructor");

        let constructor = choose_overload(&decl.constructors, |signature| signature, args, span)?;
        let type_params = decl.type_params.iter().chain(&constructor.type_params).cloned().collect();
        let generic = Signature { type_params, ..constructor.clone() };

        let given = match (is_inferred, &decl.block) {
            (false, _) => substitution_of(&decl.type_params, &object.args),
            (true, None) => Vec::new(),
            // `infer_open_type_args` later takes the rest from the parameter that the instance is passed to.
            (true, Some(_)) => {
                substitution_of(&decl.type_params, &vec![Type::DontCare; decl.type_params.len()])
            }
        };
        let (types, args) = self.arguments(&generic, given, args, CallKind::Constructor, span)?;

        let type_args = decl.type_params.iter().map(|param| param.substitute(&types)).collect();
        let object = Rc::new(Object { nominal: object.nominal.clone(), kind: object.kind, args: type_args });
        let call = Call { callee: Callee::Constructor(object.clone(), decl.block.clone()), types, args };
        let ty = Type::Object(object.clone()).within_limits(span)?;
        Ok((object, Expr::new(ty, span, ExprKind::Call(call.into()))))
    }

    /// Infers the type arguments that a constructor call of a parser or control has left open.
    pub(super) fn infer_open_type_args(&self, value: Expr, wanted: &Type) -> Expr {
        let Type::Object(object) = &value.ty else { return value };
        if !object.args.contains(&Type::DontCare) {
            return value;
        }

        let params = &self.object_decl(object).type_params;
        let generic = Object { nominal: object.nominal.clone(), kind: object.kind, args: params.clone() };
        let mut unknowns =
            substitution_of(params, &object.args).into_iter().map(|(id, ty)| (id, Some(ty))).collect();
        self.infer(&Type::Object(generic.into()), wanted, &mut unknowns);

        let types: Vec<_> = unknowns.into_iter().filter_map(|(id, ty)| Some((id, ty?))).collect();
        self.with_type_args(value, params.iter().map(|param| param.substitute(&types)).collect())
    }

    /// Replaces the type arguments of a constructor call.
    pub(super) fn with_type_args(&self, value: Expr, args: Vec<Type>) -> Expr {
        let ExprKind::Call(call) = &value.kind else { return value };
        let Callee::Constructor(object, block) = &call.callee else { return value };

        let types = substitution_of(&self.object_decl(object).type_params, &args);
        let object = Rc::new(Object { nominal: object.nominal.clone(), kind: object.kind, args });
        let call = Call {
            callee: Callee::Constructor(object.clone(), block.clone()),
            types,
            args: call.args.clone(),
        };
        Expr::new(Type::Object(object), value.span, ExprKind::Call(call.into()))
    }

    /// Checks the implementations of an extern's abstract methods. No extern that p4k runs has any.
    fn initializer(&mut self, object: &Rc<Object>, written: Option<&[Decl]>, span: Span) -> Result<()> {
        let decl = self.object_decl(object);
        let name = &object.nominal.name;
        ensure!(
            written.is_none() || !decl.abstract_methods.is_empty(),
            span,
            "`{name}` has no abstract methods to implement"
        );

        let written = written.unwrap_or_default();
        ensure_unique(written.iter().map(|member| &member.name))?;
        self.scoped(|checker| {
            let this = name_expr(checker.fresh_id(), Type::Object(object.clone()), span, Access::Known);
            checker.context.enclosing = Enclosing::ControlLocals;
            checker.context.this = Some(this);
            let members = std::mem::take(&mut checker.members);
            let result = written.iter().try_for_each(|member| checker.implementation(object, &decl, member));
            checker.members = members;
            result
        })?;

        for AbstractMethod { position, is_optional } in &decl.abstract_methods {
            let method = &decl.methods[*position].name.name;
            let is_implemented = written.iter().any(|member| member.name.name == *method);
            ensure!(
                is_implemented || *is_optional,
                span,
                "the abstract method `{method}` of `{name}` is not implemented"
            );
        }

        Ok(())
    }

    fn implementation(&mut self, object: &Object, decl: &ObjectDecl, member: &Decl) -> Result<()> {
        let DeclKind::Function(prototype, block) = &member.kind else {
            self.declaration(member, &mut Vec::new());
            return Ok(());
        };

        let mut wanted = decl.abstract_methods.iter().map(|method| &decl.methods[method.position]);
        let Some(wanted) = wanted.find(|method| method.name.name == member.name.name) else {
            bail!(member.name.span, "`{}` has no abstract method `{}`", object.nominal.name, member.name.name)
        };

        let given = &self.routine(member, prototype, block, ParamOwner::Function)?.signature;
        let types = [
            substitution_of(&decl.type_params, &object.args),
            substitution_of(&wanted.type_params, &given.type_params),
        ]
        .concat();
        let agrees = wanted.params.len() >= given.params.len()
            && wanted.params[given.params.len()..].iter().all(|param| param.is_optional)
            && wanted.returns.substitute(&types) == given.returns
            && wanted
                .params
                .iter()
                .zip(&given.params)
                .all(|(a, b)| a.direction == b.direction && a.ty.substitute(&types) == b.ty);

        if !agrees {
            let problem =
                Problem::error(member.name.span, "this does not have the type of the abstract method");
            return Err(problem.note("declared here", wanted.name.span));
        }
        Ok(())
    }
}
