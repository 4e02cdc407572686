//! Recognises programs for what p4k does not run, so that each gets one message which says what to do.

use crate::diagnostics::Severity;
use crate::preprocess::{Token, TokenKind};
use crate::problem::Problem;
use crate::source::Span;

#[derive(Clone, Copy)]
pub enum Foreign {
    P4_14,
    Tofino,
    EbpfFilter,
}

impl Foreign {
    /// From the name of an include file that cannot be found.
    pub fn of_include(name: &str) -> Option<Self> {
        match name.rsplit('/').next()? {
            "tna.p4" | "t2na.p4" | "t3na.p4" | "tofino.p4" | "tofino1arch.p4" | "tofino2arch.p4" => {
                Some(Self::Tofino)
            }
            "ebpf_model.p4" => Some(Self::EbpfFilter),
            // Tofino's headers for P4-14 are in a folder of that name.
            _ => name.starts_with("tofino/").then_some(Self::P4_14),
        }
    }

    /// From the package of `main`, in a program that brings its architecture's header.
    pub fn of_package(name: &str, declares_error: impl Fn(&str) -> bool) -> Option<Self> {
        match name {
            "ebpfFilter" => Some(Self::EbpfFilter),
            // Many architectures have a `Switch`, but only Tofino's has this parser error.
            "Switch" | "MultiParserSwitch" if declares_error("PhvOwner") => Some(Self::Tofino),
            _ => None,
        }
    }

    /// Finds a declaration that only P4-14 has, such as `control ingress {`, which lacks parameters.
    pub fn find_p4_14(tokens: &[Token]) -> Option<Span> {
        tokens.windows(3).find_map(|window| {
            let [keyword, name, brace] = window else { return None };
            let is_old =
                ["header_type", "parser", "control", "field_list"].iter().any(|word| keyword.is(word));
            (is_old && name.kind == TokenKind::Word && brace.is("{")).then(|| keyword.span.to(name.span))
        })
    }

    /// Whether the tokens are P4-16 after all, in which a parser or control has merely lost its parameters.
    pub fn has_p4_16_main(tokens: &[Token]) -> bool {
        tokens.windows(3).any(|window| window[0].is(")") && window[1].is("main") && window[2].is(";"))
    }

    pub fn problem(self, span: Span) -> Problem {
        let (message, help) = match self {
            Self::P4_14 => (
                "this program is P4-14, and p4k compiles P4-16",
                "p4c converts it to a v1model program: `p4test --std p4-14 --pp new.p4 old.p4`",
            ),
            Self::Tofino => (
                "this program is for Tofino's architecture, TNA, and p4k runs PSA, v1model and PNA",
                "port it to PSA, which has the same six blocks: include <psa.p4>, use `istd` and `ostd` for the \
                 intrinsic metadata, and write each `RegisterAction` as an `@atomic` block",
            ),
            Self::EbpfFilter => (
                "this program is for p4c's `ebpf_model`, and p4k runs PSA, v1model and PNA",
                "port it to PSA with <p4k/ingress_only.p4>: keep the parser's states and the filter's tables, drop \
                 their `implementation`, and accept a frame with `send_to_port(ostd, P4K_PORT_PASS_ON)`",
            ),
        };
        Problem::new(Severity::Unsupported, span, message).help(help)
    }
}
