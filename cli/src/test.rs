//! `p4k test`: runs STF files against a program.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::anyhow;
use p4k_artifact::Artifact;
use p4k_ir::Program;
use p4k_stf::{Hook, Problem, RunError, Script};

use crate::coverage::Coverage;
use crate::exit::{Failure, Outcome};
use crate::source::{self, Source};
use crate::terminal;

const MAX_SHOWN: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// The packet tests, each of which starts afresh
    #[arg(value_name = "FILE.stf", required = true)]
    tests: Vec<PathBuf>,
    /// List the parser states, actions and branches that no test reaches
    #[arg(long)]
    coverage: bool,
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
    let texts = args.tests.iter().map(|path| source::read_text(path)).collect::<Result<Vec<_>, _>>()?;
    let (program, points) = if args.coverage {
        args.source.compile_for_coverage()?
    } else {
        (args.source.compile()?, Vec::new())
    };

    let mut runner = Runner { program: &program, hook: args.hook(), artifact: None };
    let mut coverage = Coverage::default();
    let mut has_failed = false;

    for (path, text) in args.tests.iter().zip(&texts) {
        let script = Script::parse(text, &program).map_err(|problems| report(path, &problems))?;
        match runner.run(path, &script) {
            Err(Failure::Reported) => has_failed = true,
            outcome => outcome?,
        }
        if args.coverage {
            p4k_stf::observe_on_model(&script, &program, &mut coverage).map_err(failure)?;
        }
    }

    if args.coverage {
        println!("{}", coverage.report(&points));
    }
    if has_failed { Err(Failure::Reported) } else { Ok(()) }
}

struct Runner<'a> {
    program: &'a Program,
    hook: Option<Hook>,
    /// Built for the first test that needs it.
    artifact: Option<Arc<Artifact>>,
}

impl Runner<'_> {
    fn run(&mut self, path: &Path, script: &Script) -> Outcome {
        if script.frames().next().is_none() && script.checks() == 0 {
            return Err(Failure::Input(anyhow!("{} sends no packet and checks nothing", path.display())));
        }

        let observed = match self.hook {
            None => p4k_stf::run_on_model(script, self.program),
            Some(hook) => {
                script.suits_kernel().map_err(failure)?;
                let artifact = match self.artifact.take() {
                    Some(built) => built,
                    None => Arc::new(source::build(self.program, hook != Hook::Tc)?.0),
                };
                p4k_stf::run_in_kernel(script, self.artifact.insert(artifact), hook)
            }
        };

        let problems = script.explain(self.program, &observed.map_err(failure)?);
        if !problems.is_empty() {
            return Err(report(path, &problems));
        }

        println!(
            "{}: passed ({} sent, {} checked)",
            path.display(),
            script.frames().count(),
            script.checks()
        );
        Ok(())
    }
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
}

fn report(test: &Path, problems: &[Problem]) -> Failure {
    for problem in problems.iter().take(MAX_SHOWN) {
        terminal::report("error", &format!("{}:{problem}", test.display()));
    }
    if problems.len() > MAX_SHOWN {
        eprintln!("and {} more", problems.len() - MAX_SHOWN);
    }
    Failure::Reported
}

fn failure(error: RunError) -> Failure {
    match error {
        RunError::Unsupported(why) => Failure::Skipped(why),
        RunError::Environment(why) => Failure::Environment(anyhow!(why)),
        RunError::Refused(why) => Failure::Input(anyhow!(why)),
    }
}
