//! `cargo xtask enter`: runs commands and new builds in a cluster that is already up.

use std::ffi::OsString;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::Args;
use nix::unistd::Pid;

use super::namespaces;
use super::options::command_or_shell;
use super::workdir::Workdir;
use crate::cargo::{self, Profile};
use crate::process::exit_code;
use crate::test_command::{Selection, cluster_tests};
use crate::tools;

#[derive(Args)]
pub struct EnterOptions {
    /// First rebuild p4k, and upgrade the cluster to it
    #[arg(long)]
    refresh: bool,
    /// Run the cluster tests whose names contain a FILTER, instead of a command; on bridge they need three nodes
    #[arg(long, value_name = "FILTER", num_args = 0.., conflicts_with = "command")]
    test: Option<Vec<String>>,
    /// Use optimised binaries
    #[arg(long)]
    release: bool,
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub fn enter(options: &EnterOptions) -> Result<u8> {
    tools::require_root("entering the cluster")?;
    let workdir = Workdir::running()?;
    let profile = Profile::new(options.release);
    let command = command_or_shell(&options.command);

    if options.refresh {
        // With the tests, so that their dependencies' features do not make Cargo build everything twice.
        let built = cargo::build_product(profile, &["--test=cluster"])?;
        workdir.install_build(Some(&built))?;

        let code = exit_code(inside(&workdir)?.args(["cluster-ctl", "install"]))?;
        if code != 0 || (options.command.is_empty() && options.test.is_none()) {
            return Ok(code);
        }
    }

    if let Some(filters) = &options.test {
        let built = cargo::build(profile, &["--workspace", "--test=cluster"])?;
        let long = filters.iter().any(|filter| filter.contains("long::"));
        let selection = Selection {
            network: workdir.settings.network,
            long,
            ipv6_only: workdir.settings.ipv6_only,
            filters,
        };
        let command =
            cluster_tests(&built, &selection)?.context("no test for this cluster's network matches")?;
        let search_path = env::split_paths(workdir.search_path()).chain(tools::for_tests()?);
        return exit_code(inside(&workdir)?.env("PATH", env::join_paths(search_path)?).args(command));
    }

    exit_code(inside(&workdir)?.args(command))
}

fn inside(workdir: &Workdir) -> Result<Command> {
    let owner = fs::read_to_string(workdir.root.join("owner"))?;
    let children = fs::read_to_string(format!("/proc/{owner}/task/{owner}/children"))?;
    let unshare = children.trim().parse().context("cannot find the cluster's first process")?;

    let mut command = namespaces::enter(Pid::from_raw(unshare))?;
    command.envs(workdir.environment());
    Ok(command)
}
