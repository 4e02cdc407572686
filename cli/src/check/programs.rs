//! Checks programs with every step of the compiler but clang.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use p4k_artifact::Interface;
use p4k_compiler::Options;
use p4k_compiler::frontend::{self, Diagnostic, File, Files, Severity};
use p4k_manifest::{Finding, Place};

use super::findings::Findings;
use crate::source::Preprocessor;

/// One program, and how to say where in the user's files something is.
pub struct Program<'a> {
    pub files: &'a dyn Files,
    pub main: &'a str,
    pub defines: &'a [(String, String)],
    pub xdp: bool,
    /// Where to report an error that concerns the whole program.
    pub whole: Place,
    pub locate: &'a dyn Fn(&Diagnostic) -> Finding,
}

impl Program<'_> {
    pub fn check(self, findings: &mut Findings) -> Option<Interface> {
        let compiled = frontend::compile(self.files, self.main, self.defines);
        let diagnostics = match &compiled {
            Ok(compiled) => &compiled.warnings,
            Err(errors) => errors,
        };
        for diagnostic in diagnostics.iter() {
            let list = if diagnostic.severity == Severity::Warning {
                &mut findings.warnings
            } else {
                &mut findings.errors
            };
            list.push((self.locate)(diagnostic));
        }

        let program = compiled.ok()?.program;
        let refusal = p4k_compiler::check(&program, &Options { xdp: self.xdp }).err();
        findings.errors.extend(refusal.map(|error| self.whole.says(error)));
        Some(program.interface)
    }
}

/// Checks the P4 files that stand alone, and returns how many are programs rather than parts of one.
///
/// A file that is not among the paths `named` on the command line is checked only if it mentions `main`.
pub fn check(
    paths: &BTreeSet<PathBuf>,
    named: &[PathBuf],
    preprocessor: &Preprocessor,
    findings: &mut Findings,
) -> usize {
    let files = IncludeRecorder { files: preprocessor.folders(), included: Mutex::default() };
    let mut results = Vec::new();
    for path in paths.iter().filter(|path| named.contains(path) || mentions_main(path)) {
        let locate = |diagnostic: &Diagnostic| match &diagnostic.location {
            Some(at) => Place { path: Path::new(&at.file).into(), position: Some((at.line, at.column)) }
                .reports(diagnostic),
            None => Place::file(path).reports(diagnostic),
        };
        let program = Program {
            files: &files,
            main: &path.to_string_lossy(),
            defines: &preprocessor.defines(),
            xdp: true,
            whole: Place::file(path),
            locate: &locate,
        };

        let mut own = Findings::default();
        program.check(&mut own);
        results.push((path, own));
    }

    // A file that another includes need not compile alone, so its own findings are dropped.
    let included = files.included.into_inner().unwrap_or_default();
    results.retain(|(path, _)| !path.canonicalize().is_ok_and(|path| included.contains(&path)));
    for (_, own) in &mut results {
        findings.errors.append(&mut own.errors);
        findings.warnings.append(&mut own.warnings);
    }
    results.len()
}

/// A file that cannot be read counts, so that the compiler reports it.
fn mentions_main(path: &Path) -> bool {
    let has_main =
        |text: String| text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == "main");
    std::fs::read(path).map_or(true, |bytes| has_main(frontend::decode(&bytes)))
}

/// Notes which files are included by others.
struct IncludeRecorder<F> {
    files: F,
    included: Mutex<BTreeSet<PathBuf>>,
}

impl<F> IncludeRecorder<F> {
    fn record(&self, file: &File) {
        if let Ok(mut included) = self.included.lock() {
            included.extend(Path::new(&file.name).canonicalize());
        }
    }
}

impl<F: Files> Files for IncludeRecorder<F> {
    fn find(&self, name: &str, from: Option<&str>) -> Option<File> {
        let file = self.files.find(name, from)?;
        if from.is_some_and(|from| from != file.name) {
            self.record(&file);
        }
        Some(file)
    }

    fn find_on_include_path(&self, name: &str) -> Option<File> {
        self.files.find_on_include_path(name).inspect(|file| self.record(file))
    }
}
