//! Warns of the usual mistakes in programs that are valid.
//!
//! A warning needs a witness: a path through the program on which the mistake happens. `explore` looks for such
//! paths, `path` says what is known along one, and `checks` what is wrong with it. This module puts that in words.

mod checks;
mod explore;
mod ipv4;
mod path;

use std::collections::HashSet;

use p4k_artifact::interface::Architecture;
use p4k_ir::{Program, Stmt};

use self::checks::{Checks, Findings, Undecided};
use self::explore::Explorer;
use crate::diagnostics::Severity;
use crate::marks::{Mark, Marks};
use crate::problem::Problem;
use crate::source::{Sources, Span};

fn warning(span: Span, message: impl Into<String>) -> Problem {
    Problem::new(Severity::Warning, span, message)
}

/// `knows_pass_on` says that the program includes `<p4k.p4>`, and so was written for p4k.
pub fn lint(program: &Program, marks: &Marks, sources: &Sources, knows_pass_on: bool) -> Vec<Problem> {
    let Findings { invalid_reads, lost_headers, stale_checksums, undecided } =
        Explorer::run(program, marks, Checks::new(program, marks, sources)).findings;
    let mut warnings = Vec::new();

    for (name, span) in marks.idle_tables.iter().filter(|(_, span)| !sources.is_built_in(*span)) {
        warnings.push(warning(*span, format!("table `{name}` is never applied")));
    }

    // One place in the text may stand for every element of a stack.
    let mut places = HashSet::new();
    for (header, span) in invalid_reads.into_iter().filter(|(_, span)| places.insert(*span)) {
        let message = format!(
            "`{}` may be invalid here, and then its fields mean nothing",
            marks.headers[&header].name
        );
        warnings.push(warning(span, message).help("test the header's `isValid()` first"));
    }

    for validity in lost_headers {
        let header = &marks.headers[&validity];
        let deparser = marks.deparsed.iter().find(|(vars, _)| vars.contains(&validity.0));
        if let Some((span, (_, deparser))) =
            header.made_valid_at.filter(|span| places.insert(*span)).zip(deparser)
        {
            let message = format!(
                "`{}` becomes valid here but is never emitted, so frames leave without it",
                header.name
            );
            let help = "emit it, or call its `setInvalid()` to say that it is meant to go";
            warnings.push(warning(span, message).note("the deparser", *deparser).help(help));
        }
    }

    for (header, span) in stale_checksums {
        let message = format!(
            "this changes `{}`, which can then leave with a wrong checksum",
            marks.headers[&header].name
        );
        warnings.push(warning(span, message).help(match program.interface.architecture {
            Architecture::V1Model => "call `update_checksum` in the control that computes checksums",
            _ => "compute it again with an `InternetChecksum`",
        }));
    }

    warnings.extend(
        undecided.and_then(|(how, control)| no_destination(program, marks, how, control, knows_pass_on)),
    );
    warnings
}

/// Many programs leave frames to the architecture's default on purpose, so only the suspicious cases are reported.
fn no_destination(
    program: &Program,
    marks: &Marks,
    how: Undecided,
    control: Span,
    knows_pass_on: bool,
) -> Option<Problem> {
    let architecture = program.interface.architecture;
    let never_sends = !marks.iter().any(|(_, mark)| matches!(mark, Mark::Decision { drops: false }));
    let is_suspicious = match (how, architecture) {
        (Undecided::Edited(_), _) => true,
        (_, Architecture::V1Model) if knows_pass_on => false,
        // A filter that lets frames be passed on.
        (Undecided::AfterLookup, Architecture::V1Model) => false,
        // A table's miss, and in PNA any path, commonly leaves a frame to be dropped.
        (Undecided::AfterLookup, _) | (_, Architecture::Pna) => never_sends,
        // Returning before a control sends the rest is a usual way to drop some frames.
        (Undecided::EndedEarly, _) => !sends_outside_tables(&program.ingress, marks),
        (Undecided::WithoutLookup, _) => true,
    };

    let (fate, help) = match architecture {
        Architecture::V1Model => {
            ("go to port 0, or else are passed on", "set `egress_spec`, or call `mark_to_drop`")
        }
        Architecture::Psa => ("are dropped", "call `send_to_port`, `multicast` or `ingress_drop`"),
        Architecture::Pna => ("are dropped", "call `send_to_port` or `drop_packet`"),
    };

    let problem = match how {
        Undecided::Edited(write) if let Some(Mark::Write { span, .. }) = marks.get(write) => {
            warning(*span, format!("frames that are changed here may get no destination, and then {fate}"))
        }
        _ => warning(
            control,
            format!("a path through this control gives frames no destination, so they {fate}"),
        ),
    };
    is_suspicious.then(|| problem.help(help))
}

fn sends_outside_tables(block: &[Stmt], marks: &Marks) -> bool {
    block.iter().any(|stmt| match stmt {
        Stmt::Label(label) => matches!(marks.get(*label), Some(Mark::Decision { drops: false })),
        Stmt::If(_, then, otherwise) => {
            sends_outside_tables(then, marks) || sends_outside_tables(otherwise, marks)
        }
        _ => false,
    })
}
