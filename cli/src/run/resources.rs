//! Does for files what the operator does for a cluster: checks, compiles and releases pipelines.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;
use p4k_artifact::Artifact;
use p4k_compiler::{BuildError, Options, frontend};
use p4k_crds::release::{ArtifactRef, Revision};
use p4k_crds::{Kind, Object};
use p4k_manifest::{Document, Finding, Inputs, Manifests};
use p4k_node_agent::engine::{DesiredPipeline, Engine, EngineStatus};
use p4k_plan::{HostAccess, Node, PipelineName, Sources};

use crate::exit::{Failure, Outcome};
use crate::{check, terminal};

#[derive(Default)]
pub struct Resources {
    inputs: Inputs,
    node: Node,
    /// The last manifests that were read without errors.
    manifests: Manifests,
    /// The files and folders whose edits matter.
    watched: BTreeSet<PathBuf>,
    /// Each pipeline's last valid version.
    releases: BTreeMap<PipelineName, Release>,
    /// What is wrong with the files as they are now.
    errors: BTreeSet<String>,
    warnings: BTreeSet<String>,
    lacks_a_tool: bool,
}

#[derive(Clone)]
struct Release {
    sources: Sources,
    revision: Revision,
    artifact: Arc<Artifact>,
}

impl Resources {
    pub fn new(inputs: Inputs, node: Node) -> Self {
        Self { inputs, node, ..Self::default() }
    }

    pub fn watched(&self) -> &BTreeSet<PathBuf> {
        &self.watched
    }

    pub fn pipelines(&self) -> impl Iterator<Item = &PipelineName> {
        self.releases.keys()
    }

    pub fn read_first(&mut self) -> Outcome {
        self.read_again();
        self.errors.iter().for_each(|error| terminal::report("error", error));

        match (self.errors.is_empty(), self.releases.is_empty()) {
            (true, false) => Ok(()),
            (true, true) => Err(Failure::input(anyhow!("there is no P4Pipeline in these manifests"))),
            _ if self.lacks_a_tool => Err(Failure::environment(anyhow!("cannot compile the programs"))),
            _ => Err(Failure::Reported),
        }
    }

    /// Returns whether there is anything new to apply. A pipeline that has become invalid keeps its last release.
    pub fn read_again(&mut self) -> bool {
        let mut manifests = self.inputs.load();
        manifests.date_after(&self.manifests);
        manifests.errors.extend(self.newly_unreadable(&manifests));

        let findings = check::findings(&manifests);
        findings.warnings.iter().for_each(|warning| self.warn(warning.to_string()));
        self.errors = findings.errors.iter().map(ToString::to_string).collect();

        // Objects may be missing only because their file cannot be read.
        if !manifests.errors.is_empty() {
            self.watched.extend(manifests.inputs);
            return false;
        }

        self.watched = manifests.inputs.iter().chain(self.inputs.named_paths()).cloned().collect();
        let before = (self.revisions(), self.objects());
        self.manifests = manifests;
        self.release_pipelines();
        before != (self.revisions(), self.objects())
    }

    /// Tells the engine of the resources.
    pub fn install(&self) -> impl FnOnce(&mut Engine) + Send + use<> {
        let wanted = |release: &Release, uid| DesiredPipeline {
            uid,
            revision: Some(release.revision.clone()),
            declared: None,
        };
        let pipelines = self
            .releases
            .iter()
            .map(|(name, release)| (name.clone(), wanted(release, name.to_string())))
            .collect();
        let artifacts = self
            .releases
            .values()
            .map(|at| (at.revision.artifact.digest.clone(), Ok(at.artifact.clone())))
            .collect();
        let node = self.node.clone();
        let objects = self.objects();

        move |engine| {
            let world = &mut engine.world;
            world.is_complete = true;
            world.node = node;
            world.pipelines = pipelines;
            world.artifacts = artifacts;
            world.host_access = world.pipelines.keys().map(|name| name.namespace.clone()).collect();

            for &kind in Kind::ALL {
                let of_kind = objects.iter().filter(|object| object.kind == kind).cloned().collect();
                world.catalog.replace(kind, of_kind);
            }

            engine.request_pass();
        }
    }

    /// All that keeps the files from being wholly in effect, each with its place.
    pub fn problems(&self, status: &EngineStatus) -> BTreeSet<String> {
        let mut problems = self.errors.clone();
        for report in &status.pipelines {
            let of_pipeline = report.failure.iter().map(|failure| &failure.message).chain(&report.waiting);
            let of_pipeline = of_pipeline.map(|message| (Kind::P4Pipeline, &report.name, message));
            let of_objects =
                report.problems.iter().map(|problem| (problem.kind, &problem.name, &problem.message));

            for (kind, name, message) in of_pipeline.chain(of_objects) {
                let is_it = |object: &Object| {
                    (object.kind, &object.namespace, &object.name) == (kind, &report.namespace, name)
                };
                let document = self.manifests.documents.iter().find(|document| is_it(&document.object));

                let field =
                    message.split(':').next().filter(|field| field.starts_with("spec")).unwrap_or("spec");
                let place =
                    document.map(|document| format!("{}: ", document.place_of(field))).unwrap_or_default();
                problems.insert(format!("{place}{kind}/{name}: {message}"));
            }
        }
        problems
    }

    /// The errors of files that held p4k objects and no longer parse. The loader skips a broken file in a folder as
    /// unrelated to p4k, which here would delete its objects.
    fn newly_unreadable(&self, now: &Manifests) -> Vec<Finding> {
        let files = |manifests: &Manifests| {
            BTreeSet::from_iter(manifests.documents.iter().map(|at| at.place_of("spec").path))
        };
        let emptied = &files(&self.manifests) - &files(now);

        emptied
            .iter()
            .filter(|path| !self.inputs.is_not_a_manifest(path))
            .filter(|path| now.inputs.contains(&***path) && path.exists())
            .flat_map(|path| p4k_manifest::load(&[path]).errors)
            .collect()
    }

    /// The id of each pipeline's revision.
    fn revisions(&self) -> Vec<(PipelineName, String)> {
        self.releases.iter().map(|(name, release)| (name.clone(), release.revision.id.clone())).collect()
    }

    /// The objects that configure the pipelines.
    fn objects(&self) -> Vec<Object> {
        let objects = self.manifests.documents.iter().map(|document| &document.object);
        objects.filter(|object| object.kind != Kind::P4Pipeline).cloned().collect()
    }

    fn release_pipelines(&mut self) {
        let name = |document: &Document| PipelineName::new(&document.object.namespace, &document.object.name);
        let documents: BTreeMap<_, _> =
            self.manifests.pipelines().map(|document| (name(document), document.clone())).collect();

        self.releases.retain(|name, _| documents.contains_key(name));
        for (name, document) in documents {
            if let Some(release) = self.release(&document) {
                self.releases.insert(name, release);
            }
        }
    }

    /// Only errors from clang onwards are recorded here, since `check::findings` has reported the others.
    fn release(&mut self, document: &Document) -> Option<Release> {
        let spec = p4k_plan::check_pipeline(&document.object, HostAccess::Granted).ok()?;
        if !self.node.is_selected_by(spec.node_selector.as_ref()) {
            self.warn(format!(
                "{}: its nodeSelector leaves this machine out; see --node-label",
                document.object
            ));
        }
        for port in spec.ports.iter().filter(|port| port.selects_pods()) {
            self.warn(format!(
                "{}: port {} selects pods, and there are none here",
                document.object, port.name
            ));
        }

        let sources = self.manifests.sources(document, &spec).ok()?;
        if let Some(known) = self.releases.values().find(|known| known.sources == sources) {
            return Some(Release {
                revision: Revision::new(known.revision.artifact.clone(), &spec),
                ..known.clone()
            });
        }

        let program = frontend::compile(&sources.files, &sources.main, &sources.defines).ok()?.program;
        let built = p4k_compiler::build(&program, &Options { xdp: sources.xdp });
        self.lacks_a_tool |= built.as_ref().is_err_and(BuildError::is_environmental);

        let serialized = built
            .map_err(anyhow::Error::new)
            .and_then(|artifact| Ok((artifact.to_bytes()?, Arc::new(artifact))));
        match serialized {
            Ok((bytes, artifact)) => {
                let (reference, _) = ArtifactRef::publish(&bytes, String::new(), 0);
                Some(Release { sources, revision: Revision::new(reference, &spec), artifact })
            }
            Err(error) => {
                self.errors.insert(document.place_of("spec.source").says(error).to_string());
                None
            }
        }
    }

    fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            terminal::report("warning", &warning);
            self.warnings.insert(warning);
        }
    }
}
