//! Runs a lab's commands, and ends every process that they leave behind.
//!
//! It is a *subreaper*: a descendant whose parent ends becomes its child, even a daemon that has left its session.
//! So killing its own children until it has none ends them all, and nothing else.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid, getppid};
use p4k_manifest::bmv2::Topology;

use super::environment;
use super::signals::{self, Signals};
use crate::exit::{Failure, Outcome};
use crate::terminal;

/// How long a command has to end by itself after a signal.
const GRACE: Duration = Duration::from_secs(3);
/// A shell's exit codes for a command that it cannot run, and cannot find.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(clap::Args)]
pub struct Args {
    /// The lab's process.
    #[arg(long)]
    lab: i32,
    /// A host's command, as HOST=COMMAND.
    #[arg(long)]
    first: Vec<String>,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// How a command has ended.
struct Ending {
    code: u8,
    was_signalled: bool,
}

/// The supervisor of a lab that is to run `command`, or a shell if that is empty.
pub fn command(topology: &Topology, command: &[OsString]) -> Command {
    let mut supervisor = environment::p4k();
    supervisor.args(["lab", "supervise", "--lab", &getpid().to_string()]);
    for host in &topology.hosts {
        let lines = host.commands.iter().map(|line| environment::without_net_tools(line));
        supervisor.args(lines.map(|line| format!("--first={}={line}", host.name)));
    }

    let shell = [std::env::var_os("SHELL").filter(|shell| !shell.is_empty()).unwrap_or("sh".into())];
    supervisor.arg("--").args(if command.is_empty() { &shell } else { command });
    supervisor.envs(environment::variables(getpid()));
    supervisor
}

pub fn run(args: Args) -> Outcome {
    let signals = Signals::block(&[Signal::SIGCHLD]).map_err(Failure::environment)?;
    prctl::set_child_subreaper(true).map_err(Failure::environment)?;
    prctl::set_pdeathsig(Signal::SIGTERM).map_err(Failure::environment)?;
    // The lab may have ended before it could be watched.
    if getppid().as_raw() != args.lab {
        return Err(Failure::Reported);
    }

    let code = run_commands(&args, &signals);
    end_descendants().context("cannot end the lab's processes").map_err(Failure::Environment)?;
    Err(Failure::Exit(code.map_err(Failure::environment)?))
}

fn run_commands(args: &Args, signals: &Signals) -> nix::Result<u8> {
    for (host, line) in args.first.iter().filter_map(|first| first.split_once('=')) {
        let mut command = environment::p4k();
        command.args(["lab", "exec", host, "sh", "-c", line]).stdin(Stdio::null()).stdout(std::io::stderr());

        match run_one(&mut command, signals)? {
            Ending { code, was_signalled: true } => return Ok(code),
            Ending { code: 0, .. } => {}
            // Mininet ignores these failures, and topologies have come to rely on that.
            Ending { code, .. } => {
                terminal::report("warning", &format!("{host}: `{line}` exited with {code}"))
            }
        }
    }

    let [program, words @ ..] = &args.command[..] else { return Ok(0) };
    Ok(run_one(Command::new(program).args(words), signals)?.code)
}

/// Runs a command to its end, and passes signals on to it.
fn run_one(command: &mut Command, signals: &Signals) -> nix::Result<Ending> {
    let child = match signals::unblock_in(command).spawn() {
        Ok(child) => Pid::from_raw(child.id() as i32),
        Err(error) => return Ok(Ending { code: report_unrunnable(command, &error), was_signalled: false }),
    };

    let mut interruption: Option<(Signal, Instant)> = None;
    loop {
        let time_left = interruption.map(|(_, deadline)| deadline.saturating_duration_since(Instant::now()));
        if let (Some((signal, _)), Some(Duration::ZERO)) = (interruption, time_left) {
            return Ok(Ending { code: signals::exit_code(signal), was_signalled: true });
        }

        let Some(caught) = signals.next(time_left)? else { continue };
        if caught.signal == Signal::SIGCHLD {
            let Some(ending) = reap(child) else { continue };
            return Ok(Ending { was_signalled: ending.was_signalled || interruption.is_some(), ..ending });
        }

        if !caught.is_from_keyboard {
            kill(child, caught.signal)?;
            interruption.get_or_insert((caught.signal, Instant::now() + GRACE));
        }
    }
}

/// Returns the exit code that a shell would.
pub fn report_unrunnable(command: &Command, error: &std::io::Error) -> u8 {
    terminal::report("error", &format!("cannot run {}: {error}", command.get_program().display()));
    if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN }
}

/// Collects every child that has ended, and says how `wanted` has, if it is among them.
fn reap(wanted: Pid) -> Option<Ending> {
    let mut ending = None;
    loop {
        match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::Exited(child, code)) if child == wanted => {
                ending = Some(Ending { code: code as u8, was_signalled: false });
            }
            Ok(WaitStatus::Signaled(child, signal, _)) if child == wanted => {
                ending = Some(Ending { code: signals::exit_code(signal), was_signalled: true });
            }
            // A real-time signal has ended a child, and nix cannot say which.
            Err(Errno::EINVAL) if kill(wanted, None).is_err() => {
                ending.get_or_insert(Ending { code: u8::MAX, was_signalled: true });
            }
            Ok(WaitStatus::StillAlive) | Err(Errno::ECHILD) => return ending,
            _ => {}
        }
    }
}

/// A child's id cannot pass to another process until it has been waited for, so these signals reach no stranger.
fn end_descendants() -> std::io::Result<()> {
    loop {
        for child in children()? {
            kill(child, Signal::SIGKILL)?;
        }
        if waitpid(None, None) == Err(Errno::ECHILD) {
            return Ok(());
        }
    }
}

fn children() -> std::io::Result<Vec<Pid>> {
    let parent_line = format!("\nPPid:\t{}\n", getpid());
    let is_child = |id: &i32| {
        let status = std::fs::read(format!("/proc/{id}/status")).unwrap_or_default();
        String::from_utf8_lossy(&status).contains(&parent_line)
    };

    let ids = std::fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    Ok(ids.filter(is_child).map(Pid::from_raw).collect())
}
