//! Where each kind of declaration may stand, and those of constants, variables, functions and actions.

use std::rc::Rc;

use super::signatures::ParamOwner;
use super::{Access, Checker, Context, Enclosing, Overload, Symbol};
use crate::hir::{BlockMember, Jump, Routine, Stmt};
use crate::problem::{Problem, Result, ensure};
use crate::syntax::ast::{self, Decl, DeclKind, Ident, Prototype, TypeRef};
use crate::types::Type;

impl Checker<'_> {
    /// Adds what the declaration does at run time to `body`.
    pub(super) fn declaration(&mut self, decl: &Decl, body: &mut Vec<Stmt>) {
        let result = self.annotations(&decl.annotations).and_then(|()| self.declaration_kind(decl, body));
        if self.problems.recover(result).is_none() {
            // Declare the name all the same, so that its uses cause no further errors.
            let declared = self.declare(&decl.name, Symbol::Poisoned);
            self.problems.recover(declared);
        }
        self.publish_type(decl);
    }

    fn declaration_kind(&mut self, decl: &Decl, body: &mut Vec<Stmt>) -> Result<()> {
        let name = &decl.name;
        let is_main = &*name.name == "main" && self.is_at_top_level();
        ensure!(
            !is_main || matches!(decl.kind, DeclKind::Instance { .. } | DeclKind::Function(..)),
            name.span,
            "`main` must be an instance of a package"
        );

        match &decl.kind {
            DeclKind::Constant(ty, value) => self.constant(name, ty, value, body),
            DeclKind::Variable(ty, value) => self.variable(name, ty, value.as_ref(), body),
            DeclKind::Instance { ty, args, initializer } => {
                self.instance(decl, ty, args, initializer.as_deref())
            }
            DeclKind::ValueSet(element, size) => self.value_set(decl, element, size),
            DeclKind::Errors(names) => self.errors(names),
            DeclKind::MatchKinds(names) => self.match_kinds(names),
            DeclKind::Enum(underlying, members) => self.enumeration(name, underlying.as_ref(), members),
            DeclKind::Record(kind, type_params, fields) => self.record(decl, *kind, type_params, fields),
            DeclKind::Typedef(written) => {
                let ty = self.resolve(written)?;
                ensure!(ty != Type::Void, written.span, "`void` cannot be given another name");
                self.declare(name, Symbol::Type(ty))
            }
            DeclKind::NewType(base) => self.new_type(name, base),
            DeclKind::Extern(type_params, methods) => self.extern_object(name, type_params, methods),
            DeclKind::ExternFunction(prototype) => {
                let signature =
                    self.scoped(|checker| checker.signature(name, prototype, ParamOwner::Extern))?;
                self.declare(
                    name,
                    Symbol::Functions(vec![Overload { signature: signature.into(), body: None }]),
                )
            }
            DeclKind::Function(prototype, block) => {
                ensure!(
                    self.is_at_top_level(),
                    name.span,
                    "a function can only be declared at the top level"
                );
                let function = self.routine(decl, prototype, block, ParamOwner::Function)?;
                let overload =
                    Overload { signature: function.signature.clone().into(), body: Some(function) };
                self.declare(name, Symbol::Functions(vec![overload]))
            }
            DeclKind::Action(prototype, block) => {
                let action = self.routine(decl, prototype, block, ParamOwner::Action)?;
                let is_bad_no_action = &*name.name == "NoAction"
                    && self.is_at_top_level()
                    && !(prototype.params.is_empty() && block.stmts.is_empty());
                ensure!(!is_bad_no_action, name.span, "`NoAction` must have no parameters and an empty body");
                self.declare(name, Symbol::Action(action))
            }
            DeclKind::Table(properties) => self.table(decl, properties),
            DeclKind::Interface(kind, prototype) => self.interface(name, *kind, prototype),
            DeclKind::Programmable(programmable) => self.programmable(decl, programmable),
        }
    }

    fn constant(
        &mut self,
        name: &Ident,
        written: &TypeRef,
        value: &ast::Expr,
        body: &mut Vec<Stmt>,
    ) -> Result<()> {
        let ty = self.resolve(written)?;
        ensure!(
            !ty.contains(&|ty| matches!(ty, Type::Object(_) | Type::Void | Type::DontCare)),
            written.span,
            "a constant cannot have the type `{ty}`"
        );

        let value = self.expr_as(value, &ty)?;
        let is_global = self.is_at_top_level();
        if value.is_constant() {
            if is_global {
                self.program.constants.insert(name.name.clone(), value.clone());
            }
            return self.declare(name, Symbol::Value(value));
        }

        ensure!(value.is_known && !is_global, value.span, "a constant's value must be known at compile time");
        let id = self.declare_variable(name, ty, Access::Known)?;
        match self.context.enclosing {
            Enclosing::ParserLocals | Enclosing::ControlLocals => {
                self.members.push(BlockMember::Constant(id, value))
            }
            _ => body.push(Stmt::Constant(id, value)),
        }
        Ok(())
    }

    fn variable(
        &mut self,
        name: &Ident,
        written: &TypeRef,
        value: Option<&ast::Expr>,
        body: &mut Vec<Stmt>,
    ) -> Result<()> {
        ensure!(self.scopes.len() > 1, name.span, "a variable cannot be declared at the top level");
        let ty = self.resolve(written)?;
        if !ty.is_data() || ty.contains(&|ty| *ty == Type::DontCare) {
            let problem = Problem::error(written.span, format!("a variable cannot have the type `{ty}`"));
            return Err(match ty {
                Type::Object(_) => {
                    problem.help(format!("an instance is declared as `{ty}(…) {}`", name.name))
                }
                _ => problem,
            });
        }

        let value =
            value.map(|value| self.expr_as(value, &ty)).and_then(|value| self.problems.recover(value));

        let id = self.declare_variable(name, ty.clone(), Access::Writable)?;
        body.push(Stmt::Variable { id, name: name.clone(), ty, initializer: value });
        Ok(())
    }

    pub(super) fn routine(
        &mut self,
        decl: &Decl,
        prototype: &Prototype,
        block: &ast::Block,
        owner: ParamOwner,
    ) -> Result<Rc<Routine>> {
        let external_name = self.external_name(&decl.annotations, &decl.name)?;
        let annotations = self.published(&decl.annotations);
        let is_top_level = self.is_at_top_level();
        self.referenced_vars.clear();

        self.scoped(|checker| {
            let signature = checker.signature(&decl.name, prototype, owner)?;
            checker.context = Context {
                enclosing: if owner == ParamOwner::Action { Enclosing::Action } else { Enclosing::Function },
                returns: Some(signature.returns.clone()).filter(|returns| *returns != Type::Void),
                is_in_loop: false,
                this: checker.context.this.take(),
            };

            let body = checker.body(block);
            ensure!(
                signature.returns == Type::Void || always_returns(&body) || checker.problems.has_errors(),
                decl.name.span,
                "`{}` does not return a value on every path",
                decl.name.name
            );

            let referenced_vars = std::mem::take(&mut checker.referenced_vars);
            Ok(Rc::new(Routine {
                id: checker.fresh_id(),
                signature,
                external_name,
                annotations,
                is_action: owner == ParamOwner::Action,
                is_top_level,
                referenced_vars,
                body,
            }))
        })
    }
}

fn always_returns(body: &[Stmt]) -> bool {
    body.iter().any(|stmt| match stmt {
        Stmt::Jump(Jump::Return, _) => true,
        Stmt::If(condition, then, otherwise) => match condition.number() {
            Some(number) => always_returns(if number.bit(0) { then } else { otherwise }),
            None => always_returns(then) && always_returns(otherwise),
        },
        Stmt::Atomic(_, body) => always_returns(body),
        Stmt::Switch { cases, default, .. } => {
            always_returns(default) && cases.iter().all(|case| always_returns(&case.body))
        }
        _ => false,
    })
}
