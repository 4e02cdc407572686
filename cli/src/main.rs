//! Compile, test, run and inspect P4 pipelines.
//!
//! Each subcommand is a module with an `Args` type and `pub fn run(Args) -> exit::Outcome`.

mod check;
mod compile;
mod doctor;
mod exit;
mod run;
mod source;
mod terminal;
mod test;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "p4k", version, about, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Compile a P4 program
    Compile(compile::Args),
    /// Validate manifests and P4 files together, with no cluster
    Check(check::Args),
    /// Run an STF packet test against a P4 program
    Test(test::Args),
    /// Run manifests on this machine's interfaces, with no cluster, and follow their edits
    Run(run::Args),
    /// Say what this machine lacks for running pipelines
    Doctor(doctor::Args),
}

fn run(command: Command) -> exit::Outcome {
    match command {
        Command::Compile(args) => compile::run(args),
        Command::Check(args) => check::run(args),
        Command::Test(args) => test::run(args),
        Command::Run(args) => run::run(args),
        Command::Doctor(args) => doctor::run(args),
    }
}

fn main() -> ExitCode {
    exit::report(run(Cli::parse().command))
}
