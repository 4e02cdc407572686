//! The operator's side of a compilation: a process group that is bounded in time and memory.

use std::env;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Context;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::child::Reply;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Limits {
    /// How long one program may take to compile.
    #[arg(long, env = "P4K_COMPILE_TIMEOUT_SECONDS", default_value_t = 120)]
    pub compile_timeout_seconds: u64,
    /// How much memory the compiler, and clang after it, may each allocate.
    #[arg(long, env = "P4K_COMPILE_MEMORY_BYTES", default_value_t = 1 << 30)]
    pub compile_memory_bytes: u64,
}

/// Returns the child's reply and the artifact's bytes. Dropping the future ends the compilation.
pub async fn compile(sources: &[u8], limits: Limits) -> anyhow::Result<(Reply, Vec<u8>)> {
    let Limits { compile_timeout_seconds: seconds, compile_memory_bytes: bytes } = limits;
    let folder = tempfile::Builder::new()
        .prefix("p4k-compile-")
        .tempdir()
        .context("cannot make a temporary folder")?;
    let mut child = Command::new("/proc/self/exe")
        .args([
            "compile",
            &format!("--compile-timeout-seconds={seconds}"),
            &format!("--compile-memory-bytes={bytes}"),
        ])
        .env_clear()
        .envs(
            env::vars_os()
                .filter(|(name, _)| ["PATH", "LD_LIBRARY_PATH", "P4K_CLANG"].iter().any(|kept| name == kept)),
        )
        .env("TMPDIR", folder.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .process_group(0)
        .spawn()
        .context("cannot start the compiler")?;
    let mut group = Group(child.id().map(|id| Pid::from_raw(id as i32)));
    let finished = async {
        if let Some(mut input) = child.stdin.take() {
            // If it has died already, its status says more than the broken pipe.
            input.write_all(sources).await.ok();
        }
        child.wait_with_output().await
    };
    let Ok(output) = tokio::time::timeout(Duration::from_secs(seconds), finished).await else {
        return Ok((
            Reply::Refused(format!("compiling takes more than the limit of {seconds} seconds")),
            Vec::new(),
        ));
    };
    let output = output.context("cannot read the compiler's output")?;
    let errors = String::from_utf8_lossy(&output.stderr);
    let reply = if output.status.success() {
        group.0 = None;
        Reply::read(&output.stdout)?
    } else {
        (
            Reply::Refused(format!(
                "the compiler failed ({}), which is a bug in p4k: {:.500}",
                output.status,
                errors.trim()
            )),
            Vec::new(),
        )
    };
    Ok(match reply {
        (Reply::Refused(message), none) if lacks_memory(&message) => (
            Reply::Refused(format!("compiling needs more than the limit of {} MiB of memory", bytes >> 20)),
            none,
        ),
        // The limits end a compilation otherwise, so this was the node, as when it runs out of memory.
        (Reply::Refused(message), none) if message.contains("failed (signal: 9") => (
            Reply::Unable("something killed the compiler; is the operator's memory limit too low?".into()),
            none,
        ),
        reply => reply,
    })
}

/// How the allocators of Rust and of LLVM say so.
fn lacks_memory(message: &str) -> bool {
    ["memory allocation of", "LLVM ERROR: out of memory", "std::bad_alloc"]
        .iter()
        .any(|sign| message.contains(sign))
}

/// Kills the compiler and the clang that it started.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(group) = self.0
            && killpg(group, Signal::SIGKILL).is_ok()
        {
            // As a container's first process the operator inherits the orphaned clang, and must reap it.
            std::thread::spawn(move || while waitpid(Pid::from_raw(-group.as_raw()), None).is_ok() {});
        }
    }
}
