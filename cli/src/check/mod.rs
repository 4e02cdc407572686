//! `p4k check`: finds offline what the operator would refuse.

mod findings;
mod programs;
mod resources;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use p4k_manifest::Manifests;

use self::findings::Findings;
use crate::exit::{Failure, Outcome};
use crate::source::Preprocessor;
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// Manifests, P4 files, folders of them, or - for standard input
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten, next_help_heading = "For P4 files that no pipeline is made from")]
    preprocessor: Preprocessor,
}

/// All that is wrong with the resources and their programs.
pub fn findings(manifests: &Manifests) -> Findings {
    let mut findings = Findings { errors: manifests.errors.clone(), warnings: manifests.warnings.clone() };
    resources::check(manifests, &mut findings);
    findings
}

pub fn run(args: Args) -> Outcome {
    for path in args.paths.iter().filter(|path| *path != "-") {
        path.metadata()
            .with_context(|| format!("cannot read {}", path.display()))
            .map_err(Failure::Environment)?;
    }

    let manifests = p4k_manifest::load(&args.paths);
    let mut findings = findings(&manifests);
    findings.warnings.extend(resources::only_for_files(&manifests));
    let programs = programs::check(&manifests.programs, &args.paths, &args.preprocessor, &mut findings);

    for (label, found) in [("warning", &mut findings.warnings), ("error", &mut findings.errors)] {
        found.sort();
        found.dedup();
        found.iter().for_each(|finding| terminal::report(label, &finding.to_string()));
    }

    if !findings.errors.is_empty() {
        return Err(Failure::Reported);
    }
    if manifests.documents.is_empty() && programs == 0 {
        return Err(Failure::input(anyhow::anyhow!("found no p4k resource and no P4 program")));
    }

    let resources = count(manifests.documents.len(), "resource");
    let programs = count(programs, "P4 file");
    writeln!(std::io::stdout(), "ok: {resources}, {programs}").map_err(Failure::environment)
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
