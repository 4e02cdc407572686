//! A long-running process with a log and a pid file, so that any process in the cluster can stop it.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::process::wait_until;

/// Private to the control plane, and to each node.
const PID_FOLDER: &str = "/run";

pub struct Daemon {
    name: String,
    log: PathBuf,
}

impl Daemon {
    pub fn new(name: &str, logs: &Path) -> Self {
        Self { name: name.into(), log: logs.join(format!("{name}.log")) }
    }

    pub fn start(&self, command: impl Into<Command>) -> Result<()> {
        ensure!(self.pid().is_none(), "{} is running already", self.name);

        let log = File::options().create(true).append(true).open(&self.log)?;
        let mut command = command.into();
        // In a process group of its own, it survives a Ctrl-C that is meant for the user's command.
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0);

        let child = command.spawn().with_context(|| format!("cannot start {}", self.name))?;
        Ok(fs::write(self.pid_file(), child.id().to_string())?)
    }

    /// Kills it outright, as a crash or a power cut would.
    pub fn stop(&self) -> Result<()> {
        let pid = self.pid().with_context(|| format!("{} is not running", self.name))?;
        kill(pid, Signal::SIGKILL)?;
        wait_until(&format!("{} to end", self.name), || Ok(self.pid().is_none()))
    }

    /// Waits for `is_ready`, but fails with the end of the log as soon as the process dies.
    pub fn wait_until(&self, mut is_ready: impl FnMut() -> bool) -> Result<()> {
        wait_until(&self.name, || self.check().map(|()| is_ready()))
    }

    /// Fails with the end of the log if the process has died.
    pub fn check(&self) -> Result<()> {
        if self.pid().is_some() {
            return Ok(());
        }

        let log = String::from_utf8_lossy(&fs::read(&self.log)?).into_owned();
        let lines: Vec<_> = log.lines().collect();
        bail!(
            "{} has ended. Its log closes with:\n{}",
            self.name,
            lines[lines.len().saturating_sub(15)..].join("\n")
        )
    }

    /// Its process id, while it runs.
    pub fn pid(&self) -> Option<Pid> {
        let pid = fs::read_to_string(self.pid_file()).ok()?.parse().ok()?;
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        (!status.contains("State:\tZ")).then(|| Pid::from_raw(pid))
    }

    fn pid_file(&self) -> PathBuf {
        Path::new(PID_FOLDER).join(format!("{}.pid", self.name))
    }
}
