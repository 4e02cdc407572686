//! Runs the test programs of p4c and of the PSA specification, from checkouts outside this project.

mod case;
mod known;
mod refusal;
mod report;
mod sets;
mod worker;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use case::{Case, Engine};
use report::CaseResult;
use sets::Set;

/// Run the public P4 test sets, and print a table.
///
/// The exit code is 1 if a program misses that devtools/conformance/known-misses.txt does not explain.
#[derive(Parser)]
#[command(name = "cargo xtask conformance")]
struct Args {
    /// A checkout of p4lang/p4c
    p4c_checkout: PathBuf,
    /// A checkout of p4lang/p4-spec
    p4_spec_checkout: Option<PathBuf>,
    /// Run only these sets
    #[arg(long = "set", value_delimiter = ',')]
    sets: Vec<Set>,
    /// Run only these engines; `model` alone needs neither root nor clang
    #[arg(long = "engine", value_delimiter = ',')]
    engines: Vec<Engine>,
    /// Run only the programs whose name contains one of these
    #[arg(long = "name", value_delimiter = ',')]
    names: Vec<String>,
    /// How many programs to run at once [default: one for each CPU]
    #[arg(long, short)]
    jobs: Option<usize>,
    /// Print each miss in full, not only its first line
    #[arg(long, short)]
    verbose: bool,
}

fn main() -> ExitCode {
    match worker::serve().unwrap_or_else(|| run(&Args::parse())) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

fn run(args: &Args) -> anyhow::Result<bool> {
    let engines = chosen(&args.engines);
    let mut cases = Vec::new();
    for set in chosen(&args.sets) {
        let checkout =
            if set == Set::Spec { args.p4_spec_checkout.as_ref() } else { Some(&args.p4c_checkout) };
        let Some(checkout) = checkout else {
            eprintln!("{}: not run, because P4_SPEC_CHECKOUT is not given", set.title());
            continue;
        };

        for path in set.programs(checkout)? {
            cases.push(Case {
                set,
                path,
                include_folders: set.include_folders(checkout),
                engines: engines.clone(),
            });
        }
    }

    cases.retain(|case| args.names.is_empty() || args.names.iter().any(|name| case.name().contains(name)));
    anyhow::ensure!(!cases.is_empty(), "no program is selected");

    let jobs = args.jobs.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let findings = worker::run_all(&cases, jobs.max(1))?;
    let results: Vec<_> =
        cases.iter().zip(findings).map(|(case, findings)| CaseResult { case, findings }).collect();

    print!("{}", report::render(&results, &engines, args.verbose));
    Ok(!results.iter().any(CaseResult::is_unexpected_miss))
}

/// No choice means all.
fn chosen<T: ValueEnum + PartialEq>(choice: &[T]) -> Vec<T> {
    T::value_variants().iter().filter(|value| choice.is_empty() || choice.contains(value)).cloned().collect()
}
