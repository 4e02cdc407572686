//! Compile, test, run and inspect P4 pipelines.
//!
//! Each subcommand is a module with an `Args` type and `pub fn run(Args) -> exit::Outcome`.

mod exit;
mod terminal;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "p4k", version, about, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {}

fn run(command: Command) -> exit::Outcome {
    match command {}
}

#[allow(unreachable_code, dead_code)]
fn main() -> ExitCode {
    exit::report(run(Cli::parse().command))
}
