//! Parsers and controls.

use std::collections::HashMap;
use std::rc::Rc;

use super::signatures::ParamOwner;
use super::type_declarations::as_apply;
use super::{Checker, Enclosing, ObjectDecl, Symbol, ensure_unique};
use crate::hir::{Block, BlockMember, Destination, Expr, Param, SelectCase, Signature, State};
use crate::problem::{Problem, Result, bail, ensure};
use crate::syntax::ast::{self, Body, Decl, Ident, ObjectKind, Programmable, Transition, TypeRef};
use crate::types::Type;

type Destinations<'a> = HashMap<&'a str, Destination>;

impl Checker<'_> {
    pub(super) fn programmable(&mut self, decl: &Decl, written: &Programmable) -> Result<()> {
        let (kind, enclosing) = match written.body {
            Body::Parser(_) => (ObjectKind::Parser, Enclosing::ParserLocals),
            Body::Control(_) => (ObjectKind::Control, Enclosing::ControlLocals),
        };
        let external_name = self.annotated_name(&decl.annotations)?.unwrap_or_else(|| decl.name.name.clone());

        self.members.clear();
        let object = self.scoped(|checker| {
            let mut apply = checker.signature(&decl.name, &written.prototype, ParamOwner::Block)?;
            let constructor = checker.params(&written.constructor, ParamOwner::BlockConstructor)?;
            let is_foreign = |param: &&Param| {
                param.ty.object_kind().is_some_and(|its| its != kind && its != ObjectKind::Extern)
            };
            if let Some(param) = constructor.iter().find(is_foreign) {
                bail!(param.name.span, "a parser and a control cannot be instantiated in one another");
            }

            checker.context.enclosing = enclosing;
            let mut body = Vec::new();
            let mut states = Vec::new();
            // The locals may hide the parameters.
            checker.scopes.push(HashMap::new());
            for local in &written.locals {
                checker.declaration(local, &mut body);
            }

            match &written.body {
                Body::Parser(written) => states = checker.states(&decl.name, written)?,
                Body::Control(block) => {
                    checker.context.enclosing = Enclosing::Apply;
                    body.append(&mut checker.block(block));
                }
            }

            let members = std::mem::take(&mut checker.members);
            let block = Block {
                name: decl.name.name.clone(),
                external_name,
                params: apply.params.clone(),
                constructor: constructor.clone(),
                members,
                body,
                states,
            };
            Ok(ObjectDecl {
                type_params: std::mem::take(&mut apply.type_params),
                constructors: vec![Signature { params: constructor, ..apply.clone() }],
                methods: vec![as_apply(apply)],
                abstract_methods: Vec::new(),
                block: Some(Rc::new(block)),
            })
        })?;

        self.declare_object(&decl.name, kind, object)
    }

    fn states(&mut self, parser: &Ident, written: &[ast::State]) -> Result<Vec<State>> {
        ensure_unique(written.iter().map(|state| &state.name))?;

        // `start` comes first, and the rest keep their order.
        let mut written: Vec<_> = written.iter().collect();
        written.sort_by_key(|state| &*state.name.name != "start");

        let mut destinations =
            Destinations::from([("accept", Destination::Accept), ("reject", Destination::Reject)]);
        for (position, state) in written.iter().enumerate() {
            let Ident { name, span } = &state.name;
            let is_new = destinations.insert(name, Destination::State(position)).is_none();
            ensure!(is_new, *span, "the state `{name}` is built in, and cannot be declared");
            if let Some((_, first)) = self.scopes.last().and_then(|scope| scope.get(name)) {
                return Err(super::declared_twice(&state.name, *first));
            }
        }

        ensure!(
            destinations.contains_key("start"),
            parser.span,
            "the parser `{}` has no `start` state",
            parser.name
        );

        self.context.enclosing = Enclosing::State;
        let mut states = Vec::new();
        for state in written {
            let checked = self.scoped(|checker| checker.state(state, &destinations));
            states.extend(self.problems.recover(checked));
        }

        ensure!(
            self.problems.has_errors() || can_end(&states),
            parser.span,
            "the parser `{}` never reaches `accept` or `reject`",
            parser.name
        );
        Ok(states)
    }

    fn state(&mut self, written: &ast::State, destinations: &Destinations) -> Result<State> {
        let destination = |ident: &Ident| {
            let Ident { name, span } = ident;
            let unknown = || {
                Problem::error(*span, format!("there is no state `{name}`"))
                    .suggest(name, destinations.keys())
            };
            destinations.get(&**name).copied().ok_or_else(unknown)
        };

        self.stacks.clear();
        let body = self.body(&written.body);

        let always = |destination| vec![SelectCase { keysets: Vec::new(), destination }];
        let (subjects, cases) = match &written.transition {
            None => (Vec::new(), always(Destination::Reject)),
            Some(Transition::To(next)) => (Vec::new(), always(destination(next)?)),
            Some(Transition::Select(subjects, written)) => {
                let subjects =
                    subjects.iter().map(|subject| self.subject(subject)).collect::<Result<Vec<_>>>()?;
                let types: Vec<_> = subjects.iter().map(|subject| subject.ty.clone()).collect();
                let mut cases = Vec::new();
                for (keyset, next) in written {
                    let case = self
                        .keysets(keyset, &types)
                        .and_then(|keysets| Ok(SelectCase { keysets, destination: destination(next)? }));
                    cases.extend(self.problems.recover(case));
                }
                (subjects, cases)
            }
        };

        Ok(State {
            name: written.name.name.to_string(),
            span: written.name.span,
            body,
            subjects,
            cases,
            stacks: std::mem::take(&mut self.stacks),
        })
    }

    fn subject(&mut self, written: &ast::Expr) -> Result<Expr> {
        let subject = self.expr(written)?;

        let has_struct = subject.ty.contains(&|ty| matches!(ty, Type::Record(_)));
        ensure!(
            is_selectable(&subject.ty) && !has_struct,
            subject.span,
            "cannot select on a value of type `{}`",
            subject.ty
        );
        Ok(subject)
    }

    pub(super) fn value_set(&mut self, decl: &Decl, written: &TypeRef, size: &ast::Expr) -> Result<()> {
        let element = self.resolve(written)?;
        if !is_selectable(&element) {
            bail!(written.span, "a value set cannot hold `{element}`");
        }

        let size = self.numeric(size)?;
        ensure!(size.is_known, size.span, "a value set's size must be a constant");

        let id = self.fresh_id();
        let external_name = self.external_name(&decl.annotations, &decl.name)?;
        let annotations = self.published(&decl.annotations);
        self.members.push(BlockMember::ValueSet {
            id,
            external_name,
            annotations,
            element: element.clone(),
            size,
        });
        self.declare(&decl.name, Symbol::ValueSet(id, element))
    }
}

fn is_selectable(ty: &Type) -> bool {
    match ty {
        Type::Tuple(items) => items.iter().all(is_selectable),
        Type::Record(record) => {
            record.kind == ast::RecordKind::Struct && ty.inner().into_iter().all(is_selectable)
        }
        _ => ty.scalar_width().is_some(),
    }
}

/// Whether some path from `start` leaves the parser. A `select` with no cases does, with `NoMatch`.
fn can_end(states: &[State]) -> bool {
    let mut seen = vec![false; states.len()];
    let mut pending = vec![Destination::State(0)];
    while let Some(destination) = pending.pop() {
        let Destination::State(position) = destination else { return true };
        if !std::mem::replace(&mut seen[position], true) {
            if states[position].cases.is_empty() {
                return true;
            }
            pending.extend(states[position].cases.iter().map(|case| case.destination));
        }
    }
    false
}
