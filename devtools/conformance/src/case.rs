//! Runs one program on each engine.

use std::cell::{Cell, LazyCell, OnceCell};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use p4k_artifact::Artifact;
use p4k_compiler::frontend;
use p4k_compiler::frontend::{File, Files};
use p4k_compiler::{Folders, Options};
use p4k_datapath::Xdp2Tc;
use p4k_ir::Program;
use p4k_p4runtime::p4info;
use p4k_stf::{Hook, Problem, RunError, Script};
use serde::{Deserialize, Serialize};

use crate::refusal::{self, first_error};
use crate::sets::{Expectation, Set, expected_p4info};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Engine {
    /// The front end, and the model where there is a test
    Model,
    Tc,
    Xdp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Case {
    pub set: Set,
    pub path: PathBuf,
    pub include_folders: Vec<PathBuf>,
    pub engines: Vec<Engine>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Passed,
    /// The engine cannot run this test at all.
    Skipped(String),
    Missed(String),
}

#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    pub outcomes: Vec<(Engine, Outcome)>,
    /// In the front end, the back end and clang.
    pub compile_time: Duration,
}

/// Why a case ended before its last step.
enum Stop {
    Finished(Outcome),
    /// The machine is at fault, so no figure would mean anything.
    Environment(String),
}

type Step<T> = Result<T, Stop>;

/// Searches the folders only for headers that p4k lacks, so that its own are the ones tested.
struct AfterBuiltIn(Folders);

impl Files for AfterBuiltIn {
    fn find(&self, name: &str, from: Option<&str>) -> Option<File> {
        self.0.find(name, from)
    }
}

impl Case {
    pub fn name(&self) -> String {
        self.path.file_stem().unwrap_or_default().to_string_lossy().into()
    }

    /// The chosen engines that have a part in this case.
    pub fn engines(&self) -> impl Iterator<Item = Engine> {
        let needs_kernel = matches!(self.set.expectation(), Expectation::PassItsTest | Expectation::Load);
        self.engines.iter().copied().filter(move |&engine| needs_kernel || engine == Engine::Model)
    }

    /// The error says what the machine lacks.
    pub fn run(&self) -> Result<Findings, String> {
        let main = self.path.to_string_lossy();
        let files = AfterBuiltIn(Folders(self.include_folders.clone()));
        let defines = self.set.defines();

        let compile_time = Cell::new(Duration::ZERO);

        // The engines share the program, the artifact and the load, each made when it is first needed.
        let program = LazyCell::new(|| {
            timed(&compile_time, || frontend::compile(&files, &main, &defines))
                .map(|compiled| compiled.program)
                .map_err(|e| first_error(&e))
        });
        let program = || program.as_ref().map_err(missed);

        // One object holds the programs of both modes.
        let options = Options { xdp: self.engines.contains(&Engine::Xdp) };
        let artifact = OnceCell::new();
        let artifact = |program: &Program| -> Step<Arc<Artifact>> {
            let build = || timed(&compile_time, || p4k_compiler::build(program, &options));
            match artifact.get_or_init(|| build().map(Arc::new)) {
                Ok(artifact) => Ok(Arc::clone(artifact)),
                Err(error) if error.is_environmental() => Err(Stop::Environment(error.to_string())),
                Err(error) => Err(missed(error)),
            }
        };
        let loaded = OnceCell::new();

        let run_on = |engine| match (self.set.expectation(), engine) {
            (Expectation::BeRefused, _) => refusal::judge(&self.path).map_err(missed),
            (Expectation::TypeCheck, _) => frontend::check(&files, &main, &defines)
                .map(drop)
                .map_err(|errors| missed(first_error(&errors))),
            (Expectation::MatchItsP4Info, _) => self.compare_p4info(program()?),
            (Expectation::AcceptItsP4Info | Expectation::EqualItsP4Info, _) => match program() {
                Ok(program) => self.check_sample_p4info(program),
                // Other sets count the samples that do not compile.
                Err(Stop::Finished(Outcome::Missed(why))) => Err(Stop::Finished(Outcome::Skipped(why))),
                Err(stop) => Err(stop),
            },
            (Expectation::Load, Engine::Model) => program().map(drop),
            (Expectation::Load, _) => {
                let artifact = artifact(program()?)?;
                match loaded.get_or_init(|| p4k_datapath::verify(&artifact)) {
                    Ok(()) => Ok(()),
                    Err(error) if error.is_permission() => Err(Stop::Environment(error.to_string())),
                    Err(error) => Err(missed(error)),
                }
            }
            (Expectation::PassItsTest, _) => self.test(program()?, engine, &artifact),
        };

        let outcomes = self
            .engines()
            .map(|engine| match run_on(engine) {
                Ok(()) => Ok((engine, Outcome::Passed)),
                Err(Stop::Finished(outcome)) => Ok((engine, outcome)),
                Err(Stop::Environment(why)) => Err(why),
            })
            .collect::<Result<_, _>>()?;
        Ok(Findings { outcomes, compile_time: compile_time.get() })
    }

    fn compare_p4info(&self, program: &Program) -> Step<()> {
        let theirs = std::fs::read_to_string(self.path.with_extension("p4info.txtpb")).map_err(missed)?;
        let differences = p4info::differences(&program.interface, &theirs).map_err(missed)?;
        if differences.is_empty() { Ok(()) } else { Err(missed(differences.join("\n"))) }
    }

    fn check_sample_p4info(&self, program: &Program) -> Step<()> {
        let theirs = std::fs::read_to_string(expected_p4info(&self.path)).map_err(missed)?;
        if self.set.expectation() == Expectation::AcceptItsP4Info {
            // The server uses the program's own until a controller sets one.
            let ours = p4info::write(&program.interface, p4info::Format::Text).map_err(missed)?;
            p4info::verify(&program.interface, &String::from_utf8_lossy(&ours)).map_err(missed)?;
            return p4info::verify(&program.interface, &theirs).map_err(missed);
        }

        let inequalities = p4info::inequalities(&program.interface, &theirs).map_err(missed)?;
        if inequalities.is_empty() { Ok(()) } else { Err(missed(inequalities.join("\n"))) }
    }

    fn test(
        &self,
        program: &Program,
        engine: Engine,
        build: &dyn Fn(&Program) -> Step<Arc<Artifact>>,
    ) -> Step<()> {
        let text = frontend::decode(&std::fs::read(self.path.with_extension("stf")).map_err(missed)?);
        let script = Script::parse(&text, program).map_err(|problems| failed(&problems))?;

        let in_kernel = |hook| -> Step<_> {
            script.suits_kernel()?;
            Ok(p4k_stf::run_in_kernel(&script, &build(program)?, hook)?)
        };
        let transcript = match engine {
            Engine::Model => p4k_stf::run_on_model(&script, program)?,
            Engine::Tc => in_kernel(Hook::Tc)?,
            Engine::Xdp => in_kernel(Hook::Xdp(Xdp2Tc::Auto))?,
        };

        match script.judge(&transcript).as_slice() {
            [] => Ok(()),
            problems => Err(failed(problems)),
        }
    }
}

impl From<RunError> for Stop {
    fn from(error: RunError) -> Self {
        match error {
            RunError::Unsupported(why) => Self::Finished(Outcome::Skipped(why)),
            RunError::Environment(why) => Self::Environment(why),
            RunError::Refused(why) => missed(why),
        }
    }
}

/// Adds the time that `work` takes to `total`.
fn timed<T>(total: &Cell<Duration>, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = work();
    total.set(total.get() + started.elapsed());
    result
}

fn missed(why: impl ToString) -> Stop {
    Stop::Finished(Outcome::Missed(why.to_string()))
}

fn failed(problems: &[Problem]) -> Stop {
    missed(problems.iter().map(|problem| format!("STF line {problem}")).collect::<Vec<_>>().join("\n"))
}
