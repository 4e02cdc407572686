//! Reads the files that bmv2's users have: `simple_switch_CLI` commands, and the runtime JSON and topologies of
//! p4lang/tutorials.
//!
//! Commands and runtime JSON are read against a program, since they give keys by position or leave their match
//! kinds unsaid. Each file is played into a `Config`, and what that holds at the end becomes resources:
//!
//! ```text
//! table_add acl deny 10.0.0.1/8 =>            kind: TableEntry
//! table_add acl deny 10.1.0.0/16 =>     =>    spec:
//! table_delete acl 1                            table: Ingress.acl
//!                                               entries: [{match: {dst: 10.0.0.0/8}, action: Ingress.deny}]
//! ```

mod commands;
mod config;
mod handles;
mod json;
mod resources;
mod runtime_json;
mod topology;
mod values;

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_artifact::{Interface, PipelineName};
pub use topology::{Host, Link, LinkEnd, Topology, TopologySwitch};

use self::json::JsonFile;
use crate::reader::{Reader, read_file};
use crate::{Document, Finding, Manifests};

/// How much of a file tells which kind it is.
const SNIFFED_BYTES: u64 = 1 << 20;

/// Turns command files and runtime JSON into resources of `pipeline`, whose program has `interface`.
pub fn import(pipeline: &PipelineName, interface: &Interface, paths: &[impl AsRef<Path>]) -> Manifests {
    let mut reader = Reader::default();
    for path in paths {
        reader.recording_error(|reader| reader.entries(path.as_ref(), pipeline, interface));
    }
    reader.found
}

/// Whether a file that is given beside a program holds bmv2's entries, and not manifests.
pub fn holds_entries(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    if !path.is_file() || ["p4", "yaml", "yml", "stf", "md"].iter().any(|other| extension == *other) {
        return false;
    }

    let mut start = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(SNIFFED_BYTES).read_to_end(&mut start));
    read.is_ok() && !p4k_frontend::decode(&start).contains("apiVersion")
}

/// The compiled program that a runtime JSON file names, such as `build/basic.json`.
pub fn compiled_program(path: &Path) -> Option<PathBuf> {
    // A pipe could not be read again.
    let text = p4k_frontend::decode(&read_file(Some(path).filter(|path| path.is_file())?).ok()?);
    JsonFile::parse(path.into(), &text).ok()?.root.text_of("bmv2_json").map(PathBuf::from)
}

/// The P4 file that p4c would have made `compiled` from. For `build/basic.json` that is `basic.p4`: beside it, in the
/// current folder, or in one of `folders`.
pub fn source_of(compiled: &Path, folders: &[&Path]) -> Option<PathBuf> {
    let stem = compiled.file_stem()?.to_str()?;
    let name = format!("{}.p4", stem.strip_suffix(".p4").unwrap_or(stem));

    let folders = [compiled.parent()?, Path::new("")].into_iter().chain(folders.iter().copied());
    folders.map(|folder| folder.join(&name)).find(|path| path.is_file())
}

impl Reader {
    pub(crate) fn entries(
        &mut self,
        path: &Path,
        pipeline: &PipelineName,
        interface: &Interface,
    ) -> Result<(), Finding> {
        let text = p4k_frontend::decode(&self.bytes(path)?);
        let path: Arc<Path> = path.into();
        let is_named_json = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        let config = match is_named_json || text.trim_start().starts_with(['{', '[']) {
            true => runtime_json::read(&JsonFile::parse(path.clone(), &text)?, interface, &mut self.found)?,
            false => commands::read(&path, &text, interface, &mut self.found),
        };

        for resource in resources::of(&config, &pipeline.name, interface) {
            let name = self.unused_name(resource.kind, &pipeline.namespace, &resource.name);
            self.add(Document::generated(&path, resource.kind, &pipeline.namespace, name, resource.spec))?;
        }
        Ok(())
    }
}
