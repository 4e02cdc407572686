//! Runs each case in a process of its own, so that a panic or a hang is a result like any other.

use std::io::{IsTerminal, Read, Seek};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, anyhow};

use crate::case::{Case, Findings, Outcome};

/// Holds the case, as JSON, in a worker's environment.
const CASE_VARIABLE: &str = "P4K_CONFORMANCE_CASE";
/// Unlike the binary's path, this stays valid if the binary is rebuilt during the run.
const THIS_PROGRAM: &str = "/proc/self/exe";
const TIME_LIMIT: Duration = Duration::from_secs(300);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Runs the case and prints its findings, if this process is a worker.
pub fn serve() -> Option<Result<bool>> {
    let case = env::var(CASE_VARIABLE).ok()?;
    let answer = || {
        let case: Case = serde_json::from_str(&case)?;
        serde_json::to_writer(std::io::stdout(), &case.run())?;
        Ok(true)
    };
    Some(answer())
}

/// The findings are in the order of `cases`.
pub fn run_all(cases: &[Case], jobs: usize) -> Result<Vec<Findings>> {
    let next = AtomicUsize::new(0);
    let work = || -> Result<Vec<(usize, Findings)>> {
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(case) = cases.get(index) else {
                return Ok(done);
            };
            show_progress(&format!("[{}/{}] {}", index + 1, cases.len(), case.name()));

            // After an error, the other threads must take no more cases.
            let findings = run_one(case).inspect_err(|_| next.store(cases.len(), Ordering::Relaxed))?;
            done.push((index, findings));
        }
    };

    let shares: Result<Vec<_>> = thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a thread panicked"))?).collect()
    });
    show_progress("");

    let mut done: Vec<_> = shares?.into_iter().flatten().collect();
    done.sort_by_key(|(index, _)| *index);
    Ok(done.into_iter().map(|(_, findings)| findings).collect())
}

fn show_progress(text: &str) {
    if std::io::stderr().is_terminal() {
        eprint!("\r\x1b[K{text}");
    }
}

fn run_one(case: &Case) -> Result<Findings> {
    let all_miss = |why: String| Findings {
        outcomes: case.engines().map(|engine| (engine, Outcome::Missed(why.clone()))).collect(),
        ..Findings::default()
    };
    if case.engines().next().is_none() {
        return Ok(Findings::default());
    }

    let stdout = tempfile::tempfile()?;
    let stderr = tempfile::tempfile()?;
    let mut worker = Command::new(THIS_PROGRAM)
        .env(CASE_VARIABLE, serde_json::to_string(case)?)
        .stdin(Stdio::null())
        .stdout(stdout.try_clone()?)
        .stderr(stderr.try_clone()?)
        .spawn()
        .context("cannot start a worker")?;

    let deadline = Instant::now() + TIME_LIMIT;
    let status = loop {
        if let Some(status) = worker.try_wait()? {
            break status;
        }
        if Instant::now() > deadline {
            worker.kill()?;
            worker.wait()?;
            return Ok(all_miss(format!("HUNG for {} seconds", TIME_LIMIT.as_secs())));
        }
        thread::sleep(POLL_INTERVAL);
    };

    if !status.success() {
        return Ok(all_miss(format!("CRASHED ({status}): {}", contents(stderr)?.trim().replace('\n', " "))));
    }
    let answer: Result<Findings, String> = serde_json::from_str(&contents(stdout)?)?;
    answer.map_err(|why| anyhow!("{}: {why}", case.name()))
}

fn contents(mut file: std::fs::File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}
