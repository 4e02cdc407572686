//! `p4k test`: runs an STF file against a program.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;
use p4k_stf::{Hook, Problem, RunError, Script};

use crate::exit::{Failure, Outcome};
use crate::source::{self, Source};
use crate::terminal;

const MAX_SHOWN: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// The packet test
    #[arg(value_name = "FILE.stf")]
    test: PathBuf,
    /// What runs the program
    #[arg(long, value_enum, ignore_case = true, default_value_t = Engine::Model)]
    engine: Engine,
    /// How the xdp engine hands a frame to TC for replication
    #[arg(long, value_enum, ignore_case = true, default_value_t = Xdp2Tc::Auto)]
    xdp2tc: Xdp2Tc,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Engine {
    /// An interpreter; needs neither root nor clang
    Model,
    /// The kernel's TC hook, on veths in a private namespace
    Tc,
    /// The kernel's native XDP hook, on veths in a private namespace
    Xdp,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Xdp2Tc {
    Auto,
    Meta,
    Head,
    #[value(name = "cpumap", alias = "cpu-map")]
    CpuMap,
}

pub fn run(args: Args) -> Outcome {
    let text = source::read_text(&args.test)?;
    let program = args.source.compile()?;
    let script = Script::parse(&text, &program).map_err(|problems| args.fail(&problems))?;
    if script.frames().next().is_none() && script.checks() == 0 {
        return Err(Failure::Input(anyhow!("{} sends no packet and checks nothing", args.test.display())));
    }

    let observed = match args.hook() {
        None => p4k_stf::run_on_model(&script, &program),
        Some(hook) => {
            script.suits_kernel().map_err(failure)?;
            let (artifact, _) = source::build(&program, hook != Hook::Tc)?;
            p4k_stf::run_in_kernel(&script, &Arc::new(artifact), hook)
        }
    };

    let problems = script.judge(&observed.map_err(failure)?);
    if !problems.is_empty() {
        return Err(args.fail(&problems));
    }

    println!(
        "{}: passed ({} sent, {} checked)",
        args.test.display(),
        script.frames().count(),
        script.checks()
    );
    Ok(())
}

impl Args {
    fn hook(&self) -> Option<Hook> {
        let xdp2tc = match self.xdp2tc {
            Xdp2Tc::Auto => p4k_datapath::Xdp2Tc::Auto,
            Xdp2Tc::Meta => p4k_datapath::Xdp2Tc::Meta,
            Xdp2Tc::Head => p4k_datapath::Xdp2Tc::Head,
            Xdp2Tc::CpuMap => p4k_datapath::Xdp2Tc::CpuMap,
        };

        match self.engine {
            Engine::Model => None,
            Engine::Tc => Some(Hook::Tc),
            Engine::Xdp => Some(Hook::Xdp(xdp2tc)),
        }
    }

    fn fail(&self, problems: &[Problem]) -> Failure {
        for problem in problems.iter().take(MAX_SHOWN) {
            terminal::report("error", &format!("{}:{problem}", self.test.display()));
        }
        if problems.len() > MAX_SHOWN {
            eprintln!("and {} more", problems.len() - MAX_SHOWN);
        }
        Failure::Reported
    }
}

fn failure(error: RunError) -> Failure {
    match error {
        RunError::Unsupported(why) => Failure::Skipped(why),
        RunError::Environment(why) => Failure::Environment(anyhow!(why)),
        RunError::Refused(why) => Failure::Input(anyhow!(why)),
    }
}
