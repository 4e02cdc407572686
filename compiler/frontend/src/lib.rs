//! Turns P4-16 text into p4k's IR.

mod diagnostics;
mod files;

pub use diagnostics::{Colour, Diagnostic, Diagnostics, Location, Severity};
pub use files::{File, Files, decode};

/// A program that compiled.
#[derive(Debug)]
pub struct Compiled {
    pub program: p4k_ir::Program,
    pub warnings: Diagnostics,
}

/// Compiles the file named `main`. Each of `defines` is a macro's name and its text, as with `-D`.
pub fn compile(files: &dyn Files, main: &str, defines: &[(String, String)]) -> Result<Compiled, Diagnostics> {
    let _ = (files, defines);
    Err(Diagnostics::unlocated(format!("cannot compile `{main}`: the front end is not complete")))
}
