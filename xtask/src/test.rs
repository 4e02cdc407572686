//! `cargo xtask test`.

use std::process::Command;

use anyhow::Result;
use clap::{Args, ValueEnum};

use crate::cargo::{self, Profile};
use crate::project::{self, say};
use crate::test_command::cluster_tests;
use crate::{cluster, process, released, tools, vm};

#[derive(Args)]
pub struct Options {
    /// Run only the tests whose names contain one of these
    filters: Vec<String>,
    /// Run only one of the two parts
    #[arg(long, value_name = "PART")]
    only: Option<Part>,
    /// Run the long tests, such as the 30-minute soak, instead of the usual ones
    #[arg(long)]
    long: bool,
    /// Run the tests that load programs on Debian's own kernel, in QEMU, instead of the usual ones
    #[arg(long, conflicts_with_all = ["only", "long"])]
    vm: bool,
    /// Install p4k from git and from its packaged crates, and run an example, instead of the usual tests
    #[arg(long, conflicts_with_all = ["filters", "only", "long", "vm", "release"])]
    install: bool,
    /// Test optimised binaries
    #[arg(long)]
    release: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Every test that needs no cluster
    Workspace,
    /// The tests in tests/cluster
    Cluster,
}

pub fn run(options: &Options) -> Result<u8> {
    let profile = Profile::new(options.release);
    if options.vm {
        return vm::run(profile, &options.filters);
    }

    tools::require_root("loading programs into the kernel")?;
    if options.install {
        tools::for_datapath()?;
        let script = project::root().join("xtask/scripts/check-installation.sh");
        return process::exit_code(Command::new("bash").arg(script));
    }

    let folders = tools::for_tests()?;
    let search_path = tools::search_path(folders.clone())?;
    let released = options.long.then(|| released::format_1(&search_path)).transpose()?;

    let mut code = 0;
    if options.only != Some(Part::Cluster) {
        say("Running the tests that need no cluster");
        let mut cargo = cargo::command("test", profile);
        cargo.args(["--workspace", "--no-fail-fast"]).env("PATH", &search_path);
        match &released {
            Some(released) => {
                let all = options.filters.is_empty().then_some("::long_");
                cargo.args(["--test=it", "--", "--ignored"]).args(all).env(released::VARIABLE, released)
            }
            None => cargo.arg("--"),
        };
        code |= process::exit_code(cargo.args(&options.filters))?;
    }

    if options.only != Some(Part::Workspace) {
        let folders = [tools::for_local_cluster()?, folders].concat();
        let built = cargo::build_product(profile, &["--test=cluster"])?;
        let mut command = cluster_tests(&built, options.long, &options.filters)?;
        if let Some(released) = released {
            let setting = format!("{}={}", released::VARIABLE, released.display());
            command.splice(..0, ["env".into(), setting.into()]);
        }
        code |= cluster::run_local(&cluster::Options::for_tests(), folders, Some(&built), &command)?;
    }

    Ok(u8::from(code != 0))
}
