//! Checks statements. An error in one is reported, and checking goes on with the next.

use std::collections::HashSet;

use super::{Access, Checker, Enclosing, Symbol, annotations, name_expr};
use crate::hir::{Collection, Expr, ExprKind, Jump, Property, Stmt, SwitchCase};
use crate::problem::{Problem, Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{self, Ident, StmtKind, TypeRef};
use crate::types::Type;

impl Checker<'_> {
    pub(super) fn block(&mut self, block: &ast::Block) -> Vec<Stmt> {
        self.scoped(|checker| checker.body(block))
    }

    /// A block whose declarations join the present scope.
    pub(super) fn body(&mut self, block: &ast::Block) -> Vec<Stmt> {
        let annotated = self.annotations(&block.annotations);
        self.problems.recover(annotated);

        let body = self.statements(&block.stmts);
        match annotations::find(&block.annotations, "atomic") {
            Some(atomic) => vec![Stmt::Atomic(atomic.name.span, body)],
            None => body,
        }
    }

    fn statements(&mut self, written: &[ast::Stmt]) -> Vec<Stmt> {
        let mut body = Vec::new();
        for stmt in written {
            let result = self.statement(stmt, &mut body);
            self.problems.recover(result);
        }
        body
    }

    fn substatement(&mut self, written: &ast::Stmt) -> Vec<Stmt> {
        self.statements(std::slice::from_ref(written))
    }

    fn statement(&mut self, written: &ast::Stmt, body: &mut Vec<Stmt>) -> Result<()> {
        let span = written.span;
        match &written.kind {
            StmtKind::Empty => {}
            StmtKind::Declaration(decl) => self.declaration(decl, body),
            StmtKind::Block(block) => body.append(&mut self.block(block)),
            StmtKind::Assign(target, op, value) => body.push(self.assignment(target, *op, value, span)?),
            StmtKind::Call(call) => {
                let call = self.call_or_value(call)?;
                ensure!(
                    !matches!(call.ty, Type::Object(_)) || call.has_effects,
                    span,
                    "an instance needs a name"
                );
                body.push(Stmt::Evaluate(call));
            }
            StmtKind::If(condition, then, otherwise) => {
                let condition = self.expr_as(condition, &Type::Bool);
                let condition = self.problems.recover(condition);
                let then = self.substatement(then);
                let otherwise =
                    otherwise.as_ref().map(|otherwise| self.substatement(otherwise)).unwrap_or_default();
                body.extend(condition.map(|condition| Stmt::If(condition, then, otherwise)));
            }
            StmtKind::Switch(subject, cases) => body.push(self.switch(subject, cases, span)?),
            StmtKind::For { init, condition, update, body: repeated } => self.scoped(|checker| {
                body.append(&mut checker.statements(init));
                let condition = match condition {
                    Some(condition) => checker.expr_as(condition, &Type::Bool)?,
                    None => Expr::constant(Type::Bool, span, 1),
                };
                let update = checker.statements(update);
                checker.context.is_in_loop = true;
                body.push(Stmt::For { condition, update, body: checker.substatement(repeated) });
                Ok(())
            })?,
            StmtKind::ForIn { ty, name, collection, body: repeated } => {
                body.push(self.scoped(|checker| checker.for_each(ty, name, collection, repeated))?);
            }
            StmtKind::Return(value) => body.push(self.return_statement(value.as_ref(), span)?),
            StmtKind::Exit => {
                let is_allowed = matches!(self.context.enclosing, Enclosing::Apply | Enclosing::Action);
                ensure!(is_allowed, span, "`exit` is only allowed in controls and actions");
                body.push(Stmt::Jump(Jump::Exit, None));
            }
            StmtKind::Break | StmtKind::Continue => {
                ensure!(
                    self.context.is_in_loop,
                    span,
                    "`break` and `continue` are only allowed in a `for` loop"
                );
                let jump = if matches!(written.kind, StmtKind::Break) { Jump::Break } else { Jump::Continue };
                body.push(Stmt::Jump(jump, None));
            }
        }
        Ok(())
    }

    fn assignment(
        &mut self,
        target: &ast::Expr,
        op: Option<ast::BinaryOp>,
        value: &ast::Expr,
        span: Span,
    ) -> Result<Stmt> {
        let target = self.expr(target)?;
        ensure_writable(&target)?;

        let Some(op) = op else {
            let value = self.expr_as(value, &target.ty)?;
            return Ok(Stmt::Assign(target, value));
        };

        let id = self.fresh_id();
        let value = self.expr(value)?;
        let old = name_expr(id, target.ty.clone(), target.span, Access::ReadOnly);
        let value = self.binary(op, old, value, span)?;
        let value = self.coerce(value, &target.ty)?;
        Ok(Stmt::Update { target, old: id, value })
    }

    fn return_statement(&mut self, value: Option<&ast::Expr>, span: Span) -> Result<Stmt> {
        ensure!(!self.is_in_parser(), span, "`return` is not allowed in a parser");
        let value = match (value, self.context.returns.clone()) {
            (Some(value), Some(ty)) => Some(self.expr_as(value, &ty)?),
            (None, None) => None,
            (Some(value), None) => bail!(value.span, "only a function with a return type can return a value"),
            (None, Some(ty)) => bail!(span, "this must return a value of type `{ty}`"),
        };
        Ok(Stmt::Jump(Jump::Return, value))
    }

    fn for_each(
        &mut self,
        ty: &TypeRef,
        name: &Ident,
        written: &ast::Expr,
        body: &ast::Stmt,
    ) -> Result<Stmt> {
        let ty = self.resolve(ty)?;
        ensure!(ty.is_data(), name.span, "a variable cannot have the type `{ty}`");

        let collection = if let ast::ExprKind::Range(bounds) = &written.kind {
            ensure!(ty.is_numeric(), written.span, "a range needs numbers, not `{ty}`");
            Collection::Range(self.expr_as(&bounds[0], &ty)?, self.expr_as(&bounds[1], &ty)?)
        } else {
            let collection = self.expr(written)?;
            Collection::Elements(match &collection.ty {
                Type::Stack(element, _) if **element == ty => collection,
                _ => self.coerce(collection, &Type::List(ty.clone().into()))?,
            })
        };

        let variable = self.declare_variable(name, ty.clone(), Access::Writable)?;
        self.context.is_in_loop = true;
        Ok(Stmt::ForEach { variable, ty, collection, body: self.substatement(body) })
    }

    fn switch(
        &mut self,
        subject: &ast::Expr,
        written: &[(ast::Expr, Option<ast::Block>)],
        span: Span,
    ) -> Result<Stmt> {
        ensure!(!self.is_in_parser(), span, "`switch` is not allowed in a parser");
        let subject = self.expr(subject)?;
        let is_legal =
            subject.ty == Type::Int || subject.ty.scalar_width().is_some() && subject.ty != Type::Bool;
        ensure!(is_legal, subject.span, "cannot switch on a value of type `{}`", subject.ty);

        let mut cases = Vec::new();
        let mut default = Vec::new();
        let mut labels = Vec::new();
        let mut seen = HashSet::new();
        for (position, (label, block)) in written.iter().enumerate() {
            if matches!(label.kind, ast::ExprKind::DontCare) {
                ensure!(
                    position + 1 == written.len(),
                    label.span,
                    "`default` must be the last label, and stand only once"
                );
                default = block.as_ref().map(|block| self.block(block)).unwrap_or_default();
                continue;
            }

            let label = self.label(label, &subject.ty)?;
            let is_new = label.number().is_none_or(|number| seen.insert(number.clone()));
            ensure!(is_new, label.span, "this label is a duplicate");
            labels.push(label);

            if let Some(block) = block {
                cases.push(SwitchCase { labels: std::mem::take(&mut labels), body: self.block(block) });
            }
        }

        Ok(Stmt::Switch { subject, cases, default })
    }

    /// A `switch` label. An action's name becomes its position in the table's `actions`.
    fn label(&mut self, written: &ast::Expr, ty: &Type) -> Result<Expr> {
        let span = written.span;
        let Type::ActionRun(table) = ty else {
            let label = self.expr_as(written, ty)?;
            ensure!(label.is_known, span, "a label must be a compile-time constant");
            return Ok(label);
        };

        let (ast::ExprKind::Path(path), Some(table)) = (&written.kind, self.tables.get(table)) else {
            bail!(span, "this label must be an action's name, or `default`")
        };
        let Symbol::Action(action) = self.lookup(path)? else {
            bail!(span, "this label must be an action's name, or `default`")
        };

        let Some(position) = table.actions.iter().position(|listed| listed.action.id == action.id) else {
            bail!(span, "`{}` is not among the table's actions", path.ident.name)
        };
        Ok(Expr::constant(ty.clone(), span, position))
    }
}

/// Refuses anything but an l-value.
pub fn ensure_writable(target: &Expr) -> Result<()> {
    let problem = || Problem::error(target.span, "this cannot be written to");
    match &target.kind {
        ExprKind::Name { is_writable: true, .. } => Ok(()),
        ExprKind::Name { .. } => {
            Err(problem().help("only variables, and `out` and `inout` parameters, can be"))
        }
        ExprKind::Component(base, _) | ExprKind::Property(base, Property::Next) => ensure_writable(base),
        ExprKind::Index(operands) | ExprKind::Slice(operands) => ensure_writable(&operands[0]),
        _ => Err(problem()),
    }
}
