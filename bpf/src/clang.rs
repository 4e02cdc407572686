//! Compiles C against our headers into a BPF object.

use std::ffi::OsString;
use std::process::{Command, Stdio};
use std::{env, fs, io};

use crate::HEADERS;

/// The kernel's limit, for a whole chain of calls.
pub const DEFAULT_STACK_BYTES: u32 = 512;

const FLAGS: &[&str] = &[
    "--target=bpfel",
    "-mcpu=v3",
    "-O2",
    "-g",
    "-std=gnu17",
    "-nostdinc",
    "-fno-builtin",
    "-fno-strict-aliasing",
    "-fno-jump-tables",
    "-fdebug-compilation-dir=.",
    "-Werror=implicit-function-declaration",
    "-Wno-parentheses-equality",
    "-I.",
];

#[derive(Clone, Debug)]
pub struct Clang {
    program: OsString,
}

#[derive(Debug, thiserror::Error)]
pub enum ClangError {
    #[error("cannot run {0:?}; install clang 19, or name it in P4K_CLANG: {1}")]
    Missing(OsString, #[source] io::Error),
    #[error("cannot use a temporary folder: {0}")]
    Folder(#[from] io::Error),
    #[error("the program needs more than the BPF stack")]
    StackExceeded,
    #[error("clang failed ({status}): {output}")]
    Failed { status: std::process::ExitStatus, output: String },
}

impl Clang {
    /// `P4K_CLANG`, else `clang-19` if it is on the path, else `clang`.
    pub fn from_environment() -> Self {
        let has_19 = || {
            env::var_os("PATH")
                .is_some_and(|path| env::split_paths(&path).any(|at| at.join("clang-19").exists()))
        };
        Self {
            program: env::var_os("P4K_CLANG")
                .unwrap_or_else(|| if has_19() { "clang-19" } else { "clang" }.into()),
        }
    }

    /// Fails if any one function needs more than `stack_bytes`. Equal sources give equal objects.
    pub fn compile(&self, source: &str, stack_bytes: u32) -> Result<Vec<u8>, ClangError> {
        let folder = tempfile::Builder::new().prefix("p4k-").tempdir()?;
        fs::create_dir(folder.path().join("p4k"))?;
        for (name, text) in HEADERS.iter().chain(&[("program.c", source)]) {
            fs::write(folder.path().join(name), text)?;
        }
        let finished = Command::new(&self.program)
            .current_dir(folder.path())
            .args(FLAGS)
            .args(["-mllvm", &format!("-bpf-stack-size={stack_bytes}"), "-c", "program.c", "-o", "program.o"])
            .stdin(Stdio::null())
            .output()
            .map_err(|error| ClangError::Missing(self.program.clone(), error))?;
        if finished.status.success() {
            return Ok(fs::read(folder.path().join("program.o"))?);
        }
        let output = String::from_utf8_lossy(&finished.stderr);
        if output.contains("BPF stack limit") {
            return Err(ClangError::StackExceeded);
        }
        Err(ClangError::Failed { status: finished.status, output: output.chars().take(4000).collect() })
    }
}
