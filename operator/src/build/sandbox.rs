//! The operator's side of a compilation: a process group that is bounded in time and memory.

use std::env;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Context;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep};

use super::child::Reply;
use super::cpu_time;
use crate::settings::CompileLimits;

/// The compiler reads tenants' programs, so it gets no more of the operator's environment than it needs.
const INHERITED_VARIABLES: [&str; 3] = ["PATH", "LD_LIBRARY_PATH", "P4K_CLANG"];

/// How many times its limit a compilation may last while it waits for a CPU. It is then tried again.
const PATIENCE: u32 = 20;

/// Returns the child's reply and the artifact's bytes. Dropping the future ends the compilation.
pub async fn compile(sources: &[u8], limits: CompileLimits) -> anyhow::Result<(Reply, Vec<u8>)> {
    let folder = tempfile::Builder::new()
        .prefix("p4k-compile-")
        .tempdir()
        .context("cannot make a temporary folder")?;
    let mut child = spawn(folder.path(), limits).context("cannot start the compiler")?;
    let group = Pid::from_raw(child.id().context("the compiler has no process id")? as i32);
    let mut guard = ProcessGroupGuard(Some(group));

    let finished = async {
        if let Some(mut input) = child.stdin.take() {
            // If it has died already, its status says more than the broken pipe.
            input.write_all(sources).await.ok();
        }
        child.wait_with_output().await
    };
    let output = tokio::select! {
        output = finished => output,
        reply = run_out_of_time(group, limits.compile_timeout_seconds) => return Ok((reply, Vec::new())),
    };
    let output = output.context("cannot read the compiler's output")?;

    if !output.status.success() {
        let errors = String::from_utf8_lossy(&output.stderr);
        let message =
            format!("the compiler failed ({}), which is a bug in p4k: {:.500}", output.status, errors.trim());
        return Ok((explain_memory_failure(Reply::Refused(message), limits), Vec::new()));
    }

    guard.disarm();
    let (reply, artifact) = Reply::read(&output.stdout)?;
    Ok((explain_memory_failure(reply, limits), artifact))
}

/// Returns once the compiler has had its time. That is CPU time, since a busy node is no fault of the program.
async fn run_out_of_time(group: Pid, seconds: u64) -> Reply {
    let limit = Duration::from_secs(seconds);
    let start = Instant::now();

    while cpu_time::of_group(group) < limit {
        if start.elapsed() > limit.saturating_mul(PATIENCE) {
            return Reply::Unable(
                "the compiler gets too little CPU; is the operator's CPU request too low?".into(),
            );
        }
        sleep(Duration::from_secs(1)).await;
    }
    Reply::Refused(format!("compiling takes more than the limit of {seconds} seconds"))
}

/// Starts this executable again, as `p4k-operator compile`.
fn spawn(temporary_folder: &Path, limits: CompileLimits) -> std::io::Result<Child> {
    let inherited = env::vars_os().filter(|(name, _)| INHERITED_VARIABLES.iter().any(|kept| name == kept));

    Command::new("/proc/self/exe")
        .arg("compile")
        .arg(format!("--compile-timeout-seconds={}", limits.compile_timeout_seconds))
        .arg(format!("--compile-memory-bytes={}", limits.compile_memory_bytes))
        .env_clear()
        .envs(inherited)
        .env("TMPDIR", temporary_folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .process_group(0)
        .spawn()
}

/// Rewords a failure of the compiler or of clang that came from a lack of memory.
fn explain_memory_failure(reply: Reply, limits: CompileLimits) -> Reply {
    match reply {
        Reply::Refused(message) if is_allocation_failure(&message) => {
            let mebibytes = limits.compile_memory_bytes >> 20;
            Reply::Refused(format!("compiling needs more than the limit of {mebibytes} MiB of memory"))
        }
        // The memory limit makes an allocation fail, so a SIGKILL came from outside, as from the OOM killer.
        Reply::Refused(message) if message.contains("failed (signal: 9") => {
            let message = "something killed the compiler; is the operator's memory limit too low?";
            Reply::Unable(message.into())
        }
        reply => reply,
    }
}

/// Recognises the messages of Rust's and LLVM's allocators.
fn is_allocation_failure(message: &str) -> bool {
    ["memory allocation of", "LLVM ERROR: out of memory", "std::bad_alloc"]
        .iter()
        .any(|sign| message.contains(sign))
}

/// When dropped, kills the compiler and the clang that it started.
struct ProcessGroupGuard(Option<Pid>);

impl ProcessGroupGuard {
    fn disarm(&mut self) {
        self.0 = None;
    }
}

impl Drop for ProcessGroupGuard {
    fn drop(&mut self) {
        if let Some(group) = self.0
            && killpg(group, Signal::SIGKILL).is_ok()
        {
            // As a container's first process the operator inherits the orphaned clang, and must reap it.
            std::thread::spawn(move || while waitpid(Pid::from_raw(-group.as_raw()), None).is_ok() {});
        }
    }
}
