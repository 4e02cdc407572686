//! Running other programs.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use xshell::Cmd;

use crate::interrupt;

pub const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Runs a command and captures its standard output. If it fails, the error has both of its streams.
pub fn run_quietly(command: Cmd) -> Result<String> {
    let text = command.to_string();
    let output = command.ignore_status().output()?;

    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "`{text}` failed ({}):\n{}", output.status, (stdout + stderr).trim());
    Ok(stdout.trim_end().to_owned())
}

/// Runs a command with its output on standard error, as progress.
pub fn run_visibly(command: Cmd) -> Result<()> {
    let text = command.to_string();
    let status = Command::from(command).stdout(std::io::stderr()).status();
    let status = status.with_context(|| format!("cannot run `{text}`"))?;
    ensure!(status.success(), "`{text}` failed ({status})");
    Ok(())
}

/// Runs a command to its end, and returns its exit code as a shell would.
pub fn exit_code(command: &mut Command) -> Result<u8> {
    let status = command.status().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    Ok(shell_code(status))
}

/// Like [`exit_code`], but kills the command when we are interrupted.
pub fn exit_code_unless_interrupted(command: &mut Command) -> Result<u8> {
    let mut child = command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    while !interrupt::happened() {
        if let Some(status) = child.try_wait()? {
            return Ok(shell_code(status));
        }
        thread::sleep(POLL_INTERVAL);
    }

    child.kill()?;
    child.wait()?;
    Ok(interrupt::EXIT_CODE)
}

/// Does `work` for each item, so many at a time. The results are in no particular order.
pub fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    jobs: usize,
    work: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let next = AtomicUsize::new(0);
    let take = || items.get(next.fetch_add(1, Ordering::Relaxed));
    let worker = || std::iter::from_fn(take).map(&work).collect::<Result<Vec<_>>>();

    thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(worker)).collect();
        let mut results = Vec::new();
        for worker in workers {
            results.extend(join(worker)?);
        }
        Ok(results)
    })
}

pub fn join<T>(thread: thread::ScopedJoinHandle<Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread panicked"))?
}

fn shell_code(status: ExitStatus) -> u8 {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).unwrap_or(u8::MAX)
}

/// Polls until `is_done`. The limit is generous, because a busy machine is slow but not broken.
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    const LIMIT: Duration = Duration::from_secs(300);

    let start = Instant::now();
    loop {
        let attempt = Instant::now();
        if is_done()? {
            return Ok(());
        }
        ensure!(start.elapsed() < LIMIT, "gave up waiting for {what}");

        // Back off in proportion to the check's cost, so that polling does not starve what it waits for.
        thread::sleep(POLL_INTERVAL.max(attempt.elapsed() * 3).min(Duration::from_secs(2)));
    }
}
