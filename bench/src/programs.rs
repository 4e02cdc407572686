//! Compiles the benchmarks' programs, and gives them entries.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use p4k_artifact::state::{ActionCall, Batch, Entry, Match, PipelineState, Target};
use p4k_artifact::{ActionId, Artifact, Interface, TableId, names};
use p4k_compiler::frontend::{self, Colour, Files};
use p4k_compiler::{Folders, Options};
use p4k_ir::Program;

/// As many entries as one TableEntry object might hold.
const BATCH: usize = 1000;

macro_rules! sources {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../programs/", $name)))),*] };
}

const SOURCES: &[(&str, &str)] = &sources![
    "classifier.p4",
    "common.p4",
    "firewall.p4",
    "main.p4",
    "monitor.p4",
    "network.p4",
    "router4.p4",
    "router6.p4",
    "switch.p4",
    "wire.p4"
];

/// One of ours. Each of `defines` is `NAME` or `NAME=VALUE`.
pub fn analyse_own(name: &str, defines: &[&str]) -> Result<Program> {
    let files: BTreeMap<_, _> = SOURCES.iter().map(|&(name, text)| (name.to_owned(), text)).collect();
    analyse(&files, name, defines)
}

pub fn analyse_file(path: &Path) -> Result<Program> {
    analyse(&Folders(Vec::new()), &path.to_string_lossy(), &[])
}

fn analyse(files: &dyn Files, main: &str, defines: &[&str]) -> Result<Program> {
    let defines = defines.iter().map(|define| define.split_once('=').unwrap_or((define, "1")));
    let defines: Vec<_> = defines.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
    let compiled =
        frontend::compile(files, main, &defines).map_err(|errors| anyhow!(errors.render(Colour::Plain)))?;
    Ok(compiled.program)
}

pub fn build(program: &Program) -> Result<Arc<Artifact>> {
    Ok(Arc::new(p4k_compiler::build(program, &Options { xdp: true })?))
}

pub fn own(name: &str, defines: &[&str]) -> Result<Arc<Artifact>> {
    build(&analyse_own(name, defines)?)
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
