//! Compiles the benchmarks' programs, and gives them entries.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use p4k_artifact::state::{ActionCall, Batch, Entry, Match, PipelineState, Target};
use p4k_artifact::{ActionId, Artifact, Interface, TableId, names};
use p4k_compiler::frontend::{self, Colour};
use p4k_compiler::{Folders, Options};
use p4k_ir::Program;

/// As many entries as one TableEntry object might hold.
const BATCH: usize = 1000;

pub struct Source {
    pub path: PathBuf,
    pub defines: Vec<(String, String)>,
}

impl Source {
    /// One of ours. Each of `defines` is `NAME` or `NAME=VALUE`.
    pub fn own(name: &str, defines: &[&str]) -> Self {
        let defines = defines.iter().map(|define| define.split_once('=').unwrap_or((define, "1")));
        Self {
            path: Path::new(env!("CARGO_MANIFEST_DIR")).join("programs").join(name),
            defines: defines.map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
        }
    }

    pub fn file(path: PathBuf) -> Self {
        Self { path, defines: Vec::new() }
    }

    pub fn analyse(&self) -> Result<Program> {
        let compiled = frontend::compile(&Folders(Vec::new()), &self.path.to_string_lossy(), &self.defines);
        Ok(compiled.map_err(|errors| anyhow!(errors.render(Colour::Plain)))?.program)
    }

    pub fn compile(&self) -> Result<Arc<Artifact>> {
        build(&self.analyse()?)
    }
}

pub fn build(program: &Program) -> Result<Arc<Artifact>> {
    Ok(Arc::new(p4k_compiler::build(program, &Options { xdp: true })?))
}

/// An entry that runs its table's first action.
pub fn entry(key: Vec<Match>, priority: u32, params: &[u64]) -> Entry {
    let call = ActionCall { action: ActionId(0), params: params.iter().map(|&param| param.into()).collect() };
    Entry { key, priority, target: Target::Action(call), meter: None, idle_timeout_ns: 0 }
}

/// Entries for tables that the program lacks are left out.
pub fn state(interface: &Interface, tables: &[(&str, &[Entry])]) -> PipelineState {
    let mut state = PipelineState::default();
    for (name, entries) in tables {
        if let Ok(id) = names::find("table", name, interface.tables.iter().map(|table| table.name.as_str())) {
            let batch = |entries: &[Entry]| Batch { owner: "bench".into(), entries: entries.into() };
            state.tables.entry(TableId(id as u32)).or_default().batches =
                entries.chunks(BATCH).map(batch).collect();
        }
    }
    state
}
