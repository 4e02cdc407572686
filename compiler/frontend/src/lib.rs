//! Turns P4-16 text into p4k's IR, without any I/O.
//!
//! The passes are `preprocess` (files to tokens), `syntax` (to a tree), `check` (to the typed tree of `hir`)
//! and `lower` (instantiation and inlining, to IR). Each runs only if the one before it found no error.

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

/// Like [`compile`], but accepts a library, or a program for an architecture that p4k lacks. Returns warnings.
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

/// Checks the program and hands it to `finish`, with the position of its end. The passes recurse, so they
/// run on a stack that suits the limits on nesting, whatever the caller's is.
fn analyse<T: Send>(
    files: &dyn Files,
    main: &str,
    defines: &[(String, String)],
    finish: impl FnOnce(&hir::Program, Span, &mut Problems) -> problem::Result<T> + Send,
) -> Result<(T, Diagnostics), Diagnostics> {
    let file =
        files.find(main, None).ok_or_else(|| Diagnostics::unlocated(format!("cannot find `{main}`")))?;
    let passes = || {
        let (mut sources, mut problems) = (Sources::default(), Problems::default());
        let result =
            preprocess::preprocess(files, &file, defines, &mut sources, &mut problems).and_then(|tokens| {
                let declarations = syntax::parse(&tokens, &mut problems);
                problems.ensure_no_errors()?;
                let checked = check::check(&declarations, &mut problems);
                problems.ensure_no_errors()?;
                let finished =
                    finish(&checked, tokens.last().map(|end| end.span).unwrap_or_default(), &mut problems)?;
                problems.ensure_no_errors().map(|()| finished)
            });
        match problems.recover(result) {
            Some(finished) => Ok((finished, problems.locate(&sources))),
            None => Err(problems.locate(&sources)),
        }
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(limits::STACK_BYTES).spawn_scoped(scope, passes);
        let thread =
            thread.map_err(|error| Diagnostics::unlocated(format!("cannot start the compiler: {error}")))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
