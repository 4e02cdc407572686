//! The front end of p4k's compiler. It turns P4-16 text into [`p4k_ir::Program`], without any I/O.
//!
//! [`compile`] makes the IR, and [`check()`] only reports problems. Both read source through [`Files`],
//! and return errors and warnings as [`Diagnostics`].
//!
//! ```
//! use std::collections::BTreeMap;
//!
//! let source = "const bit<8> TTL = 64;\nconst bit<8> HOPS = TTl;";
//! let files = BTreeMap::from([("main.p4".to_owned(), source)]);
//!
//! let diagnostics = p4k_frontend::check(&files, "main.p4", &[]).unwrap_err();
//! let error = diagnostics.errors().next().unwrap();
//! assert_eq!(error.to_string(), "main.p4:2:21: `TTl` is not declared (did you mean `TTL`?)");
//! ```
//!
//! # Modules
//!
//! There are five passes. Each runs only if the one before it found no error.
//!
//! | Pass | Input | Output |
//! | --- | --- | --- |
//! | `preprocess` | files | tokens, with includes and macros expanded |
//! | `syntax` | tokens | the syntax tree, `syntax::ast` |
//! | `check` | the syntax tree | the typed tree, `hir` |
//! | `lower` | the typed tree | IR, with the architecture's traffic manager included |
//! | `lint` | IR | warnings of the usual mistakes |
//!
//! They share these modules:
//!
//! - `types` has P4's types, and `scalar` has the meaning of its operators.
//! - `files` reads source text, and `source` has positions in it.
//! - `problem` collects errors and warnings, and `diagnostics` renders them.
//! - `marks` ties the IR to the source, for `lint` and for `coverage`.
//! - `foreign` recognises programs for other languages and architectures.
//! - `limits` bounds the time and memory that one program can take.

mod check;
mod coverage;
mod diagnostics;
mod files;
mod foreign;
mod hir;
mod limits;
mod lint;
mod lower;
mod marks;
mod preprocess;
mod problem;
mod scalar;
mod source;
mod syntax;
mod types;

pub use coverage::{CoveragePoint, PointKind};
pub use diagnostics::{Colour, Diagnostic, Diagnostics, Location, Severity};
pub use files::{File, Files, decode};
use foreign::Foreign;
use marks::{Mark, Marks};
use problem::{Problem, Problems};
use source::{Sources, Span};

/// A program that compiled.
#[derive(Debug)]
pub struct Compiled {
    pub program: p4k_ir::Program,
    pub warnings: Diagnostics,
}

/// Compiles the file named `main`. Each of `defines` is a macro's name and its text, as with `-D`.
pub fn compile(files: &dyn Files, main: &str, defines: &[(String, String)]) -> Result<Compiled, Diagnostics> {
    let (program, warnings) = analyse(files, main, defines, |checked, sources, end, problems| {
        let (mut program, marks) = lower_main(checked, sources, end, problems)?;
        marks.remove_from(&mut program, |_| false);
        Ok(program)
    })?;

    Ok(Compiled { program, warnings })
}

/// Like [`compile`], but the program has a label at each point that a test may reach. It does the same.
pub fn compile_for_coverage(
    files: &dyn Files,
    main: &str,
    defines: &[(String, String)],
) -> Result<(Compiled, Vec<CoveragePoint>), Diagnostics> {
    let ((program, points), warnings) = analyse(files, main, defines, |checked, sources, end, problems| {
        let (mut program, marks) = lower_main(checked, sources, end, problems)?;
        marks.remove_from(&mut program, |mark| matches!(mark, Mark::Reached { .. }));
        Ok((program, coverage::points(&marks, sources)))
    })?;

    Ok((Compiled { program, warnings }, points))
}

/// Like [`compile`], but accepts a library, or a program for an architecture that p4k lacks. Returns
/// warnings.
pub fn check(
    files: &dyn Files,
    main: &str,
    defines: &[(String, String)],
) -> Result<Diagnostics, Diagnostics> {
    let (_, warnings) = analyse(files, main, defines, |checked, sources, end, problems| {
        let is_known = checked.main.as_deref().is_some_and(lower::has_known_architecture);
        is_known.then(|| lower_main(checked, sources, end, problems).map(drop)).transpose()
    })?;

    Ok(warnings)
}

fn lower_main(
    checked: &hir::Program,
    sources: &Sources,
    end: Span,
    problems: &mut Problems,
) -> problem::Result<(p4k_ir::Program, Marks)> {
    let Some(main) = &checked.main else {
        return Err(Problem::error(end, "the program has no `main`").help("instantiate a package as `main`"));
    };

    let (program, marks) = lower::lower(checked, main, problems)?;
    let knows_pass_on = checked.constants.contains_key("P4K_PORT_PASS_ON");
    lint::lint(&program, &marks, sources, knows_pass_on)
        .into_iter()
        .for_each(|warning| problems.report(warning));
    Ok((program, marks))
}

/// Runs the passes up to `check`, and hands the result to `finish` with the position of the program's end.
///
/// The passes recurse, so they run on a thread whose stack is large enough for the limits on nesting.
fn analyse<T: Send>(
    files: &dyn Files,
    main: &str,
    defines: &[(String, String)],
    finish: impl FnOnce(&hir::Program, &Sources, Span, &mut Problems) -> problem::Result<T> + Send,
) -> Result<(T, Diagnostics), Diagnostics> {
    let file =
        files.find(main, None).ok_or_else(|| Diagnostics::unlocated(format!("cannot find `{main}`")))?;

    let passes = || {
        let mut sources = Sources::default();
        let mut problems = Problems::default();
        let result = preprocess::preprocess(files, &file, defines, &mut sources, &mut problems)
            .and_then(|tokens| analyse_tokens(&tokens, &sources, &mut problems, finish));

        match problems.recover(result) {
            Some(finished) => Ok((finished, problems.locate(&sources))),
            None => Err(problems.locate(&sources)),
        }
    };

    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(limits::STACK_BYTES)
            .spawn_scoped(scope, passes)
            .map_err(|error| Diagnostics::unlocated(format!("cannot start the compiler: {error}")))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn analyse_tokens<T>(
    tokens: &[preprocess::Token],
    sources: &Sources,
    problems: &mut Problems,
    finish: impl FnOnce(&hir::Program, &Sources, Span, &mut Problems) -> problem::Result<T>,
) -> problem::Result<T> {
    let declarations = syntax::parse(tokens, problems);
    if problems.has_errors()
        && !Foreign::has_p4_16_main(tokens)
        && let Some(span) = Foreign::find_p4_14(tokens)
    {
        // Nearly every line would be a syntax error.
        *problems = Problems::default();
        return Err(Foreign::P4_14.problem(span));
    }
    problems.ensure_no_errors()?;

    let checked = check::check(&declarations, problems);
    problems.ensure_no_errors()?;

    let end = tokens.last().map(|end| end.span).unwrap_or_default();
    let finished = finish(&checked, sources, end, problems)?;
    problems.ensure_no_errors()?;

    Ok(finished)
}
