//! `p4k import`: turns bmv2's entries into resources.

use std::io::Write;
use std::path::PathBuf;

use anyhow::anyhow;
use p4k_manifest::{Inputs, Switch, bmv2};

use crate::exit::{Failure, Outcome};
use crate::source::{self, Preprocessor};
use crate::{check, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// The P4 program, and files of simple_switch_CLI commands or runtime JSON; - is standard input
    #[arg(value_name = "FILE", required = true)]
    paths: Vec<PathBuf>,
    /// The P4 program, if it is not among the files [default: the one that the runtime JSON names]
    #[arg(long, value_name = "FILE.p4")]
    program: Option<PathBuf>,
    /// The P4Pipeline that the resources are for [default: the program's name]
    #[arg(long, value_name = "NAME")]
    pipeline: Option<String>,
    #[command(flatten)]
    preprocessor: Preprocessor,
}

pub fn run(args: Args) -> Outcome {
    let switch = args.switch()?;
    let manifests = Inputs { switches: vec![switch], ..Inputs::default() }.load();

    let findings = check::findings(&manifests);
    for (label, found) in [("warning", &manifests.warnings), ("error", &findings.errors)] {
        found.iter().for_each(|finding| terminal::report(label, &finding.to_string()));
    }
    if !findings.errors.is_empty() {
        return Err(Failure::Reported);
    }

    let resources = manifests.documents.iter().filter(|it| it.object.kind != p4k_crds::Kind::P4Pipeline);
    let documents = resources.map(serde_saphyr::to_string).collect::<Result<Vec<_>, _>>();
    let documents = documents.map_err(Failure::environment)?;
    if documents.is_empty() {
        terminal::report("warning", "the files configure nothing");
    }

    match std::io::stdout().write_all(documents.join("---\n").as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(Failure::environment(error)),
        _ => Ok(()),
    }
}

impl Args {
    fn switch(self) -> Result<Switch, Failure> {
        self.paths.iter().chain(&self.program).try_for_each(|path| source::require(path))?;

        let (mut programs, entries): (Vec<_>, Vec<_>) =
            self.paths.into_iter().partition(|path| source::is_p4(path));
        programs.extend(self.program);
        if programs.is_empty() {
            let mut compiled =
                entries.iter().filter_map(|path| Some((path.parent()?, bmv2::compiled_program(path)?)));
            programs.extend(compiled.find_map(|(folder, compiled)| bmv2::source_of(&compiled, &[folder])));
        }

        let ([program], [_, ..]) = (&programs[..], &entries[..]) else {
            return Err(Failure::environment(anyhow!(
                "give one P4 program and its entries, as in `p4k import main.p4 commands.txt`"
            )));
        };
        let switch = Switch {
            name: self
                .pipeline
                .clone()
                .unwrap_or(program.file_stem().unwrap_or_default().to_string_lossy().into()),
            program: program.clone(),
            include: self.preprocessor.folders().0,
            defines: self.preprocessor.defines(),
            entries,
            ..Switch::default()
        };

        let valid = switch.pipeline().name;
        match self.pipeline {
            Some(name) if name != valid => {
                Err(Failure::environment(anyhow!("`{name}` cannot be a P4Pipeline's name; `{valid}` can")))
            }
            _ => Ok(switch),
        }
    }
}
