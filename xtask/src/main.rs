//! Developer commands. They must build on a machine with nothing but Rust, so they use none of p4k's crates.

mod api;
mod bench_services;
mod cargo;
mod cluster;
mod containerfile;
mod e2e;
mod image;
mod interrupt;
mod process;
mod project;
mod released;
mod test;
mod test_command;
mod tools;
mod vm;

use std::ffi::OsString;
use std::process::{Command, ExitCode};

use anyhow::Result;
use clap::{Args, Parser};

use cargo::Profile;

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask", about = "Developer commands for p4k")]
enum Task {
    /// Start a local cluster, install p4k, and watch a pipeline filter TCP between pods
    Demo(cluster::Options),
    /// Run every test
    Test(test::Options),
    /// Run COMMAND, or a shell, beside a local cluster that has p4k installed
    Cluster {
        #[command(flatten)]
        options: cluster::Options,
        #[arg(last = true)]
        command: Vec<OsString>,
    },
    /// Run COMMAND, or a shell, beside the cluster that `cargo xtask cluster` is running
    Enter(cluster::EnterOptions),
    /// Run Kubernetes' own tests of networking, Services and NetworkPolicy on a local cluster
    E2e(e2e::Options),
    #[command(hide = true)]
    E2eInside {
        network: cluster::PodNetwork,
        #[command(flatten)]
        selection: e2e::Selection,
    },
    /// Run the benchmarks
    #[command(disable_help_flag = true)]
    Bench(Forwarded),
    /// Measure p4k's network beside the bridge plugin with kube-proxy, on two local clusters
    BenchServices,
    /// Run the public P4 test sets: `P4C_CHECKOUT [P4_SPEC_CHECKOUT]`
    #[command(disable_help_flag = true)]
    Conformance(Forwarded),
    /// Fuzz the parsers with cargo-fuzz
    Fuzz {
        /// How long to run each target
        #[arg(long, default_value_t = 60)]
        seconds: u32,
        /// preprocessor, p4, stf, values, artifact or cni; all of them by default
        targets: Vec<String>,
    },
    /// Install what building, linting and testing need, and print the PATH that finds it
    Setup,
    #[command(flatten)]
    Inside(cluster::InternalCommand),
}

#[derive(Args)]
struct Forwarded {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(code) => ExitCode::from(code),
        Err(_) if interrupt::happened() => ExitCode::from(interrupt::EXIT_CODE),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

fn run(task: Task) -> Result<u8> {
    match task {
        Task::Demo(options) => {
            cluster::run(&options, &["bash".into(), project::root().join("xtask/scripts/demo.sh").into()])
        }
        Task::Test(options) => test::run(&options),
        Task::Cluster { options, command } => cluster::run(&options, &command),
        Task::Enter(options) => cluster::enter(&options),
        Task::E2e(options) => e2e::run(&options),
        Task::E2eInside { network, selection } => e2e::run_inside(network, &selection),
        Task::Bench(forwarded) => delegate("p4k-bench", &forwarded),
        Task::BenchServices => bench_services::run(),
        Task::Conformance(forwarded) => delegate("p4k-conformance", &forwarded),
        Task::Fuzz { seconds, targets } => {
            tools::for_fuzzing()?;
            let mut script = Command::new("bash");
            script.arg(project::root().join("xtask/scripts/fuzz.sh")).arg(project::cache()?);
            process::exit_code(script.arg(seconds.to_string()).args(targets))
        }
        Task::Setup => {
            println!(
                "{}",
                tools::search_path([tools::for_tests()?, tools::for_linting()?].concat())?.to_string_lossy()
            );
            Ok(0)
        }
        Task::Inside(task) => task.run(),
    }
}

/// Builds one of the workspace's own tools, and runs it in the caller's folder.
fn delegate(binary: &str, forwarded: &Forwarded) -> Result<u8> {
    tools::for_datapath()?;
    let built = cargo::build(Profile::Release, &["--workspace", "--bin", binary])?;
    process::exit_code(Command::new(built.executable(binary)?).args(&forwarded.arguments))
}
