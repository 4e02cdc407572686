//! Compile, test, run and inspect P4 pipelines.
//!
//! Each subcommand is a module with an `Args` type and `pub fn run(Args) -> exit::Outcome`.

mod check;
mod compile;
mod completion;
mod coverage;
mod doctor;
mod exit;
mod import;
mod inspect;
mod lab;
mod run;
mod source;
mod terminal;
mod test;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

#[derive(Parser)]
#[command(name = "p4k", version, about, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// As with kubectl, these may also come before the verb.
    #[command(flatten)]
    target: inspect::Target,
}

#[derive(Subcommand)]
enum Command {
    /// Compile a P4 program
    Compile(compile::Args),
    /// Validate manifests and P4 files together, with no cluster
    Check(check::Args),
    /// Run an STF packet test against a P4 program
    Test(test::Args),
    /// Run a program or manifests on this machine's interfaces, with no cluster, and follow their edits
    Run(run::Args),
    /// Build a network of hosts and switches in private namespaces, and run a command or a shell there
    Lab(lab::Args),
    /// Turn simple_switch_CLI commands and runtime JSON into resources
    Import(import::Args),
    /// Say what this machine, or each node of a cluster, lacks for running pipelines
    Doctor(doctor::Args),
    #[command(flatten)]
    Inspect(Box<inspect::Command>),
    /// Print a shell's completion script
    Completion(completion::Args),
}

fn run(Cli { command, target }: Cli) -> exit::Outcome {
    match command {
        Command::Compile(args) => compile::run(args),
        Command::Check(args) => check::run(args),
        Command::Test(args) => test::run(args),
        Command::Run(args) => run::run(args),
        Command::Lab(args) => lab::run(args),
        Command::Import(args) => import::run(args),
        Command::Doctor(args) => doctor::run(args, target),
        Command::Inspect(command) => inspect::run(*command, target),
        Command::Completion(args) => completion::run(args, Cli::command()),
    }
}

fn main() -> ExitCode {
    let invoked_as = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let command = match invoked_as.file_name().and_then(|name| name.to_str()) {
        Some("kubectl-p4") => Cli::command().bin_name("kubectl p4"),
        Some(completion::KUBECTL_HELPER) => {
            let words = Vec::from_iter(std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()));
            return exit::report(completion::for_kubectl(&Cli::command(), &words));
        }
        _ => Cli::command(),
    };

    let cli = Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit());
    exit::report(run(cli))
}
