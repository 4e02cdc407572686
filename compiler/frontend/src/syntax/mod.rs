//! The parser: recursive descent from tokens to the tree in [`ast`].
//!
//! ```text
//! hdr.ttl = hdr.ttl - 1;
//!
//! Assign(Member(Path(hdr), ttl), None, Binary(Sub, [Member(Path(hdr), ttl), Number(1)]))
//! ```
//!
//! As in C, the grammar depends on which names are types: `(a) - b` is a cast if `a` is a type, and a
//! subtraction if it is not. So the parser keeps scopes of its own, which record only that.
//!
//! After a syntax error it skips to the end of the statement or declaration and goes on, so that one run
//! reports many errors.

pub mod ast;
mod declarations;
mod expressions;
mod programmable;
mod statements;
mod types;

use std::collections::HashMap;

use ast::{Decl, Ident, Name};
pub use expressions::number;

use crate::limits;
use crate::preprocess::{Token, TokenKind};
use crate::problem::{Problem, Problems, Result, ensure};
use crate::source::Span;

/// The keywords that cannot be names, sorted for binary search. `apply`, `key`, `actions`, `state`,
/// `entries`, `type`, `priority` and `list` are missing because P4 allows them as names.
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

/// Parses a whole program. The last of `tokens` must be `End`.
pub fn parse(tokens: &[Token], problems: &mut Problems) -> Vec<Decl> {
    let mut parser =
        Parser { tokens, position: 0, depth: 0, deepest: 0, scopes: vec![HashMap::new()], problems };
    let mut declarations = Vec::new();

    while !parser.is_done() {
        if !parser.eat(";") {
            let start = parser.position;
            parser.recovering(|parser| parser.top_level(&mut declarations));
            // Always make progress, even at a stray `}`.
            parser.position = parser.position.max(start + 1);
        }
    }

    declarations
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum NameKind {
    Type,
    Value,
}

struct Parser<'a> {
    tokens: &'a [Token],
    /// The index of the next token.
    position: usize,
    /// How many calls of `nested` are in progress.
    depth: usize,
    /// The depth of the deepest node that the innermost `nested` has parsed so far.
    deepest: usize,
    scopes: Vec<HashMap<Name, NameKind>>,
    problems: &'a mut Problems,
}

impl<'a> Parser<'a> {
    fn peek(&self, ahead: usize) -> &'a Token {
        &self.tokens[(self.position + ahead).min(self.tokens.len() - 1)]
    }

    fn is_done(&self) -> bool {
        self.peek(0).kind == TokenKind::End || self.problems.is_full()
    }

    fn span(&self) -> Span {
        self.peek(0).span
    }

    fn previous(&self) -> Span {
        self.tokens[self.position.saturating_sub(1).min(self.tokens.len() - 1)].span
    }

    fn since(&self, start: Span) -> Span {
        start.to(self.previous())
    }

    fn at(&self, text: &str) -> bool {
        self.peek(0).is(text)
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.at(text);
        self.position += usize::from(found);
        found
    }

    fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) {
            return Ok(());
        }

        if text == ";" && self.peek(0).starts_line {
            // Only the `;` is missing, so carry on with the next line instead of skipping it.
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

    /// Takes the next token, whatever it is.
    fn word(&mut self) -> Ident {
        let token = self.peek(0);
        self.position += 1;
        Ident { name: token.text.clone(), span: token.span }
    }

    fn name(&mut self) -> Result<Ident> {
        if self.is_name(0) { Ok(self.word()) } else { Err(self.expected("a name")) }
    }

    /// Takes a name, and records in the innermost scope whether it is a type.
    fn declare(&mut self, kind: NameKind) -> Result<Ident> {
        let ident = self.name()?;
        if let Some(scope) = self.scopes.last_mut() {
            scope.insert(ident.name.clone(), kind);
        }
        Ok(ident)
    }

    fn name_kind(&self, name: &str) -> Option<NameKind> {
        self.scopes.iter().rev().find_map(|scope| scope.get(name).copied())
    }

    fn scoped<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.scopes.push(HashMap::new());
        let result = self.nested(parse);
        self.scopes.pop();
        result
    }

    /// Counts one more level above what the enclosing `nested` has parsed, as `a + b` adds above `a`.
    ///
    /// Left-associative chains are parsed by loops, but they make deep trees that later passes recurse over.
    fn add_level(&mut self) -> Result<()> {
        self.deepest += 1;
        ensure!(
            self.deepest <= limits::NESTING,
            self.span(),
            "this nests more than {} deep",
            limits::NESTING
        );
        Ok(())
    }

    /// Runs `parse` one level deeper, within [`limits::NESTING`].
    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let beside = std::mem::replace(&mut self.deepest, self.depth);

        self.depth += 1;
        let result = self.add_level().and_then(|()| parse(self));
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

    /// Items up to a `}` or to `stop`. One that has a syntax error is reported and skipped.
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

    /// Runs `parse`. If it fails, reports the error and skips the rest of the item.
    fn recovering<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        let start = self.position;
        let result = parse(self);
        if result.is_err() {
            self.skip_item(start);
        }
        self.problems.recover(result)
    }

    /// Moves past the `;` or the `}` that ends the item at `start`, which has an error at the present token.
    fn skip_item(&mut self, start: usize) {
        // Scan again from the item's start, to count the braces that it has opened.
        let error_at = std::mem::replace(&mut self.position, start);
        let mut open = 0usize;

        while !self.is_done() && (open > 0 || !self.at("}") || self.position < error_at) {
            let token = self.word().name;
            match &*token {
                "{" => open += 1,
                "}" => open = open.saturating_sub(1),
                _ => {}
            }

            let continues = [";", ",", ")", "else"].iter().any(|next| self.at(next));
            let ends_item = &*token == ";" || &*token == "}" && !continues;
            if open == 0 && self.position > error_at && ends_item {
                break;
            }
        }
    }
}
