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
//! There are four passes. Each runs only if the one before it found no error.
//!
//! | Pass | Input | Output |
//! | --- | --- | --- |
//! | `preprocess` | files | tokens, with includes and macros expanded |
//! | `syntax` | tokens | the syntax tree, `syntax::ast` |
//! | `check` | the syntax tree | the typed tree, `hir` |
//! | `lower` | the typed tree | IR, with the architecture's traffic manager included |
//!
//! They share these modules:
//!
//! - `types` has P4's types, and `scalar` has the meaning of its operators.
//! - `files` reads source text, and `source` has positions in it.
//! - `problem` collects errors and warnings, and `diagnostics` renders them.
//! - `limits` bounds the time and memory that one program can take.

mod check;
mod diagnostics;
mod files;
mod hir;
mod limits;
mod lower;
mod preprocess;
mod problem;
mod scalar;
mod source;
mod syntax;
mod types;

pub use diagnostics::{Colour, Diagnostic, Diagnostics, Location, Severity};
pub use files::{File, Files, decode};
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
    let (program, warnings) = analyse(files, main, defines, |checked, end, problems| match &checked.main {
        Some(main) => lower::lower(checked, main, problems),
        None => Err(Problem::error(end, "the program has no `main`").help("instantiate a package as `main`")),
    })?;

    Ok(Compiled { program, warnings })
}

/// Like [`compile`], but accepts a library, or a program for an architecture that p4k lacks. Returns
/// warnings.
pub fn check(
    files: &dyn Files,
    main: &str,
    defines: &[(String, String)],
) -> Result<Diagnostics, Diagnostics> {
    let (_, warnings) = analyse(files, main, defines, |checked, _, problems| {
        let main = checked.main.as_ref().filter(|main| lower::has_known_architecture(main));
        main.map(|main| lower::lower(checked, main, problems)).transpose()
    })?;

    Ok(warnings)
}

/// Runs the passes up to `check`, and hands the result to `finish` with the position of the program's end.
///
/// The passes recurse, so they run on a thread whose stack is large enough for the limits on nesting.
fn analyse<T: Send>(
    files: &dyn Files,
    main: &str,
    defines: &[(String, String)],
    finish: impl FnOnce(&hir::Program, Span, &mut Problems) -> problem::Result<T> + Send,
) -> Result<(T, Diagnostics), Diagnostics> {
    let file =
        files.find(main, None).ok_or_else(|| Diagnostics::unlocated(format!("cannot find `{main}`")))?;

    let passes = || {
        let mut sources = Sources::default();
        let mut problems = Problems::default();
        let result = preprocess::preprocess(files, &file, defines, &mut sources, &mut problems)
            .and_then(|tokens| analyse_tokens(&tokens, &mut problems, finish));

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
    problems: &mut Problems,
    finish: impl FnOnce(&hir::Program, Span, &mut Problems) -> problem::Result<T>,
) -> problem::Result<T> {
    let declarations = syntax::parse(tokens, problems);
    problems.ensure_no_errors()?;

    let checked = check::check(&declarations, problems);
    problems.ensure_no_errors()?;

    let end = tokens.last().map(|end| end.span).unwrap_or_default();
    let finished = finish(&checked, end, problems)?;
    problems.ensure_no_errors()?;

    Ok(finished)
}
