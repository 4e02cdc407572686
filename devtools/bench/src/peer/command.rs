//! Runs the peer's programs.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub fn output(command: &mut Command) -> Result<String> {
    let name = Path::new(command.get_program()).display().to_string();
    let finished = command.output().with_context(|| format!("cannot run {name}"))?;

    ensure!(
        finished.status.success(),
        "`{name} {}` failed: {}",
        command.get_args().collect::<Vec<_>>().join(OsStr::new(" ")).display(),
        first_error(&String::from_utf8_lossy(&finished.stderr))
    );
    Ok(String::from_utf8_lossy(&finished.stdout).into_owned())
}

fn first_error(errors: &str) -> &str {
    errors.lines().find(|line| line.contains("error:")).or(errors.lines().last()).unwrap_or_default()
}
