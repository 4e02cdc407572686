//! Compiles C against our headers into a BPF object.

use std::ffi::{OsStr, OsString};
use std::process::{Command, Stdio};
use std::{env, fs, io};

use crate::HEADERS;

/// The kernel's limit on the BPF stack, which all the functions of one call chain share.
pub const DEFAULT_STACK_BYTES: u32 = 512;

const TARGET: &str = "--target=bpfel";
const FLAGS: &[&str] = &[
    TARGET,
    "-O2",
    "-g",
    "-std=gnu17",
    "-nostdinc",
    "-fno-builtin",
    "-fno-strict-aliasing",
    "-fno-jump-tables",
    "-fno-crash-diagnostics",
    "-fdebug-compilation-dir=.",
    "-Werror=implicit-function-declaration",
    "-Wno-parentheses-equality",
    "-I.",
];

/// What Linux 6.1 can run.
const PORTABLE: &str = "-mcpu=v3";
/// For a program with a jump of more than 32,767 instructions, which needs Linux 6.6.
const LONG_JUMPS: &str = "-mcpu=v4";

/// A clang executable that can target BPF.
#[derive(Clone, Debug)]
pub struct Clang {
    program: OsString,
}

#[derive(Debug, thiserror::Error)]
pub enum ClangError {
    #[error("cannot run {0:?}; install clang 19, or name it in P4K_CLANG: {1}")]
    Missing(OsString, io::Error),
    #[error("cannot use a temporary folder: {0}")]
    Folder(#[from] io::Error),
    #[error(
        "the program needs more than the BPF stack; narrow its widest table key, register cell or digest"
    )]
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

    pub fn program(&self) -> &OsStr {
        &self.program
    }

    /// Fails if any one function needs more than `stack_bytes`. Equal sources give equal objects.
    pub fn compile(&self, source: &str, stack_bytes: u32) -> Result<Vec<u8>, ClangError> {
        match self.compile_for(PORTABLE, source, stack_bytes) {
            Err(ClangError::Failed { output, .. }) if output.contains("Branch target out of insn range") => {
                self.compile_for(LONG_JUMPS, source, stack_bytes)
            }
            result => result,
        }
    }

    /// Compiles as far as assembly language, for tools that study or instrument a program.
    pub fn assembly(&self, source: &str, stack_bytes: u32) -> Result<String, ClangError> {
        let stack = format!("-bpf-stack-size={stack_bytes}");
        let text = self.run("program.c", source, &[FLAGS, &[PORTABLE, "-mllvm", &stack, "-S"]].concat())?;
        Ok(String::from_utf8_lossy(&text).into_owned())
    }

    /// Makes an object of what [`Self::assembly`] gave.
    pub fn assemble(&self, assembly: &str) -> Result<Vec<u8>, ClangError> {
        self.run("program.s", assembly, &[TARGET, PORTABLE, "-c"])
    }

    fn compile_for(&self, processor: &str, source: &str, stack_bytes: u32) -> Result<Vec<u8>, ClangError> {
        let stack = format!("-bpf-stack-size={stack_bytes}");
        self.run("program.c", source, &[FLAGS, &[processor, "-mllvm", &stack, "-c"]].concat())
    }

    /// Runs clang on one file, beside our headers, and returns its output file.
    fn run(&self, file: &str, source: &str, flags: &[&str]) -> Result<Vec<u8>, ClangError> {
        let folder = tempfile::Builder::new().prefix("p4k-").tempdir()?;
        fs::create_dir(folder.path().join("p4k"))?;
        for (name, text) in HEADERS.iter().chain(&[(file, source)]) {
            fs::write(folder.path().join(name), text)?;
        }

        let finished = Command::new(&self.program)
            .current_dir(folder.path())
            .args(flags)
            .args([file, "-o", "program.o"])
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

#[cfg(test)]
mod tests {
    use super::*;

    fn program(body: &str) -> Result<Vec<u8>, ClangError> {
        let source = format!(
            "#include <p4k/kernel.h>\nSEC(\"tc\") int f(volatile struct __sk_buff *skb) {{ {body} return 0; }}"
        );
        Clang::from_environment().compile(&source, 64)
    }

    #[test]
    fn too_much_stack_is_told_from_other_failures() {
        assert!(matches!(
            program("volatile u64 a[20]; a[skb->len & 15] = 1;"),
            Err(ClangError::StackExceeded)
        ));
        assert!(matches!(program("nonsense"), Err(ClangError::Failed { .. })));
    }

    #[test]
    fn a_bounds_check_can_jump_over_a_long_program() {
        let source = r#"#include <p4k/frame.h>
            SEC("tc") int f(struct __sk_buff *skb) {
                u8 *byte;
                P4K_WINDOW(struct __sk_buff, byte, ((struct p4k_run){ skb }), 0, 1, too_short);
                asm volatile(".rept 40000\nr0 = 0\n.endr" ::: "r0");
                *byte = 0;
            too_short:
                return 0;
            }"#;

        let clang = Clang::from_environment();
        assert!(matches!(clang.compile_for(PORTABLE, source, 64), Err(ClangError::Failed { .. })));
        clang.compile(source, 64).unwrap();
    }
}
