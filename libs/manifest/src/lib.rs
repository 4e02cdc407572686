//! Reads p4k manifests from files as kubectl and kustomize would, and remembers where each field is written.
//!
//! | Module | Job |
//! | --- | --- |
//! | `walk`, `kustomize` | Find the files to read |
//! | `reader` | Reads one file, and collects the results |
//! | `yaml`, `node` | Parse YAML or JSON into a tree with positions |
//! | `document`, `shape` | Make the API server's checks of a resource |
//! | `pitfalls` | Warns of YAML that does not mean what it seems to |
//! | `program_file` | Reads the program that `source.file` names |
//! | [`bmv2`] | Reads `simple_switch_CLI` commands, runtime JSON and topologies |
//! | `inputs` | Joins manifests with programs and entries that have none |
//! | `place` | Positions in files, and messages about them |
//!
//! ```
//! let folder = tempfile::tempdir()?;
//! let yaml = "\
//! apiVersion: p4k.dev/v1alpha1
//! kind: TableEntry
//! metadata: {name: allow-web}
//! spec:
//!   pipeline: guard
//! ";
//! std::fs::write(folder.path().join("entry.yaml"), yaml)?;
//!
//! let manifests = p4k_manifest::load(&[folder.path()]);
//! let entry = &manifests.documents[0];
//!
//! assert_eq!(entry.object.namespace, "default");
//! assert_eq!(entry.place_of("spec.pipeline").position, Some((5, 3)));
//! # Ok::<(), std::io::Error>(())
//! ```

pub mod bmv2;
mod document;
mod inputs;
mod kustomize;
mod node;
mod pitfalls;
mod place;
mod program_file;
mod reader;
mod shape;
mod walk;
mod yaml;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

pub use document::Document;
pub use inputs::{Inputs, Switch};
use p4k_crds::{Kind, P4PipelineSpec};
use p4k_frontend::Diagnostic;
use p4k_plan::{Files, Sources};
pub use place::{Finding, Place};

use crate::document::{ConfigMap, NamespacedName};
use crate::program_file::ProgramFiles;

/// What a set of files and folders holds. Resources other than p4k's and ConfigMaps are skipped.
#[derive(Debug, Default)]
pub struct Manifests {
    pub documents: Vec<Document>,
    /// The `.p4` files that are neither in a generated ConfigMap nor named by a `source.file`.
    pub programs: BTreeSet<PathBuf>,
    /// Every file and folder that was read. A change to any of them may change the result.
    pub inputs: BTreeSet<PathBuf>,
    /// What could not be read. While there is any, objects may be missing from `documents`.
    pub errors: Vec<Finding>,
    pub warnings: Vec<Finding>,
    config_maps: BTreeMap<NamespacedName, ConfigMap>,
    /// By the UID of the pipeline whose `source.file` they are.
    program_files: BTreeMap<String, ProgramFiles>,
}

/// Reads files, folders with all below them, and `-` for standard input. A folder with a kustomization holds what
/// that lists. An object with no namespace is in `default`.
pub fn load(paths: &[impl AsRef<Path>]) -> Manifests {
    walk::read(paths.iter().map(AsRef::as_ref)).found
}

impl Manifests {
    pub fn pipelines(&self) -> impl Iterator<Item = &Document> {
        self.documents.iter().filter(|document| document.object.kind == Kind::P4Pipeline)
    }

    /// The program of `pipeline`, whose checked spec is `spec`.
    pub fn sources(&self, pipeline: &Document, spec: &P4PipelineSpec) -> Result<Sources, Finding> {
        let files = |map: &ConfigMap| {
            map.iter().map(|(key, file)| (key.clone(), file.bytes.clone())).collect::<Files>()
        };
        if let Some(program) = self.program_files.get(&pipeline.object.uid) {
            return Ok(Sources::new(spec, program.main.clone(), files(&program.files)));
        }
        if spec.source.file.is_some() {
            return Err(pipeline.place_of("spec.source.file").says("the pipeline has no program"));
        }

        Sources::of(spec, self.config_map(pipeline, spec).map(files))
            .map_err(|problem| pipeline.finding(&problem))
    }

    /// Moves a compiler's message about those sources to the file and line that the text is in.
    pub fn locate(&self, pipeline: &Document, spec: &P4PipelineSpec, diagnostic: &Diagnostic) -> Finding {
        let location = diagnostic.location.as_ref();
        match location.and_then(|at| self.source_place(pipeline, spec, &at.file, at.line, at.column)) {
            Some(place) => place.reports(diagnostic),
            None => pipeline.place_of("spec.source").says(diagnostic),
        }
    }

    #[deprecated(note = "use `source_place`, which takes the line and the column separately")]
    pub fn place_in_source(
        &self,
        pipeline: &Document,
        spec: &P4PipelineSpec,
        file: &str,
        position: (usize, usize),
    ) -> Option<Place> {
        self.source_place(pipeline, spec, file, position.0, position.1)
    }

    /// Where a line and a column of one of those sources is. It is `None` if the manifest has the text in quotes or
    /// in base64.
    pub fn source_place(
        &self,
        pipeline: &Document,
        spec: &P4PipelineSpec,
        file: &str,
        line: usize,
        column: usize,
    ) -> Option<Place> {
        match self.config_map(pipeline, spec) {
            Some(map) => map.get(file)?.start.within(line, column),
            None => {
                pipeline.text_at(Sources::INLINE).within(line, column).filter(|_| file == Sources::INLINE)
            }
        }
    }

    /// Sets creation times as a cluster would: an object that `earlier` has keeps its time, and any other is newer.
    pub fn date_after(&mut self, earlier: &Self) {
        let created: HashMap<_, _> =
            earlier.documents.iter().map(|known| (&known.object.uid, known.object.created)).collect();
        let now = created.values().max().map_or(0, |latest| latest + 1);

        for document in &mut self.documents {
            document.object.created = created.get(&document.object.uid).copied().unwrap_or(now);
        }
    }

    fn config_map(&self, pipeline: &Document, spec: &P4PipelineSpec) -> Option<&ConfigMap> {
        if let Some(program) = self.program_files.get(&pipeline.object.uid) {
            return Some(&program.files);
        }

        let name = spec.source.config_map.as_ref()?.name.clone();
        self.config_maps.get(&NamespacedName { namespace: pipeline.object.namespace.clone(), name })
    }
}
