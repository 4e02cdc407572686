//! Macro expansion, as in C.
//!
//! ```text
//! #define COUNT(name) name##_hits.count(); log(#name)
//!
//! COUNT(acl)      becomes      acl_hits.count(); log("acl")
//! ```
//!
//! A token from a macro's body gets the position of the macro's use, and an argument keeps its own, so
//! that messages point at what the user wrote.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use super::lexer::{Token, TokenKind, tokenize};
use crate::limits;
use crate::problem::{Result, bail, ensure};
use crate::source::Span;

const VARIADIC: &str = "__VA_ARGS__";

struct Macro {
    /// `None` for a macro that takes no parentheses.
    params: Option<Vec<Rc<str>>>,
    body: Vec<Token>,
}

/// An item on the stack of input that is still to be scanned.
enum Pending {
    Token(Token),
    /// The expansion of this macro ends here.
    Leave(Rc<str>),
}

#[derive(Default)]
pub struct Macros {
    defined: HashMap<Rc<str>, Rc<Macro>>,
    /// The macros whose expansions are being scanned, and which therefore do not expand again.
    expanding: HashSet<Rc<str>>,
    /// How many tokens have been processed, for [`limits::TOKENS`].
    tokens: usize,
}

impl Macros {
    pub fn is_defined(&self, name: &str) -> bool {
        self.defined.contains_key(name)
    }

    pub fn undefine(&mut self, name: &str) {
        self.defined.remove(name);
    }

    /// `rest` is what follows the name in a `#define`.
    pub fn define(&mut self, name: &Token, rest: &[Token]) -> Result<()> {
        let (params, body) = match rest {
            [open, rest @ ..] if open.is("(") && !open.follows_space => {
                let Some(close) = rest.iter().position(|token| token.is(")")) else {
                    bail!(open.span, "the macro's parameters have no `)`")
                };
                (Some(parameter_names(&rest[..close], open)?), &rest[close + 1..])
            }
            _ => (None, rest),
        };

        self.defined.insert(name.text.clone(), Rc::new(Macro { params, body: body.to_vec() }));
        Ok(())
    }

    pub fn expand(&mut self, tokens: Vec<Token>) -> Result<Vec<Token>> {
        self.expanding.clear();
        self.expand_nested(tokens, 0)
    }

    fn count_tokens(&mut self, tokens: usize, span: Span) -> Result<()> {
        self.tokens += tokens;
        ensure!(
            self.tokens <= limits::TOKENS,
            span,
            "the program expands to more than {} tokens",
            limits::TOKENS
        );
        Ok(())
    }

    fn expand_nested(&mut self, tokens: Vec<Token>, depth: usize) -> Result<Vec<Token>> {
        if let Some(first) = tokens.first() {
            ensure!(
                depth < limits::NESTING,
                first.span,
                "macro arguments nest more than {} deep",
                limits::NESTING
            );
            self.count_tokens(tokens.len(), first.span)?;
        }

        let mut output = Vec::with_capacity(tokens.len());
        let mut input: Vec<_> = tokens.into_iter().rev().map(Pending::Token).collect();
        while let Some(mut token) = self.next(&mut input) {
            token.no_expand |= self.expanding.contains(&token.text);
            let Some(found) = self.defined.get(&token.text).filter(|_| !token.no_expand).cloned() else {
                output.push(token);
                continue;
            };

            let mut args = Vec::new();
            if let Some(params) = &found.params {
                // Without parentheses, the name of a function-like macro is an ordinary word.
                let next = self.next(&mut input);
                if !next.as_ref().is_some_and(|next| next.is("(")) {
                    input.extend(next.map(Pending::Token));
                    output.push(token);
                    continue;
                }
                args = self.arguments(&token, params, &mut input)?;
            }

            let mut replacement = self.substitute(&found, &token, &args, depth)?;
            if let Some(first) = replacement.first_mut() {
                first.follows_space = token.follows_space;
                first.starts_line = token.starts_line;
            }

            // The replacement goes back on the input, to be scanned for further macros.
            self.expanding.insert(token.text.clone());
            input.push(Pending::Leave(token.text));
            input.extend(replacement.into_iter().rev().map(Pending::Token));
        }

        Ok(output)
    }

    fn next(&mut self, input: &mut Vec<Pending>) -> Option<Token> {
        loop {
            match input.pop()? {
                Pending::Token(token) => return Some(token),
                Pending::Leave(name) => self.expanding.remove(&name),
            };
        }
    }

    /// Reads the arguments of a macro's use, after its `(` and up to the matching `)`.
    fn arguments(
        &mut self,
        name: &Token,
        params: &[Rc<str>],
        input: &mut Vec<Pending>,
    ) -> Result<Vec<Vec<Token>>> {
        let is_variadic = params.last().is_some_and(|last| **last == *VARIADIC);
        let mut args = Vec::new();
        let mut arg = Vec::new();
        let mut depth = 0usize;

        loop {
            let Some(token) = self.next(input) else {
                bail!(name.span, "the arguments of `{}` have no `)`", name.text)
            };
            match &*token.text {
                ")" if depth == 0 => break,
                "," if depth == 0 && !(is_variadic && args.len() + 1 == params.len()) => {
                    args.push(std::mem::take(&mut arg));
                    continue;
                }
                "(" => depth += 1,
                ")" => depth -= 1,
                _ => {}
            }
            arg.push(token);
        }

        if !(params.is_empty() && args.is_empty() && arg.is_empty()) {
            args.push(arg);
        }
        if is_variadic && args.len() + 1 == params.len() {
            args.push(Vec::new());
        }

        let wanted = params.len();
        let given = args.len();
        ensure!(
            given == wanted,
            name.span,
            "the macro `{}` takes {wanted} arguments, not {given}",
            name.text
        );
        Ok(args)
    }

    /// The macro's body with its parameters replaced, and with `#` and `##` applied.
    fn substitute(
        &mut self,
        found: &Macro,
        used: &Token,
        args: &[Vec<Token>],
        depth: usize,
    ) -> Result<Vec<Token>> {
        let argument = |token: &Token| {
            let position = found.params.as_ref()?.iter().position(|param| *param == token.text)?;
            Some(&args[position])
        };

        let mut output: Vec<Token> = Vec::new();
        let mut body = found.body.iter().peekable();
        let mut pasting = false;
        let mut left_is_empty = true;
        while let Some(token) = body.next() {
            if token.is("##") {
                pasting = true;
                continue;
            }

            let made = Token { span: used.span, starts_line: false, ..token.clone() };
            let quoted = body.next_if(|next| token.is("#") && argument(next).is_some()).and_then(argument);
            let mut part = match (quoted, argument(token)) {
                (Some(arg), _) => {
                    vec![Token { kind: TokenKind::String, text: quote(arg, used.span)?, ..made }]
                }
                // An operand of `##` is not expanded first.
                (_, Some(arg)) if pasting || body.peek().is_some_and(|next| next.is("##")) => arg.clone(),
                (_, Some(arg)) => self.expand_nested(arg.clone(), depth + 1)?,
                (None, None) => vec![made],
            };

            let cost: usize = part.iter().map(|token| 1 + token.text.len() / 64).sum();
            self.count_tokens(cost.max(1), used.span)?;
            if let Some(first) = part.first_mut() {
                first.follows_space = token.follows_space;
            }

            let joins = std::mem::take(&mut pasting) && !left_is_empty;
            left_is_empty = part.is_empty() && !joins;
            if let Some(left) = output.pop_if(|_| joins && !part.is_empty()) {
                output.extend(paste(&left, &part.remove(0), used.span)?);
            }
            output.append(&mut part);
        }

        Ok(output)
    }
}

/// The names in `tokens`, which follow the parenthesis `open` in a `#define`.
fn parameter_names(tokens: &[Token], open: &Token) -> Result<Vec<Rc<str>>> {
    if tokens.is_empty() {
        return Ok(Vec::new());
    }

    let name = |param: &[Token]| match param {
        [word] if word.kind == TokenKind::Word => Ok(word.text.clone()),
        [dots] if dots.is("...") => Ok(VARIADIC.into()),
        _ => bail!(param.first().unwrap_or(open).span, "expected a parameter's name"),
    };
    tokens.split(|token| token.is(",")).map(name).collect()
}

/// The `##` operator.
fn paste(left: &Token, right: &Token, span: Span) -> Result<Vec<Token>> {
    let Ok(mut tokens) = tokenize(&format!("{}{}", left.text, right.text), span.file, drop) else {
        bail!(span, "`##` does not make a token here")
    };

    for (position, token) in tokens.iter_mut().enumerate() {
        token.span = span;
        token.starts_line = false;
        token.follows_space = position == 0 && left.follows_space;
    }
    Ok(tokens)
}

/// The `#` operator.
fn quote(tokens: &[Token], span: Span) -> Result<Rc<str>> {
    let length: usize = tokens.iter().map(|token| token.text.len()).sum();
    ensure!(length <= limits::STRING_BYTES, span, "a string has at most {} bytes", limits::STRING_BYTES);
    Ok(format!("\"{}\"", spelling(tokens).replace('\\', "\\\\").replace('"', "\\\"")).into())
}

/// The tokens' text, with single spaces where it had any.
pub fn spelling(tokens: &[Token]) -> String {
    let words = tokens.iter().flat_map(|token| [if token.follows_space { " " } else { "" }, &token.text]);
    words.collect::<String>().trim_start().to_owned()
}
