//! Enters the namespaces of a running cluster or node.

use std::env;
use std::process::Command;

use anyhow::Result;
use nix::unistd::Pid;

/// A command that runs its arguments in the namespaces that an `unshare --fork` made.
pub fn enter(unshare: Pid) -> Result<Command> {
    let namespaces =
        [("net", "net"), ("mount", "mnt"), ("uts", "uts"), ("ipc", "ipc"), ("pid", "pid_for_children")];

    let mut nsenter = Command::new("nsenter");
    nsenter.args(namespaces.map(|(flag, file)| format!("--{flag}=/proc/{unshare}/ns/{file}")));
    nsenter.args(["env", "-C"]).arg(env::current_dir()?);
    Ok(nsenter)
}
