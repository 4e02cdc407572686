//! Tables: their keys, actions and other properties.

use std::collections::BTreeSet;
use std::rc::Rc;

use p4k_artifact::declarations;
use p4k_artifact::interface::ActionScope;

use super::arguments::CallKind;
use super::key_names::key_name;
use super::{Access, Checker, Enclosing, Symbol, annotations, ensure_unique, name_expr};
use crate::hir::{
    Arg, BlockMember, BoundAction, Expr, ExprKind, Key, ListedAction, Routine, Signature, Table,
    TableProperty,
};
use crate::problem::{Problem, Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{self, Annotation, Argument, Decl, Direction, Ident, Path, Property, PropertyValue};
use crate::types::Type;

impl Checker<'_> {
    pub(super) fn table(&mut self, decl: &Decl, written: &[Property]) -> Result<()> {
        ensure_unique(written.iter().map(|property| &property.name))?;
        let table = Rc::new(self.scoped(|checker| checker.table_properties(decl, written))?);

        let name = name_expr(table.id, Type::Table(table.id), decl.name.span, Access::Known);
        self.declare(&decl.name, Symbol::Value(name))?;
        self.tables.insert(table.id, table.clone());
        self.members.push(BlockMember::Table(table));
        Ok(())
    }

    fn table_properties(&mut self, decl: &Decl, written: &[Property]) -> Result<Table> {
        let span = decl.name.span;
        let mut keys = None;
        let mut actions = None;
        let mut default = None;
        let mut entries = None;
        let mut properties = Vec::new();

        for property in written {
            self.context.enclosing = Enclosing::ActionList;
            match &property.value {
                PropertyValue::Keys(written) => {
                    self.context.enclosing = Enclosing::TableKey;
                    keys = Some(self.check_each(written, Self::key)?);
                }
                PropertyValue::Actions(written) => actions = Some(self.action_list(written)?),
                PropertyValue::Entries(written) => {
                    if keys.as_ref().is_none_or(Vec::is_empty) && !written.is_empty() {
                        return Err(Problem::error(property.name.span, "`entries` needs a `key` before it")
                            .note("in this table", span));
                    }
                    entries = Some((property, written));
                }
                PropertyValue::Other(value) if &*property.name.name == "default_action" => {
                    ensure!(
                        actions.is_some(),
                        property.name.span,
                        "`default_action` needs `actions` before it"
                    );
                    default = Some((property, value));
                }
                // This names an action, so it is checked below, once the list of actions is known.
                PropertyValue::Other(_) if property.name.name.ends_with("empty_group_action") => {}
                PropertyValue::Other(value) => {
                    properties.push(self.other_property(&decl.name, property, value)?)
                }
            }
        }

        let Some(mut actions) = actions else {
            bail!(span, "the table `{}` has no `actions`", decl.name.name)
        };

        self.context.enclosing = Enclosing::ActionList;
        let default_action = match default {
            Some((_, value)) => self.bound_action(value, &actions, ActionScope::TableOnly)?,
            None => self.no_action(&mut actions, span)?,
        };
        let empty_group_action = written.iter().find_map(|property| match &property.value {
            PropertyValue::Other(value) if property.name.name.ends_with("empty_group_action") => {
                Some(self.bound_action(value, &actions, ActionScope::DefaultOnly))
            }
            _ => None,
        });

        let mut table = Table {
            id: self.fresh_id(),
            span,
            external_name: self.external_name(&decl.annotations, &decl.name)?,
            annotations: self.published(&decl.annotations),
            keys: keys.unwrap_or_default(),
            actions,
            default_action,
            default_is_const: default.is_some_and(|(property, _)| property.is_const),
            empty_group_action: empty_group_action.transpose()?,
            entries: Vec::new(),
            entries_are_const: entries.is_some_and(|(property, _)| property.is_const),
            properties,
        };

        if let Some((_, written)) = entries {
            table.entries =
                self.entries(&table, written).map_err(|problem| problem.note("in this table", span))?;
        }
        Ok(table)
    }

    /// Checks every item, so that all their errors are reported and not only the first.
    pub(super) fn check_each<A, B>(
        &mut self,
        items: &[A],
        mut check: impl FnMut(&mut Self, &A) -> Result<B>,
    ) -> Result<Vec<B>> {
        let mut checked = Vec::new();
        for item in items {
            let result = check(self, item);
            checked.extend(self.problems.recover(result));
        }
        if checked.len() == items.len() { Ok(checked) } else { Err(Problem::already_reported()) }
    }

    fn other_property(
        &mut self,
        table: &Ident,
        property: &Property,
        written: &ast::Expr,
    ) -> Result<TableProperty> {
        let name = property.name.clone();
        let value = self.expr(written)?;

        let (expected, is_legal) = match &*name.name {
            "size" => ("number", value.ty.representation().is_numeric() && value.is_known),
            "priority_delta" => (
                "positive number",
                value.ty.is_numeric() && value.number().is_some_and(|delta| *delta > 0.into()),
            ),
            "largest_priority_wins" => ("`bool`", value.ty == Type::Bool && value.is_constant()),
            _ => ("", true),
        };
        ensure!(is_legal, value.span, "`{}` must be a constant {expected}", name.name);

        let external_name = self
            .annotated_name(&property.annotations)?
            .unwrap_or_else(|| format!("{}_{}", table.name, name.name).into());
        Ok(TableProperty { name, annotations: self.published(&property.annotations), external_name, value })
    }

    fn key(&mut self, written: &ast::Key) -> Result<Key> {
        self.annotations(&written.annotations)?;
        let value = self.expr(&written.value)?;
        let is_legal =
            value.ty.scalar_width().is_some() && value.ty.is_data() || matches!(value.ty, Type::Var(_));
        ensure!(is_legal, value.span, "a key cannot have the type `{}`", value.ty);

        let kind = self.lookup(&Path { ident: written.kind.clone(), is_absolute: true })?;
        let Symbol::Value(Expr { ty: Type::MatchKind, kind: ExprKind::Text(name), .. }) = kind else {
            bail!(written.kind.span, "`{}` is not a match kind", written.kind.name)
        };
        let is_ordered = value.ty.representation().is_numeric() || matches!(value.ty, Type::Var(_));
        ensure!(is_ordered || &*name != "lpm", value.span, "an lpm key must be a number, not `{}`", value.ty);

        let external_name = self
            .annotated_name(&written.annotations)?
            .or_else(|| Some(key_name(&written.value, &value)?.into()));
        let annotations = self.published(&written.annotations);
        Ok(Key { value, kind: Ident { name, span: written.kind.span }, external_name, annotations })
    }

    /// Splits `action` or `action(args)` into the action and its arguments.
    fn action_reference<'a>(&self, written: &'a ast::Expr) -> Result<(Rc<Routine>, &'a [Argument])> {
        let (callee, args) = match &written.kind {
            ast::ExprKind::Call(callee, None, args) => (&**callee, &args[..]),
            _ => (written, &[][..]),
        };
        match &callee.kind {
            ast::ExprKind::Path(path) if let Symbol::Action(action) = self.lookup(path)? => {
                Ok((action, args))
            }
            _ => bail!(callee.span, "expected an action"),
        }
    }

    fn action_list(&mut self, written: &[(Vec<Annotation>, ast::Expr)]) -> Result<Vec<ListedAction>> {
        let actions = self.check_each(written, |checker, (annotations, reference)| {
            checker.listed_action(annotations, reference)
        })?;

        let names: Vec<_> = actions
            .iter()
            .zip(written)
            .map(|(listed, (_, at))| Ident { span: at.span, ..listed.action.signature.name.clone() })
            .collect();
        ensure_unique(&names)?;
        Ok(actions)
    }

    fn listed_action(&mut self, annotations: &[Annotation], written: &ast::Expr) -> Result<ListedAction> {
        self.annotations(annotations)?;
        let (action, args) = self.action_reference(written)?;
        let mut signature: Signature = action.signature.clone();
        signature.params.retain(|param| param.direction != Direction::None);
        if let Some((extra, param)) =
            args.get(signature.params.len()).zip(action.signature.data_params().next())
        {
            bail!(extra.value.span, "`{}` cannot be given here: the control plane sets it", param.name.name);
        }
        let (_, args) = self.arguments(&signature, Vec::new(), args, CallKind::Action, written.span)?;

        let table_only = annotations::find(annotations, "tableonly");
        let default_only = annotations::find(annotations, "defaultonly");
        let scope = match (table_only, default_only) {
            (None, None) => ActionScope::Any,
            (Some(_), None) => ActionScope::TableOnly,
            (None, Some(_)) => ActionScope::DefaultOnly,
            (Some(_), Some(_)) => {
                bail!(written.span, "an action cannot be both `@tableonly` and `@defaultonly`")
            }
        };

        Ok(ListedAction { action, args, scope, annotations: self.published(annotations) })
    }

    /// A table with no `default_action` runs `NoAction`, whether or not it lists it.
    fn no_action(&mut self, actions: &mut Vec<ListedAction>, span: Span) -> Result<BoundAction> {
        let name = Ident { name: "NoAction".into(), span };
        // A program that does not include `core.p4` has not declared it.
        if !self.scopes[0].contains_key(&name.name) {
            let signature = Signature {
                name: name.clone(),
                type_params: Vec::new(),
                params: Vec::new(),
                returns: Type::Void,
            };
            let action = Routine {
                id: self.fresh_id(),
                signature,
                external_name: ".NoAction".into(),
                annotations: Rc::default(),
                is_action: true,
                is_top_level: true,
                referenced_vars: BTreeSet::new(),
                body: Vec::new(),
            };
            self.scopes[0].insert(name.name.clone(), (Symbol::Action(action.into()), span));
        }

        let Symbol::Action(action) = self.lookup(&Path { ident: name, is_absolute: true })? else {
            let declared = self.scopes[0].get("NoAction").map_or(span, |(_, declared)| *declared);
            return Err(Problem::error(span, "this table needs `NoAction` to be an action")
                .note("declared here", declared));
        };

        let position =
            actions.iter().position(|listed| listed.action.id == action.id).unwrap_or(actions.len());
        if position == actions.len() {
            let annotations =
                [declarations::Annotation { name: "defaultonly".into(), ..Default::default() }].into();
            actions.push(ListedAction {
                action,
                args: Vec::new(),
                scope: ActionScope::DefaultOnly,
                annotations,
            });
        }
        Ok(BoundAction { position, data: Vec::new() })
    }

    /// Checks the action of an entry or a default. It must be listed, with a scope other than `forbidden`.
    pub(super) fn bound_action(
        &mut self,
        written: &ast::Expr,
        actions: &[ListedAction],
        forbidden: ActionScope,
    ) -> Result<BoundAction> {
        let span = written.span;
        let (action, args) = self.action_reference(written)?;
        let name = &action.signature.name.name;
        let Some(position) = actions.iter().position(|listed| listed.action.id == action.id) else {
            bail!(span, "`{name}` is not among the table's actions")
        };

        let annotation = if forbidden == ActionScope::TableOnly { "@tableonly" } else { "@defaultonly" };
        ensure!(
            actions[position].scope != forbidden,
            span,
            "`{name}` is `{annotation}`, so it cannot be used here"
        );

        let (_, mut args) = self.arguments(&action.signature, Vec::new(), args, CallKind::Action, span)?;
        args.sort_by_key(|arg| arg.position);
        let mut data = Vec::new();
        for Arg { position: at, direction, value } in args {
            if direction == Direction::None {
                ensure!(value.is_known, value.span, "this argument must be a compile-time constant");
                data.push(value);
            } else {
                let is_as_listed = actions[position]
                    .args
                    .iter()
                    .any(|listed| listed.position == at && is_alike(&listed.value, &value));
                ensure!(
                    is_as_listed,
                    value.span,
                    "this argument differs from the one in the table's `actions`"
                );
            }
        }
        Ok(BoundAction { position, data })
    }
}

/// Whether two expressions are written alike.
fn is_alike(a: &Expr, b: &Expr) -> bool {
    use ExprKind::*;
    let all = |a: &[Expr], b: &[Expr]| a.iter().zip(b).all(|(a, b)| is_alike(a, b));
    match (&a.kind, &b.kind) {
        (Number(a), Number(b)) => a == b,
        (Text(a), Text(b)) => a == b,
        (Zero, Zero) | (SizeOf(..), SizeOf(..)) => true,
        (Name { id: a, .. }, Name { id: b, .. }) => a == b,
        (Aggregate(a), Aggregate(b)) => a.iter().zip(&**b).all(|(a, b)| a.0 == b.0 && is_alike(&a.1, &b.1)),
        (Component(a, x), Component(b, y)) => x == y && is_alike(a, b),
        (Property(a, x), Property(b, y)) => x == y && is_alike(a, b),
        (Unary(x, a), Unary(y, b)) => x == y && is_alike(a, b),
        (Cast(a), Cast(b)) => is_alike(a, b),
        (Index(a), Index(b)) | (Slice(a), Slice(b)) => all(&**a, &**b),
        (Binary(x, a), Binary(y, b)) => x == y && all(&**a, &**b),
        (Conditional(a), Conditional(b)) => all(&**a, &**b),
        (Call(a), Call(b)) => {
            a.callee.name() == b.callee.name()
                && a.args.iter().zip(&b.args).all(|(a, b)| is_alike(&a.value, &b.value))
        }
        _ => false,
    }
}
