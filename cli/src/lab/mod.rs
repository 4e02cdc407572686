//! `p4k lab`: builds a topology of hosts and switches in namespaces of its own, and runs a command there.
//!
//! ```text
//! p4k lab                   owns the namespaces, and runs each switch as a pipeline, as `p4k run` would
//!   p4k lab supervise       runs the hosts' commands and then COMMAND, and ends whatever they leave running
//!     COMMAND
//!       p4k lab exec h1 …   enters the host's network namespace
//! ```
//!
//! Nothing has to be undone at the end, even after `kill -9`. Interfaces, mounts and BPF programs all belong to the
//! namespaces, which end with their last process; and the supervisor outlives the lab just long enough to end those.

mod delay;
mod environment;
mod exec;
mod network;
mod signals;
mod supervise;
mod switches;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use anyhow::anyhow;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use p4k_manifest::bmv2::Topology;

use self::signals::{Caught, Signals};
use crate::exit::{Failure, Outcome};
use crate::source::{self, Preprocessor};
use crate::terminal;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(mut_arg("log", |log| log.default_value("warn")))]
pub struct Args {
    #[command(subcommand)]
    verb: Option<Verb>,
    /// Hosts, switches and links, in the format of p4lang/tutorials
    #[arg(value_name = "TOPOLOGY.json", required = true)]
    topology: Option<PathBuf>,
    /// The program of each switch that names none [default: the one that its runtime JSON names, or the folder's
    /// only one]
    #[arg(long, value_name = "FILE.p4")]
    program: Option<PathBuf>,
    #[command(flatten)]
    preprocessor: Preprocessor,
    #[command(flatten)]
    log: p4k_service::LogOptions,
    /// What to run in the lab, whose exit code is returned [default: a shell]
    #[arg(value_name = "COMMAND", last = true)]
    command: Vec<OsString>,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Inside a lab, run a command on one of its hosts
    Exec(exec::Args),
    #[command(hide = true)]
    Supervise(supervise::Args),
}

/// What the lab's main thread waits for.
enum Event {
    /// Every switch has its program and its entries.
    Ready,
    Failed(Failure),
    Signal(Caught),
    CommandEnded(std::io::Result<ExitStatus>),
}

pub fn run(args: Args) -> Outcome {
    let path = match (args.verb, &args.topology) {
        (Some(Verb::Exec(args)), _) => return exec::run(args),
        (Some(Verb::Supervise(args)), _) => return supervise::run(args),
        (None, topology) => topology.clone().unwrap_or_default(),
    };

    std::iter::once(&path).chain(&args.program).try_for_each(|path| source::require(path))?;
    let topology = Topology::read(&path).map_err(Failure::input)?;
    topology.warnings.iter().for_each(|warning| terminal::report("warning", &warning.to_string()));
    let switches = switches::describe(&topology, &path, args.program.as_deref(), &args.preprocessor)?;

    // Threads inherit the signal mask and the namespaces, so both come before the first thread.
    let signals = Signals::block(&[]).map_err(Failure::environment)?;
    args.log.init();
    network::build(&topology)?;
    environment::prepare(&topology).map_err(Failure::Environment)?;

    let (sender, events) = mpsc::channel();
    in_background(&sender, move |sender| switches::serve(switches, || _ = sender.send(Event::Ready)))?;
    in_background(&sender, move |sender| {
        loop {
            let caught = signals.next(None).map_err(Failure::environment)?;
            caught.map(|caught| sender.send(Event::Signal(caught)));
        }
    })?;

    wait_until_ready(&events)?;
    if args.command.is_empty() {
        eprintln!("{}", environment::welcome(&topology));
    }
    run_command(&topology, &args.command, &sender, &events)
}

fn in_background(
    sender: &Sender<Event>,
    work: impl FnOnce(&Sender<Event>) -> Outcome + Send + 'static,
) -> Outcome {
    let sender = sender.clone();
    let report = move || work(&sender).map_err(|failure| sender.send(Event::Failed(failure))).ok();
    thread::Builder::new().spawn(report).map(drop).map_err(Failure::environment)
}

/// A first signal lets the start finish, so that no compiler is left running. A second one does not wait.
fn wait_until_ready(events: &Receiver<Event>) -> Outcome {
    let mut interruption = None;
    loop {
        match (events.recv().map_err(Failure::environment)?, interruption) {
            (Event::Signal(caught), None) => interruption = Some(caught.signal),
            (_, Some(signal)) => return Err(Failure::Exit(signals::exit_code(signal))),
            (Event::Failed(failure), None) => return Err(failure),
            (Event::Ready | Event::CommandEnded(_), None) => return Ok(()),
        }
    }
}

fn run_command(
    topology: &Topology,
    command: &[OsString],
    sender: &Sender<Event>,
    events: &Receiver<Event>,
) -> Outcome {
    let mut supervisor = supervise::command(topology, command).spawn().map_err(Failure::environment)?;
    let id = Pid::from_raw(supervisor.id() as i32);
    in_background(sender, move |sender| {
        sender.send(Event::CommandEnded(supervisor.wait())).map_err(|_| Failure::Reported)
    })?;

    let mut failure = None;
    loop {
        match events.recv().map_err(Failure::environment)? {
            Event::Ready | Event::Signal(Caught { is_from_keyboard: true, .. }) => {}
            Event::Signal(caught) => _ = kill(id, caught.signal),
            Event::Failed(cause) => {
                failure = Some(cause);
                kill(id, Signal::SIGTERM).ok();
            }
            Event::CommandEnded(status) => {
                let code = status.map_err(Failure::environment)?.code();
                let code =
                    code.ok_or_else(|| Failure::environment(anyhow!("the lab's supervisor was killed")))?;
                return Err(failure.unwrap_or(Failure::Exit(code as u8)));
            }
        }
    }
}
