//! Generates programs, entries and frames from seeds. The verifier must accept each program, and TC and XDP
//! must do to each frame what the model does.

mod case;
mod entries;
mod program;
mod rng;
mod traffic;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;
use std::{fs, iter, thread};

use anyhow::{Context, Result};
use clap::Parser;

use case::Case;
use program::{Architecture, Shape};

/// Compare the model, TC and XDP on generated programs.
#[derive(Parser)]
struct Args {
    /// How many programs to try
    #[arg(long, default_value_t = 100)]
    count: u64,
    /// Start no more of them after this long
    #[arg(long)]
    minutes: Option<u64>,
    /// The first seed; each program takes the next
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The architectures, which the seeds take in turn
    #[arg(long, value_delimiter = ',', default_value = "psa,v1model,psa,pna")]
    architecture: Vec<Architecture>,
    /// The shapes of program, which the seeds take in turn
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "plain,plain,tags,plain,plain,wide-tables,plain,plain,option-loop,plain,plain,deep-stack,plain"
    )]
    shape: Vec<Shape>,
    /// Stop once the model has run; needs neither root nor clang
    #[arg(long)]
    model_only: bool,
    /// Where to write the P4 and STF of each failure, for `p4k test`
    #[arg(long, value_name = "DIR", default_value = "target/generated")]
    keep: PathBuf,
    /// Write them for every program
    #[arg(long)]
    keep_all: bool,
    /// How many programs to try at once [default: one for each CPU]
    #[arg(long, short)]
    jobs: Option<usize>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let next = AtomicU64::new(0);
    let passed = AtomicU64::new(0);
    let failed = AtomicU64::new(0);

    let began = Instant::now();
    let has_time = || args.minutes.is_none_or(|minutes| began.elapsed().as_secs() / 60 < minutes);
    let work = || {
        let numbers = iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for number in numbers.take_while(|&number| number < args.count && has_time()) {
            let result =
                try_seed(&args, args.seed.wrapping_add(number)).inspect_err(|error| println!("{error:#}\n"));
            let tally = if result.is_ok() { &passed } else { &failed };
            tally.fetch_add(1, Ordering::Relaxed);
        }
    };

    let jobs = args.jobs.unwrap_or_else(|| thread::available_parallelism().map_or(1, usize::from));
    thread::scope(|scope| {
        for _ in 0..jobs.max(1) {
            scope.spawn(work);
        }
    });

    let passed = passed.into_inner();
    let failed = failed.into_inner();
    println!("{passed} of {} programs passed", passed + failed);
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn try_seed(args: &Args, seed: u64) -> Result<()> {
    let architecture = args.architecture[(seed % args.architecture.len() as u64) as usize];
    let shape = args.shape[(seed % args.shape.len() as u64) as usize];
    let mut case = Case::new(seed, architecture, shape);
    let checked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| case.check(!args.model_only)))
        .unwrap_or_else(|_| Err(anyhow::anyhow!("panicked")));

    let path = args.keep.join(format!("{architecture:?}-{seed}.p4").to_lowercase());
    if checked.is_err() || args.keep_all {
        fs::create_dir_all(&args.keep)
            .and_then(|()| fs::write(&path, &case.p4))
            .and_then(|()| fs::write(path.with_extension("stf"), &case.stf))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }

    checked.with_context(|| path.display().to_string())
}
