//! A recursive-descent parser for P4-16. As in C, the grammar depends on which names are types.

pub mod ast;
mod declarations;
mod expressions;
mod programmable;
mod statements;
mod types;

use std::collections::HashMap;

use ast::{Decl, Ident, Name};

use crate::limits;
use crate::preprocess::{Token, TokenKind};
use crate::problem::{Problem, Problems, Result, ensure};
use crate::source::Span;

/// `apply`, `key`, `actions`, `state`, `entries`, `type`, `priority` and `list` are names as well as keywords.
const RESERVED: [&str; 41] = [
    "_",
    "abstract",
    "action",
    "bit",
    "bool",
    "break",
    "const",
    "continue",
    "control",
    "default",
    "else",
    "enum",
    "error",
    "exit",
    "extern",
    "false",
    "for",
    "header",
    "header_union",
    "if",
    "in",
    "inout",
    "int",
    "match_kind",
    "out",
    "package",
    "parser",
    "return",
    "select",
    "string",
    "struct",
    "switch",
    "table",
    "this",
    "transition",
    "true",
    "tuple",
    "typedef",
    "value_set",
    "varbit",
    "void",
];

/// `tokens` ends with `End`.
pub fn parse(tokens: &[Token], problems: &mut Problems) -> Vec<Decl> {
    let mut parser = Parser { tokens, at: 0, depth: 0, deepest: 0, scopes: vec![HashMap::new()], problems };
    let mut declarations = Vec::new();
    while !parser.is_done() {
        if !parser.eat(";") {
            let start = parser.at;
            parser.recovering(|parser| parser.top_level(&mut declarations));
            parser.at = parser.at.max(start + 1);
        }
    }
    declarations
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Meaning {
    Type,
    Value,
}

struct Parser<'a> {
    tokens: &'a [Token],
    at: usize,
    depth: usize,
    /// The depth of the deepest leaf so far within the present `nested`.
    deepest: usize,
    scopes: Vec<HashMap<Name, Meaning>>,
    problems: &'a mut Problems,
}

impl<'a> Parser<'a> {
    fn peek(&self, ahead: usize) -> &'a Token {
        &self.tokens[(self.at + ahead).min(self.tokens.len() - 1)]
    }

    fn is_done(&self) -> bool {
        self.peek(0).kind == TokenKind::End || self.problems.is_full()
    }

    fn span(&self) -> Span {
        self.peek(0).span
    }

    fn previous(&self) -> Span {
        self.tokens[self.at.saturating_sub(1).min(self.tokens.len() - 1)].span
    }

    fn since(&self, start: Span) -> Span {
        start.to(self.previous())
    }

    fn at(&self, text: &str) -> bool {
        self.peek(0).is(text)
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.at(text);
        self.at += usize::from(found);
        found
    }

    fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) {
            return Ok(());
        }
        if text == ";" && self.peek(0).starts_line {
            // The line is whole but for this, so the next one needs no skipping.
            self.problems.report(Problem::error(self.previous(), "expected `;` after this"));
            return Ok(());
        }
        Err(self.expected(&format!("`{text}`")))
    }

    fn expected(&self, what: &str) -> Problem {
        let token = self.peek(0);
        let found = match token.kind {
            TokenKind::End => "the end of the program".to_owned(),
            _ if token.is("\"") => "a string that has no end".to_owned(),
            _ => format!("`{}`", token.text.escape_debug()),
        };
        Problem::error(token.span, format!("expected {what}, found {found}"))
    }

    fn is_name(&self, ahead: usize) -> bool {
        let token = self.peek(ahead);
        token.kind == TokenKind::Word && RESERVED.binary_search(&&*token.text).is_err()
    }

    fn word(&mut self) -> Ident {
        let token = self.peek(0);
        self.at += 1;
        Ident { name: token.text.clone(), span: token.span }
    }

    fn name(&mut self) -> Result<Ident> {
        if self.is_name(0) { Ok(self.word()) } else { Err(self.expected("a name")) }
    }

    fn declare(&mut self, meaning: Meaning) -> Result<Ident> {
        let ident = self.name()?;
        if let Some(scope) = self.scopes.last_mut() {
            scope.insert(ident.name.clone(), meaning);
        }
        Ok(ident)
    }

    fn meaning(&self, name: &str) -> Option<Meaning> {
        self.scopes.iter().rev().find_map(|scope| scope.get(name).copied())
    }

    fn scoped<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.scopes.push(HashMap::new());
        let result = self.nested(parse);
        self.scopes.pop();
        result
    }

    /// Puts what the enclosing `nested` has parsed so far one level further down, as `a + b` does to `a`.
    fn deepen(&mut self) -> Result<()> {
        self.deepest += 1;
        ensure!(
            self.deepest <= limits::NESTING,
            self.span(),
            "this nests more than {} deep",
            limits::NESTING
        );
        Ok(())
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let beside = std::mem::replace(&mut self.deepest, self.depth);
        self.depth += 1;
        let result = self.deepen().and_then(|()| parse(self));
        self.depth -= 1;
        self.deepest = self.deepest.max(beside);
        result
    }

    /// Items with commas between them, up to and including `close`.
    fn separated<T>(&mut self, close: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        let allows_last_comma = matches!(close, "}" | "]");
        while !(self.at(close) && (items.is_empty() || allows_last_comma)) {
            items.push(item(self)?);
            if !self.eat(",") {
                break;
            }
        }
        if self.eat(close) { Ok(items) } else { Err(self.expected(&format!("`,` or `{close}`"))) }
    }

    /// Items up to a `}` or to `stop`. A faulty one is reported and skipped.
    fn items_until<T>(&mut self, stop: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Vec<T> {
        let mut items = Vec::new();
        while !self.at("}") && !self.at(stop) && !self.is_done() {
            items.extend(self.recovering(&mut item));
        }
        items
    }

    fn braced<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect("{")?;
        let items = self.items_until("}", item);
        self.close_brace()?;
        Ok(items)
    }

    fn close_brace(&mut self) -> Result<()> {
        if self.is_done() && self.problems.has_errors() {
            Err(Problem::already_reported())
        } else {
            self.expect("}")
        }
    }

    /// After a failure, skips to the end of the item: its `;`, or the `}` of its body.
    fn recovering<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        let start = self.at;
        let result = parse(self);
        if result.is_err() {
            let fault = std::mem::replace(&mut self.at, start);
            let mut open = 0usize;
            while !self.is_done() && (open > 0 || !self.at("}") || self.at < fault) {
                let token = self.word().name;
                open = (open + usize::from(&*token == "{")).saturating_sub(usize::from(&*token == "}"));
                let goes_on = [";", ",", ")", "else"].iter().any(|next| self.at(next));
                if open == 0 && self.at > fault && (&*token == ";" || &*token == "}" && !goes_on) {
                    break;
                }
            }
        }
        self.problems.recover(result)
    }
}
