//! Annotations in the form that is published to the control plane.
//!
//! ```text
//! @pkginfo(name = "l2", version = "3")     name: "l2", version: "3"
//! @weights[1 + 1, true]                    2, true
//! @refers_to(vrfs, id)                     "vrfs", "id"
//! ```

use p4k_artifact::declarations::{Annotation, Literal};

use super::{Checker, Symbol};
use crate::hir::{Annotations, ExprKind};
use crate::preprocess::{Token, TokenKind};
use crate::syntax::ast::{self, Decl, DeclKind, Path};
use crate::syntax::number;
use crate::types::Type;

impl Checker<'_> {
    /// Call it only for annotations that have been checked.
    pub(super) fn published(&mut self, written: &[ast::Annotation]) -> Annotations {
        written.iter().map(|annotation| self.published_annotation(annotation)).collect()
    }

    /// Keeps the annotations of a type that has just been declared.
    pub(super) fn publish_type(&mut self, decl: &Decl) {
        let is_type = matches!(decl.kind, DeclKind::Record(..) | DeclKind::NewType(_) | DeclKind::Enum(..));
        if !is_type || decl.annotations.is_empty() {
            return;
        }

        let id = match self.lookup(&Path { ident: decl.name.clone(), is_absolute: false }) {
            Ok(Symbol::Type(Type::Record(it)) | Symbol::Generic(Type::Record(it))) => it.nominal.id,
            Ok(Symbol::Type(Type::New(it))) => it.nominal.id,
            Ok(Symbol::Type(Type::Enum(it))) => it.nominal.id,
            _ => return,
        };
        let annotations = self.published(&decl.annotations);
        self.program.type_annotations.insert(id, annotations);
    }

    fn published_annotation(&mut self, written: &ast::Annotation) -> Annotation {
        let arguments = if written.args.is_empty() {
            written.body.split(|token| token.is(",")).filter(|part| !part.is_empty()).map(argument).collect()
        } else {
            written.args.iter().map(|arg| self.evaluated(written, arg)).collect()
        };

        Annotation {
            name: written.name.name.to_string(),
            is_structured: written.is_structured,
            body: spaced(&written.body),
            arguments,
        }
    }

    fn evaluated(&mut self, owner: &ast::Annotation, arg: &ast::Argument) -> (Option<String>, Literal) {
        let value = self.expr(&arg.value).ok().map(|value| (value.kind, value.ty));
        let literal = match value {
            Some((ExprKind::Text(text), _)) => Literal::Text(text.to_string()),
            Some((ExprKind::Number(number), Type::Bool)) => Literal::Bool(number.bit(0)),
            Some((ExprKind::Number(number), _)) => {
                i64::try_from(&number).map_or_else(|_| Literal::Text(number.to_string()), Literal::Integer)
            }
            _ => Literal::Text(spaced(&owner.body)),
        };
        (arg.name.as_ref().map(|ident| ident.name.to_string()), literal)
    }
}

fn argument(tokens: &[Token]) -> (Option<String>, Literal) {
    match tokens {
        [name, equals, value @ ..] if equals.is("=") => (Some(name.text.to_string()), literal(value)),
        _ => (None, literal(tokens)),
    }
}

fn literal(tokens: &[Token]) -> Literal {
    let integer = |token: &Token| match number(token) {
        Ok(ast::ExprKind::Number { value, .. }) => i64::try_from(value).ok().map(Literal::Integer),
        _ => None,
    };

    let found = match tokens {
        [token] if token.kind == TokenKind::Number => integer(token),
        // `@p4runtime_translation` takes a width in this form too.
        [bit, open, width, close] if bit.is("bit") && open.is("<") && close.is(">") => integer(width),
        [token] if token.kind == TokenKind::String => {
            Some(Literal::Text(token.text[1..token.text.len() - 1].to_owned()))
        }
        [token] if token.is("true") || token.is("false") => Some(Literal::Bool(token.is("true"))),
        _ => None,
    };
    found.unwrap_or_else(|| Literal::Text(spaced(tokens)))
}

fn spaced(tokens: &[Token]) -> String {
    Vec::from_iter(tokens.iter().map(|token| &*token.text)).join(" ")
}
