//! A P4 program named on the command line.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use p4k_artifact::Artifact;
use p4k_compiler::frontend::{self, Colour, Compiled, CoveragePoint, Diagnostics};
use p4k_compiler::{Folders, Options};
use p4k_ir::Program;

use crate::exit::Failure;
use crate::terminal;

const MAX_TEXT_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
pub struct Source {
    /// The P4 program
    #[arg(value_name = "FILE.p4")]
    pub path: PathBuf,
    #[command(flatten)]
    pub preprocessor: Preprocessor,
}

#[derive(Clone, clap::Args)]
pub struct Preprocessor {
    /// Look for included files in this folder too
    #[arg(short = 'I', value_name = "DIR")]
    include: Vec<PathBuf>,
    /// Define a macro; without a value it is 1
    #[arg(short = 'D', value_name = "NAME=VALUE")]
    define: Vec<String>,
}

impl Source {
    /// Runs the front end, and prints its errors and warnings.
    pub fn compile(&self) -> Result<Program, Failure> {
        let compile =
            |files: &Folders, main: &str, defines: &[_]| Ok((frontend::compile(files, main, defines)?, ()));
        Ok(self.compile_with(compile)?.0)
    }

    /// Like [`Self::compile`], with the points that a test may reach.
    pub fn compile_for_coverage(&self) -> Result<(Program, Vec<CoveragePoint>), Failure> {
        self.compile_with(|files, main, defines| frontend::compile_for_coverage(files, main, defines))
    }

    fn compile_with<T>(
        &self,
        compile: impl FnOnce(&Folders, &str, &[(String, String)]) -> Result<(Compiled, T), Diagnostics>,
    ) -> Result<(Program, T), Failure> {
        let readable = match std::fs::metadata(&self.path) {
            Ok(metadata) if metadata.is_dir() => Err(std::io::ErrorKind::IsADirectory.into()),
            other => other.map(drop),
        };
        readable.with_context(|| cannot_read(&self.path)).map_err(Failure::Environment)?;

        let main = self.path.to_string_lossy();
        match compile(&self.preprocessor.folders(), &main, &self.preprocessor.defines()) {
            Ok((compiled, more)) => {
                show(&compiled.warnings);
                Ok((compiled.program, more))
            }
            Err(errors) => {
                show(&errors);
                Err(Failure::Reported)
            }
        }
    }
}

impl Preprocessor {
    pub fn is_empty(&self) -> bool {
        self.include.is_empty() && self.define.is_empty()
    }

    pub fn folders(&self) -> Folders {
        Folders(self.include.clone())
    }

    pub fn defines(&self) -> Vec<(String, String)> {
        self.define
            .iter()
            .map(|define| define.split_once('=').unwrap_or((define, "1")))
            .map(|(name, value)| (name.into(), value.into()))
            .collect()
    }
}

/// Runs the back end and clang, and gives the generated C too.
pub fn build(program: &Program, xdp: bool) -> Result<(Artifact, String), Failure> {
    p4k_compiler::build_with_source(program, &Options { xdp }).map_err(|error| {
        match error.is_environmental() {
            true => Failure::environment(error),
            false => Failure::input(error),
        }
    })
}

/// Reads a text file in whichever encoding it was saved.
pub fn read_text(path: &Path) -> Result<String, Failure> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes));
    let length = read.with_context(|| cannot_read(path)).map_err(Failure::Environment)?;

    if length as u64 > MAX_TEXT_BYTES {
        return Err(Failure::Input(anyhow!(
            "{} is larger than {} MiB",
            path.display(),
            MAX_TEXT_BYTES >> 20
        )));
    }
    Ok(frontend::decode(&bytes))
}

pub fn is_p4(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("p4"))
}

/// Fails unless the path exists, or is `-` for standard input.
pub fn require(path: &Path) -> Result<(), Failure> {
    match path == "-" || path.exists() {
        true => Ok(()),
        false => Err(Failure::environment(anyhow!("{}: there is no such file", cannot_read(path)))),
    }
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

fn show(diagnostics: &Diagnostics) {
    if !diagnostics.is_empty() {
        let colour = if terminal::has_colour(&std::io::stderr()) { Colour::Ansi } else { Colour::Plain };
        eprintln!("{}", diagnostics.render(colour).trim_end());
    }
}
