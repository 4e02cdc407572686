//! Evaluates the expression of an `#if` or `#elif`, as C does.
//!
//! ```text
//! defined(V6) && SIZE > 8 || UNKNOWN     as written, with SIZE defined as 16
//! 0 && 16 > 8 || UNKNOWN                 after `defined` and macros are replaced
//! false                                  a name that is left counts as 0
//! ```

use super::lexer::{Token, TokenKind};
use super::macros::Macros;
use crate::limits;
use crate::problem::{Result, bail, ensure};
use crate::source::Span;

/// The binary operators by precedence, lowest first.
const LEVELS: [&[&str]; 10] = [
    &["||"],
    &["&&"],
    &["|"],
    &["^"],
    &["&"],
    &["==", "!="],
    &["<", ">", "<=", ">="],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "%"],
];

pub fn holds(tokens: &[Token], macros: &mut Macros, directive: Span) -> Result<bool> {
    let tokens = macros.expand(replace_defined(tokens, macros)?)?;

    let mut condition = Condition { rest: &tokens, directive, depth: 0 };
    let value = condition.ternary()?;
    if let Some(extra) = condition.rest.first() {
        bail!(extra.span, "unexpected `{}` in a condition", extra.text);
    }

    let Some(value) = value else { bail!(directive, "this condition divides by zero") };
    Ok(value != 0)
}

fn replace_defined(mut tokens: &[Token], macros: &Macros) -> Result<Vec<Token>> {
    let mut output = Vec::new();
    while let [first, rest @ ..] = tokens {
        tokens = rest;
        if !first.is("defined") {
            output.push(first.clone());
            continue;
        }

        let (name, rest) = match rest {
            [open, name, close, rest @ ..] if open.is("(") && close.is(")") => (name, rest),
            [name, rest @ ..] if name.kind == TokenKind::Word => (name, rest),
            _ => bail!(first.span, "`defined` needs a macro's name"),
        };

        let text = if macros.is_defined(&name.text) { "1" } else { "0" };
        output.push(Token { kind: TokenKind::Number, text: text.into(), ..first.clone() });
        tokens = rest;
    }
    Ok(output)
}

struct Condition<'a> {
    rest: &'a [Token],
    directive: Span,
    depth: usize,
}

/// `None` after a division by zero, which is no error in an operand that does not matter.
type Number = Option<i128>;

impl Condition<'_> {
    fn eat(&mut self, symbol: &str) -> bool {
        // The lexer makes two tokens of `>>`.
        let length = match self.rest {
            [first, second, ..] if first.is(">") && second.is(">") => 2 * usize::from(symbol == ">>"),
            [first, ..] => usize::from(first.is(symbol)),
            [] => 0,
        };

        self.rest = &self.rest[length..];
        length > 0
    }

    fn nested(&mut self, parse: fn(&mut Self) -> Result<Number>) -> Result<Number> {
        ensure!(
            self.depth < limits::NESTING,
            self.directive,
            "this nests more than {} deep",
            limits::NESTING
        );

        self.depth += 1;
        let value = parse(self);
        self.depth -= 1;
        value
    }

    fn ternary(&mut self) -> Result<Number> {
        let condition = self.binary(0)?;
        if !self.eat("?") {
            return Ok(condition);
        }

        let then = self.nested(Self::ternary)?;
        ensure!(self.eat(":"), self.directive, "a `?` in this condition has no `:`");
        let otherwise = self.nested(Self::ternary)?;
        Ok(condition.and_then(|condition| if condition != 0 { then } else { otherwise }))
    }

    fn binary(&mut self, level: usize) -> Result<Number> {
        let Some(operators) = LEVELS.get(level) else { return self.unary() };

        let mut left = self.binary(level + 1)?;
        while let Some(operator) = operators.iter().find(|operator| self.eat(operator)) {
            left = apply(operator, left, self.binary(level + 1)?);
        }
        Ok(left)
    }

    fn unary(&mut self) -> Result<Number> {
        let [token, rest @ ..] = self.rest else { bail!(self.directive, "this condition ends too soon") };
        self.rest = rest;

        Ok(match (&*token.text, token.kind) {
            ("!", _) => self.nested(Self::unary)?.map(|value| (value == 0).into()),
            ("~", _) => self.nested(Self::unary)?.map(|value| !value),
            ("-", _) => self.nested(Self::unary)?.map(i128::wrapping_neg),
            ("+", _) => self.nested(Self::unary)?,
            ("(", _) => {
                let value = self.nested(Self::ternary)?;
                ensure!(self.eat(")"), token.span, "this `(` has no `)`");
                value
            }
            (_, TokenKind::Word) => Some(0),
            (text, _) => {
                let Some(value) = number(text) else { bail!(token.span, "expected a number, not `{text}`") };
                Some(value)
            }
        })
    }
}

fn number(text: &str) -> Option<i128> {
    let text = text.to_ascii_lowercase();
    let text = text.trim_end_matches(['u', 'l']);

    let (digits, radix) = match text.split_at_checked(2) {
        Some(("0x", digits)) => (digits, 16),
        Some(("0b", digits)) => (digits, 2),
        _ => (text, if text.starts_with('0') { 8 } else { 10 }),
    };

    i128::from_str_radix(digits, radix).ok()
}

fn apply(operator: &str, left: Number, right: Number) -> Number {
    let left = left?;
    Some(match operator {
        "||" => (left != 0 || right? != 0).into(),
        "&&" => (left != 0 && right? != 0).into(),
        "|" => left | right?,
        "^" => left ^ right?,
        "&" => left & right?,
        "==" => (left == right?).into(),
        "!=" => (left != right?).into(),
        "<" => (left < right?).into(),
        ">" => (left > right?).into(),
        "<=" => (left <= right?).into(),
        ">=" => (left >= right?).into(),
        "<<" => left.unbounded_shl(right?.try_into().unwrap_or(u32::MAX)),
        ">>" => left.unbounded_shr(right?.try_into().unwrap_or(u32::MAX)),
        "+" => left.wrapping_add(right?),
        "-" => left.wrapping_sub(right?),
        "*" => left.wrapping_mul(right?),
        "/" => left.checked_div(right?)?,
        _ => left.checked_rem(right?)?,
    })
}
