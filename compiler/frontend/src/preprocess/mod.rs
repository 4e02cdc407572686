//! The preprocessor: C's directives and macros, over files in memory.
//!
//! ```text
//! #define WIDTH 9
//! #if WIDTH > 8
//! typedef bit<WIDTH> port_t;         becomes the tokens of      typedef bit<9> port_t;
//! #else
//! typedef bit<8> port_t;
//! #endif
//! ```
//!
//! `lexer` splits each file into tokens, this module follows the directives, `condition` evaluates `#if`,
//! and `macros` expands the text between directives.

mod condition;
mod lexer;
mod macros;

use std::collections::HashSet;
use std::rc::Rc;

pub use lexer::{Token, TokenKind};
use macros::{Macros, spelling};

use crate::diagnostics::Severity;
use crate::files::{File, Files, decode};
use crate::foreign::Foreign;
use crate::limits;
use crate::problem::{Problem, Problems, Result, bail, ensure};
use crate::source::{Sources, Span};

const PNA_7: &str = "#define PNA_VERSION 7\n#include <pna.p4>";
/// The headers that every program can include, by name.
const BUILT_IN: [(&str, &str); 20] = [
    ("bmv2/pna.p4", PNA_7),
    ("tc/pna.p4", PNA_7),
    ("core.p4", include_str!("../../include/core.p4")),
    ("p4k.p4", include_str!("../../include/p4k.p4")),
    ("p4k/portable.p4", include_str!("../../include/portable.p4")),
    ("p4k/ingress_only.p4", include_str!("../../include/ingress_only.p4")),
    ("p4k/net.p4", include_str!("../../include/net.p4")),
    ("p4k/net/checksums.p4", include_str!("../../include/net/checksums.p4")),
    ("p4k/net/connections.p4", include_str!("../../include/net/connections.p4")),
    ("p4k/net/firewall.p4", include_str!("../../include/net/firewall.p4")),
    ("p4k/net/forwarding.p4", include_str!("../../include/net/forwarding.p4")),
    ("p4k/net/fragments.p4", include_str!("../../include/net/fragments.p4")),
    ("p4k/net/headers.p4", include_str!("../../include/net/headers.p4")),
    ("p4k/net/packet.p4", include_str!("../../include/net/packet.p4")),
    ("p4k/net/parser.p4", include_str!("../../include/net/parser.p4")),
    ("p4k/net/ports.p4", include_str!("../../include/net/ports.p4")),
    ("p4k/net/rewrite.p4", include_str!("../../include/net/rewrite.p4")),
    ("pna.p4", include_str!("../../include/pna.p4")),
    ("psa.p4", include_str!("../../include/psa.p4")),
    ("v1model.p4", include_str!("../../include/v1model.p4")),
];

/// The tokens of the whole program, the last of which is `End`.
pub fn preprocess(
    files: &dyn Files,
    main: &File,
    defines: &[(String, String)],
    sources: &mut Sources,
    problems: &mut Problems,
) -> Result<Vec<Token>> {
    let mut preprocessor = Preprocessor {
        files,
        sources,
        problems,
        macros: Macros::default(),
        included_once: HashSet::new(),
        bytes: 0,
        includes: 0,
        unexpanded: Vec::new(),
        output: Vec::new(),
    };

    for (name, value) in [("__p4k__".to_owned(), "1".to_owned())].iter().chain(defines) {
        let text = format!("#define {name} {value}").replace(['\n', '\r'], " ");
        preprocessor.process_file(&File { name: "<defines>".to_owned(), bytes: text.into_bytes() }, 0)?;
    }

    let span = preprocessor.process_file(main, 0)?;
    preprocessor.flush()?;

    let mut tokens = preprocessor.output;
    let span = tokens.last().map_or(span, |last| last.span);
    tokens.push(Token {
        kind: TokenKind::End,
        text: "".into(),
        span,
        starts_line: true,
        follows_space: true,
        no_expand: false,
    });

    Ok(tokens)
}

struct Preprocessor<'a> {
    files: &'a dyn Files,
    sources: &'a mut Sources,
    problems: &'a mut Problems,
    macros: Macros,
    included_once: HashSet<String>,
    bytes: usize,
    includes: usize,
    /// The tokens since the last directive other than a conditional. They are expanded together, because a
    /// macro's arguments may span lines, and even `#if`s.
    unexpanded: Vec<Token>,
    output: Vec<Token>,
}

/// An `#if` whose `#endif` is still to come.
struct Conditional {
    span: Span,
    is_active: bool,
    /// Whether an earlier branch was taken, or the whole conditional is skipped, so that no later one may be.
    is_settled: bool,
    has_else: bool,
}

impl Preprocessor<'_> {
    /// Preprocesses one file, which is `depth` includes deep. Returns the position of its start.
    fn process_file(&mut self, file: &File, depth: usize) -> Result<Span> {
        self.bytes += file.bytes.len();
        let fits = self.bytes <= limits::SOURCE_BYTES;
        let text: Rc<str> = if fits { decode(&file.bytes).into() } else { "".into() };
        let start = Span { file: self.sources.add(&file.name, text.clone()), start: 0, end: 0 };
        ensure!(fits, start, "the program's source is larger than {} MiB", limits::SOURCE_BYTES >> 20);

        let mut open: Vec<Conditional> = Vec::new();
        let warn =
            |span| self.problems.warn(span, "this comment ends in `\\`, and so takes in the next line");

        for line in lexer::tokenize(&text, start.file, warn)?.chunk_by(|_, next| !next.starts_line) {
            let is_active = open.last().is_none_or(|conditional| conditional.is_active);
            match line {
                [hash, name, rest @ ..] if hash.is("#") => {
                    let is_conditional = self.conditional(name, rest, is_active, &mut open)?;
                    if is_active && !is_conditional {
                        self.directive(name, rest, depth)?;
                    }
                }
                [hash] if hash.is("#") => {}
                _ if is_active => self.unexpanded.extend_from_slice(line),
                _ => {}
            }
        }

        if let Some(conditional) = open.last() {
            bail!(conditional.span, "this conditional has no `#endif`");
        }
        Ok(start)
    }

    /// Expands the pending tokens. This must happen before the macros change.
    fn flush(&mut self) -> Result<()> {
        let tokens = std::mem::take(&mut self.unexpanded);
        self.output.append(&mut self.macros.expand(tokens)?);
        Ok(())
    }

    /// Handles `#if` and its relatives. Returns `false` for any other directive.
    fn conditional(
        &mut self,
        name: &Token,
        rest: &[Token],
        is_active: bool,
        open: &mut Vec<Conditional>,
    ) -> Result<bool> {
        match &*name.text {
            "if" | "ifdef" | "ifndef" => {
                let holds = is_active && self.condition_holds(name, rest)?;
                open.push(Conditional {
                    span: name.span,
                    is_active: holds,
                    is_settled: holds || !is_active,
                    has_else: false,
                });
            }
            "elif" | "else" => {
                let Some(last) = open.last_mut().filter(|last| !last.has_else) else {
                    bail!(name.span, "this `#{}` has no `#if`", name.text)
                };
                last.has_else = name.is("else");
                last.is_active = !last.is_settled && (last.has_else || self.condition_holds(name, rest)?);
                last.is_settled |= last.is_active;
            }
            "endif" => {
                ensure!(open.pop().is_some(), name.span, "this `#endif` has no `#if`");
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn condition_holds(&mut self, name: &Token, rest: &[Token]) -> Result<bool> {
        match &*name.text {
            "ifdef" | "ifndef" => {
                Ok(self.macros.is_defined(&macro_name(name, rest)?.text) == name.is("ifdef"))
            }
            _ => condition::holds(rest, &mut self.macros, name.span),
        }
    }

    fn directive(&mut self, name: &Token, rest: &[Token], depth: usize) -> Result<()> {
        self.flush()?;

        match &*name.text {
            "define" => self.macros.define(macro_name(name, rest)?, &rest[1..])?,
            "undef" => self.macros.undefine(&macro_name(name, rest)?.text),
            "include" => self.include(name, rest, depth)?,
            "error" => bail!(name.span, "#error {}", spelling(rest)),
            "warning" => self.problems.warn(name.span, format!("#warning {}", spelling(rest))),
            "pragma" if spelling(rest) == "once" => {
                self.included_once.insert(self.sources.name(name.span).to_owned());
            }
            // `#line` and line markers are ignored: messages give positions in the text that we were given.
            "pragma" | "line" => {}
            _ if name.kind == TokenKind::Number => {}
            other => {
                let known = ["define", "undef", "include", "if", "ifdef", "ifndef", "elif", "else", "endif"];
                // p4c passes over such a line, so some programs use it as a comment.
                let message = format!("`#{other}` is no directive, so this line is ignored");
                self.problems
                    .report(Problem::new(Severity::Warning, name.span, message).suggest(other, known));
            }
        }
        Ok(())
    }

    fn include(&mut self, directive: &Token, rest: &[Token], depth: usize) -> Result<()> {
        let span =
            rest.first().zip(rest.last()).map_or(directive.span, |(first, last)| first.span.to(last.span));
        let target = match rest {
            [first, ..] if first.kind == TokenKind::Word => spelling(&self.macros.expand(rest.to_vec())?),
            _ => spelling(rest),
        };

        let between = |open, close| Some(target.strip_prefix(open)?.split_once(close)?.0);
        let own = |name| self.files.find(name, Some(self.sources.name(directive.span)));
        let (name, file) = match (between('<', '>'), between('"', '"')) {
            // P4TC's `pna.p4` declares more than the built-in one, so a program's own copy comes first.
            (Some(name), _) if name != "tc/pna.p4" => {
                (name, self.files.find_on_include_path(name).or_else(|| built_in(name)).or_else(|| own(name)))
            }
            (Some(name), _) | (_, Some(name)) => (name, own(name).or_else(|| built_in(name))),
            _ => bail!(span, "expected \"file\" or <file> after `#include`"),
        };

        let Some(file) = file else {
            if let Some(foreign) = Foreign::of_include(name) {
                return Err(foreign.problem(span));
            }
            let problem = Problem::error(span, format!("cannot find the include file `{name}`"));
            return Err(problem.suggest(name, BUILT_IN.map(|(name, _)| name)));
        };

        self.includes += 1;
        ensure!(
            depth < limits::INCLUDE_DEPTH,
            span,
            "includes nest more than {} deep",
            limits::INCLUDE_DEPTH
        );
        ensure!(
            self.includes <= limits::INCLUDES,
            span,
            "the program has more than {} includes",
            limits::INCLUDES
        );

        if !self.included_once.contains(&file.name) {
            self.process_file(&file, depth + 1)?;
        }
        Ok(())
    }
}

fn macro_name<'a>(directive: &Token, rest: &'a [Token]) -> Result<&'a Token> {
    match rest {
        [name, ..] if name.kind == TokenKind::Word => Ok(name),
        _ => bail!(directive.span, "`#{}` needs a macro's name", directive.text),
    }
}

fn built_in(name: &str) -> Option<File> {
    let find = |name: &str| BUILT_IN.iter().find(|(known, _)| *known == name);
    let (name, text) =
        find(name).or_else(|| find(name.strip_prefix("bmv2/").or(name.strip_prefix("dpdk/"))?))?;

    Some(File { name: format!("<{name}>"), bytes: text.as_bytes().to_vec() })
}
