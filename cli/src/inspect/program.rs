//! A program that is named either by its pipeline or by its file.

use std::path::Path;

use anyhow::anyhow;
use p4k_inspect::{Selection, Snapshot};
use p4k_ir::Program;

use super::agents::{Agents, Target, bare_name};
use crate::exit::Failure;
use crate::source::{Preprocessor, Source};

/// Returns the pipeline's name too, or the file's without its extension.
pub async fn load(
    word: &str,
    preprocessor: Preprocessor,
    target: &Target,
) -> Result<(String, Program), Failure> {
    if word.ends_with(".p4") {
        let source = Source { path: word.into(), preprocessor };
        let name = Path::new(word).file_stem().unwrap_or_default().to_string_lossy();
        return Ok((name.into(), source.compile()?));
    }

    // The IR is large, so it is fetched from only one of the agents that run the pipeline.
    let agents = Agents::find(target).await?;
    let (agent, brief) = agents.read_each(word, Selection::default()).await?.swap_remove(0);
    let snapshot = agent
        .read(&brief.status.namespace, bare_name(word), Selection { ir: true, ..Selection::default() })
        .await?;
    Ok((bare_name(word).into(), unpack(&snapshot)?))
}

pub fn unpack(snapshot: &Snapshot) -> Result<Program, Failure> {
    if snapshot.ir.is_empty() {
        return Err(Failure::environment(anyhow!("the program's artifact does not carry its IR")));
    }
    Program::unpack(&snapshot.ir, snapshot.interface.clone()).map_err(Failure::environment)
}
