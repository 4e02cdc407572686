//! Reads p4k manifests from files as kubectl and kustomize would, and remembers where each field is written.

mod document;
mod kustomize;
mod node;
mod pitfalls;
mod place;
mod reader;
mod shape;
mod yaml;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

pub use document::Document;
use p4k_crds::{Kind, P4PipelineSpec};
use p4k_frontend::Diagnostic;
use p4k_plan::{Files, Sources};
pub use place::{Finding, Place};

use crate::document::ConfigMap;

/// What a set of files and folders holds. Resources that are not p4k's or ConfigMaps are passed over.
#[derive(Debug, Default)]
pub struct Manifests {
    pub documents: Vec<Document>,
    /// The `.p4` files that no ConfigMap is generated from.
    pub programs: BTreeSet<PathBuf>,
    /// Every file and folder that was read. A change to any of them may change the result.
    pub inputs: BTreeSet<PathBuf>,
    /// What could not be read. While there is any, objects may be missing from `documents`.
    pub errors: Vec<Finding>,
    pub warnings: Vec<Finding>,
    /// By namespace and name.
    config_maps: BTreeMap<(String, String), ConfigMap>,
}

/// Reads files, folders with all below them, and `-` for standard input. A folder with a kustomization holds what
/// that lists. An object with no namespace is in `default`.
pub fn load(paths: &[impl AsRef<Path>]) -> Manifests {
    reader::read(paths.iter().map(AsRef::as_ref))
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
        Sources::of(spec, self.config_map(pipeline, spec).map(files))
            .map_err(|problem| pipeline.finding(&problem))
    }

    /// Moves a compiler's message about those sources to the file and line that the text is in.
    pub fn locate(&self, pipeline: &Document, spec: &P4PipelineSpec, diagnostic: &Diagnostic) -> Finding {
        let place = diagnostic
            .location
            .as_ref()
            .and_then(|at| self.place_in_source(pipeline, spec, &at.file, (at.line, at.column)));
        place.map_or_else(
            || pipeline.place_of("spec.source").says(diagnostic),
            |place| place.reports(diagnostic),
        )
    }

    /// Where a line and a column of one of those sources is, unless the manifest has the text in quotes or encoded.
    pub fn place_in_source(
        &self,
        pipeline: &Document,
        spec: &P4PipelineSpec,
        file: &str,
        (line, column): (usize, usize),
    ) -> Option<Place> {
        match self.config_map(pipeline, spec) {
            Some(map) => map.get(file)?.start.within(line, column),
            None => {
                pipeline.text_at(Sources::INLINE).within(line, column).filter(|_| file == Sources::INLINE)
            }
        }
    }

    /// Makes the objects that `earlier` lacks younger than all of its own, as they would be in a cluster.
    pub fn date_after(&mut self, earlier: &Self) {
        let created: HashMap<_, _> =
            earlier.documents.iter().map(|known| (&known.object.uid, known.object.created)).collect();
        let now = created.values().max().map_or(0, |latest| latest + 1);
        for document in &mut self.documents {
            document.object.created = created.get(&document.object.uid).copied().unwrap_or(now);
        }
    }

    fn config_map(&self, pipeline: &Document, spec: &P4PipelineSpec) -> Option<&ConfigMap> {
        self.config_maps
            .get(&(pipeline.object.namespace.clone(), spec.source.config_map.as_ref()?.name.clone()))
    }
}
