//! `p4k lab exec`: runs a command on one of a lab's hosts.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, anyhow};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::Pid;
use p4k_artifact::names::NameError;
use p4k_datapath::sandbox;

use super::{environment, supervise};
use crate::exit::{Failure, Outcome};

#[derive(clap::Args)]
pub struct Args {
    /// From another terminal: the lab's process id, which is $P4K_LAB inside it
    #[arg(long, value_name = "ID")]
    lab: Option<i32>,
    /// A host; or a switch, for the namespace that all switches and their P4Runtime ports are in
    host: String,
    #[arg(value_name = "COMMAND", required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Outcome {
    let words = args.command.strip_prefix(&["--".into()]).unwrap_or(&args.command);
    let [program, words @ ..] = words else {
        return Err(Failure::environment(anyhow!("the command is missing")));
    };
    let mut command = Command::new(program);
    command.args(words);

    if let Some(lab) = args.lab {
        join(lab).with_context(|| format!("cannot enter the lab {lab}")).map_err(Failure::Environment)?;
        command.envs(environment::variables(Pid::from_raw(lab)));
    }
    if !Path::new(environment::PROGRAMS).is_dir() {
        let advice = "run it inside `p4k lab`, or name the lab with --lab";
        return Err(Failure::environment(anyhow!("there is no lab here; {advice}")));
    }

    let names = node_names().map_err(Failure::environment)?;
    if !names.contains(&args.host) {
        return Err(Failure::input(NameError::unknown("host", &args.host, names.iter().map(String::as_str))));
    }
    enter(&args.host).with_context(|| format!("cannot enter {}", args.host)).map_err(Failure::Environment)?;

    let error = command.exec();
    Err(Failure::Exit(supervise::report_unrunnable(&command, &error)))
}

/// Enters the lab's mount namespace, where its hosts' namespaces have their names.
fn join(lab: i32) -> anyhow::Result<()> {
    let folder = std::env::current_dir()?;
    setns(File::open(format!("/proc/{lab}/ns/mnt"))?, CloneFlags::CLONE_NEWNS)?;
    Ok(std::env::set_current_dir(folder)?)
}

fn node_names() -> std::io::Result<Vec<String>> {
    let entries = std::fs::read_dir(sandbox::NAMESPACES)?.flatten();
    let mut names: Vec<String> = entries.map(|entry| entry.file_name().to_string_lossy().into()).collect();

    names.retain(|name| name != super::delay::NAMESPACE);
    names.sort();
    Ok(names)
}

fn enter(host: &str) -> anyhow::Result<()> {
    setns(File::open(Path::new(sandbox::NAMESPACES).join(host))?, CloneFlags::CLONE_NEWNET)?;
    unshare(CloneFlags::CLONE_NEWNS)?;
    environment::show_own_interfaces()
}
