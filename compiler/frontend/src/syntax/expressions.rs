//! Parses expressions, by precedence climbing, and keysets.

use num_bigint::BigInt;

use super::Parser;
use super::ast::{Argument, BinaryOp, Expr, ExprKind, TypeRef, TypeRefKind, UnaryOp};
use crate::limits;
use crate::preprocess::{Token, TokenKind};
use crate::problem::{Result, bail, ensure};
use crate::source::Span;

impl Parser<'_> {
    /// An expression that runs from `start` to the last token read.
    fn finish(&self, start: Span, kind: ExprKind) -> Expr {
        Expr { span: self.since(start), kind }
    }

    pub(super) fn expr(&mut self) -> Result<Expr> {
        self.nested(|parser| {
            let condition = parser.binary(0)?;
            if !parser.eat("?") {
                return Ok(condition);
            }

            let then = parser.expr()?;
            parser.expect(":")?;
            let otherwise = parser.expr()?;
            Ok(parser.finish(condition.span, ExprKind::Conditional(Box::new([condition, then, otherwise]))))
        })
    }

    /// The symbol here and its number of tokens, which is two for `>>` and `>>=`.
    pub(super) fn operator(&self) -> (&str, usize) {
        match (&*self.peek(0).text, &*self.peek(1).text, self.peek(1).follows_space) {
            (">", ">", false) => (">>", 2),
            (">", ">=", false) => (">>=", 2),
            (symbol, ..) => (symbol, 1),
        }
    }

    /// The width in `bit<…>`: an expression in which `>` and `>>` need parentheses.
    pub(super) fn width_expr(&mut self) -> Result<Expr> {
        self.binary(BinaryOp::ShiftRight.precedence())
    }

    /// An expression whose operators all have a higher precedence than `tighter_than`.
    fn binary(&mut self, tighter_than: u8) -> Result<Expr> {
        let mut left = self.unary()?;
        loop {
            let (symbol, length) = self.operator();
            let found =
                BinaryOp::ALL.iter().find(|(_, known, level)| *known == symbol && *level > tighter_than);
            let Some(&(op, _, level)) = found else { return Ok(left) };

            self.position += length;
            let right = self.nested(|parser| parser.binary(level))?;
            self.add_level()?;
            left = self.finish(left.span, ExprKind::Binary(op, Box::new([left, right])));
        }
    }

    fn unary(&mut self) -> Result<Expr> {
        let start = self.span();

        let operators =
            [("!", UnaryOp::Not), ("~", UnaryOp::Complement), ("-", UnaryOp::Negate), ("+", UnaryOp::Plus)];
        if let Some((_, op)) = operators.into_iter().find(|(symbol, _)| self.eat(symbol)) {
            let operand = self.nested(Self::unary)?;
            return Ok(self.finish(start, ExprKind::Unary(op, Box::new(operand))));
        }

        if self.at_cast() {
            self.position += 1;
            let ty = self.type_ref()?;
            self.expect(")")?;
            let operand = self.nested(Self::unary)?;
            return Ok(self.finish(start, ExprKind::Cast(ty, Box::new(operand))));
        }

        self.nested(Self::postfix)
    }

    fn at_cast(&self) -> bool {
        if !self.at("(") {
            return false;
        }

        let is_known_type = self.is_type(1) && !self.peek(2).is("(");

        // An operand after `(name)` makes a cast even if the name is misspelt, which gives a better message.
        let is_unknown_name = self.is_name(1) && self.name_kind(&self.peek(1).text).is_none();
        let operand_follows = self.is_name(3) || self.peek(3).kind == TokenKind::Number;

        is_known_type || is_unknown_name && self.peek(2).is(")") && operand_follows
    }

    /// Whether a `<` here opens type arguments, rather than being a comparison.
    fn at_type_args(&self) -> bool {
        let is_unknown = self.is_name(1) && self.name_kind(&self.peek(1).text).is_none();
        self.at("<")
            && (self.is_type(1)
                || self.peek(1).is("_")
                || is_unknown && self.peek(2).is(">") && self.peek(3).is("("))
    }

    pub(super) fn postfix(&mut self) -> Result<Expr> {
        let mut expr = self.primary()?;
        loop {
            let start = expr.span;
            let kind = if self.eat(".") {
                ExprKind::Member(Box::new(expr), self.name()?)
            } else if self.eat("[") {
                self.subscript(expr)?
            } else if self.at("(") || self.at_type_args() {
                let type_args = self.at("<").then(|| self.type_args()).transpose()?;
                ExprKind::Call(Box::new(expr), type_args, self.arguments()?)
            } else {
                return Ok(expr);
            };

            self.add_level()?;
            expr = self.finish(start, kind);
        }
    }

    fn subscript(&mut self, base: Expr) -> Result<ExprKind> {
        let first = self.expr()?;
        let kind = if self.eat(":") {
            ExprKind::Slice(Box::new([base, first, self.expr()?]))
        } else if self.eat("+:") {
            ExprKind::SliceFrom(Box::new([base, first, self.expr()?]))
        } else {
            ExprKind::Index(Box::new(base), Box::new(first))
        };
        self.expect("]")?;
        Ok(kind)
    }

    pub(super) fn arguments(&mut self) -> Result<Vec<Argument>> {
        self.expect("(")?;
        self.separated(")", Self::argument)
    }

    pub(super) fn argument(&mut self) -> Result<Argument> {
        let name = (self.is_name(0) && self.peek(1).is("=")).then(|| self.word());
        self.position += usize::from(name.is_some());
        Ok(Argument { name, value: self.expr()? })
    }

    pub(super) fn primary(&mut self) -> Result<Expr> {
        let token = self.peek(0);
        let kind = if self.eat("(") {
            let inner = self.expr()?;
            self.expect(")")?;
            inner.kind
        } else if self.eat("{") {
            self.aggregate()?
        } else if self.at("error") && self.peek(1).is(".") {
            ExprKind::Type(TypeRef { span: self.word().span, kind: TypeRefKind::Error })
        } else if self.type_name_length(0).is_some() && (self.is_name(0) || self.at(".")) {
            ExprKind::Type(self.type_ref()?)
        } else if self.is_name(0) || self.at(".") {
            ExprKind::Path(self.path()?)
        } else {
            let kind = match (token.kind, &*token.text) {
                (TokenKind::Number, _) => number(token)?,
                (TokenKind::String, text) => ExprKind::String(text[1..text.len() - 1].into()),
                (_, "true" | "false") => ExprKind::Bool(token.is("true")),
                (_, "this") => ExprKind::This,
                (_, "_") => ExprKind::DontCare,
                (_, "...") => ExprKind::Dots,
                (_, "{#}") => ExprKind::InvalidHeader,
                _ => return Err(self.expected("an expression")),
            };
            self.position += 1;
            kind
        };

        Ok(self.finish(token.span, kind))
    }

    /// What follows a `{`: a list, or named fields.
    fn aggregate(&mut self) -> Result<ExprKind> {
        if !(self.is_name(0) && self.peek(1).is("=")) {
            return Ok(ExprKind::List(self.separated("}", Self::expr)?));
        }

        let mut has_dots = false;
        let fields = self.separated("}", |parser| {
            ensure!(!has_dots, parser.previous(), "`...` must come last");
            has_dots = parser.eat("...");
            if has_dots {
                return Ok(None);
            }
            let name = parser.name()?;
            parser.expect("=")?;
            Ok(Some((name, parser.expr()?)))
        })?;

        Ok(ExprKind::Record(fields.into_iter().flatten().collect(), has_dots))
    }

    /// The keyset of a `select` case or a table entry. A tuple of keysets is a `List`.
    pub(super) fn keyset(&mut self) -> Result<Expr> {
        let position = self.position;
        let start = self.span();
        if !self.at_cast() && self.eat("(") {
            let sets = self.separated(")", Self::simple_keyset)?;
            if self.at(":") {
                return Ok(self.finish(start, ExprKind::List(sets)));
            }
            // The parenthesis only began an expression, as in `(1 + 2) .. 5`, so parse it again as one.
            self.position = position;
        }

        self.simple_keyset()
    }

    pub(super) fn simple_keyset(&mut self) -> Result<Expr> {
        let start = self.span();
        if self.eat("default") {
            return Ok(self.finish(start, ExprKind::DontCare));
        }

        let first = self.expr()?;
        let kind = if self.eat("&&&") {
            ExprKind::Mask(Box::new([first, self.expr()?]))
        } else if self.eat("..") {
            ExprKind::Range(Box::new([first, self.expr()?]))
        } else {
            return Ok(first);
        };
        Ok(self.finish(start, kind))
    }
}

/// Reads a literal such as `42`, `0xff`, `8w255` or `4s0b11`.
pub fn number(token: &Token) -> Result<ExprKind> {
    let text = token.text.to_ascii_lowercase();
    let (width, digits) = match text.split_once(['w', 's']) {
        Some((width, digits)) if width.bytes().all(|byte| byte.is_ascii_digit()) => {
            let Some(width) = width.parse().ok().filter(|&width| width <= limits::BIT_WIDTH) else {
                bail!(token.span, "a value has at most {} bits", limits::BIT_WIDTH)
            };
            (Some((width, !text.contains('w'))), digits)
        }
        _ => (None, &*text),
    };

    let (radix, digits) = match digits.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0o", digits)) => (8, digits),
        Some(("0b", digits)) => (2, digits),
        Some(("0d", digits)) => (10, digits),
        _ => (10, digits),
    };

    let Some(value) = BigInt::parse_bytes(digits.replace('_', "").as_bytes(), radix) else {
        bail!(token.span, "`{}` is not a number", token.text)
    };
    ensure!(
        value.bits() <= limits::INTEGER_BITS,
        token.span,
        "an integer has at most {} bits",
        limits::INTEGER_BITS
    );

    Ok(ExprKind::Number { value, radix, width })
}
