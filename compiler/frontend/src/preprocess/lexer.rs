//! The lexer. Its tokens serve both the preprocessor and the parser.
//!
//! ```text
//! bit<8> x = 8w0xff; // all ones
//!
//! Word(bit) Symbol(<) Number(8) Symbol(>) Word(x) Symbol(=) Number(8w0xff) Symbol(;)
//! ```
//!
//! Spaces and comments make no tokens. They only set `starts_line` and `follows_space` on the next one.

use std::rc::Rc;

use crate::limits;
use crate::problem::{Result, bail, ensure};
use crate::source::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// A name or a keyword.
    Word,
    Number,
    /// Its text keeps the quotes.
    String,
    /// Punctuation, or any character that fits nowhere else. `>>` is two of these, for `tuple<bit<8>>`.
    Symbol,
    End,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub kind: TokenKind,
    pub text: Rc<str>,
    pub span: Span,
    pub starts_line: bool,
    pub follows_space: bool,
    /// Set on a macro's name inside its own expansion. As in C, that token is never expanded again.
    pub no_expand: bool,
}

impl Token {
    pub fn is(&self, text: &str) -> bool {
        *self.text == *text
    }
}

/// The symbols of more than one character. Longer ones come first, so that the longest match wins.
const SYMBOLS: [&str; 27] = [
    "|+|=", "|-|=", "|+|", "|-|", "&&&", "<<=", "...", "{#}", "<<", "<=", ">=", "==", "!=", "&&", "||", "++",
    "..", "+=", "-=", "*=", "/=", "%=", "&=", "|=", "^=", "+:", "##",
];

/// Calls `on_continued_comment` for each `//` comment whose final backslash comments out a line of code.
pub fn tokenize(text: &str, file: u32, mut on_continued_comment: impl FnMut(Span)) -> Result<Vec<Token>> {
    let mut tokens = Vec::<Token>::new();
    let mut at = 0;
    let mut starts_line = true;
    let mut follows_space = false;

    while let Some(first) = text[at..].chars().next() {
        let rest = &text[at..];
        let span = |length: usize| Span { file, start: at as u32, end: (at + length) as u32 };

        if let Some(length) = blank_length(rest, first, span(2))? {
            let is_code =
                |line: &str| !matches!(line.trim(), "" | "\\") && !line.trim_start().starts_with("//");
            if rest.starts_with("//") && rest[..length].lines().any(is_code) {
                on_continued_comment(span(2));
            }

            starts_line |= first == '\n';
            follows_space = true;
            at += length;
            continue;
        }

        let in_annotation = matches!(&tokens[..], [.., at, _, open] if at.is("@") && open.is("("));
        let (kind, length) = token_at(rest, first, in_annotation);

        ensure!(
            tokens.len() < limits::TOKENS,
            span(length),
            "the program has more than {} tokens",
            limits::TOKENS
        );
        let longest =
            if kind == TokenKind::Number { limits::INTEGER_BITS as usize } else { limits::STRING_BYTES };
        ensure!(length <= longest, span(length), "this token is longer than {longest} bytes");

        let text = rest[..length].into();
        tokens.push(Token { kind, text, span: span(length), starts_line, follows_space, no_expand: false });

        at += length;
        starts_line = false;
        follows_space = false;
    }

    Ok(tokens)
}

/// The length of the space, comment or line continuation that `rest` starts with.
fn blank_length(rest: &str, first: char, span: Span) -> Result<Option<usize>> {
    Ok(if first.is_whitespace() || matches!(first, '\u{feff}' | '\u{1a}') {
        Some(first.len_utf8())
    } else if rest.starts_with("//") {
        let mut ends = rest.match_indices('\n').map(|(end, _)| end);
        // In Shift-JIS and Big5, the byte of a backslash can be the second half of a character.
        let continues =
            |line: &str| line.strip_suffix('\\').is_some_and(|line| line.ends_with(|c: char| c.is_ascii()));
        Some(ends.find(|&end| !continues(&rest[..end])).unwrap_or(rest.len()))
    } else if let Some(comment) = rest.strip_prefix("/*") {
        let Some(length) = comment.find("*/") else { bail!(span, "this comment has no end") };
        Some(length + 4)
    } else if let Some(after) = rest.strip_prefix('\\') {
        after.trim_start_matches([' ', '\t']).strip_prefix('\n').map(|next| rest.len() - next.len())
    } else {
        None
    })
}

fn token_at(rest: &str, first: char, in_annotation: bool) -> (TokenKind, usize) {
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    if is_word(first) {
        let kind = if first.is_ascii_digit() { TokenKind::Number } else { TokenKind::Word };
        return (kind, rest.find(|c| !is_word(c)).unwrap_or(rest.len()));
    }

    if let Some(length) = (first == '"').then(|| string_length(rest, in_annotation)).flatten() {
        return (TokenKind::String, length);
    }

    let symbol = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol));
    (TokenKind::Symbol, symbol.map_or(first.len_utf8(), |symbol| symbol.len()))
}

/// The length of the string literal that `rest` starts with, or `None` if it has no end.
///
/// A string may span lines, but not into a directive, because text that `#if` skips may hold a lone quote.
/// A quote that opens an annotation's body is certainly a string, so that one may contain `#` lines.
fn string_length(rest: &str, in_annotation: bool) -> Option<usize> {
    let mut bytes = rest.bytes().enumerate().skip(1);
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'"' => return Some(at + 1),
            // Too long: any length over the limit makes the caller report it.
            _ if at > limits::STRING_BYTES + 1 => return Some(rest.floor_char_boundary(at + 4)),
            b'\\' => drop(bytes.next()),
            b'\n' if !in_annotation && rest[at + 1..].starts_with('#') => return None,
            _ => {}
        }
    }
    None
}
