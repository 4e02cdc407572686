//! All that a command line can name: manifests, programs with their ports, and bmv2's entries.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_artifact::interface::Architecture;
use p4k_artifact::{Interface, PipelineName};
use p4k_crds::Kind;
use p4k_plan::HostAccess;

use crate::document::{self, DEFAULT_NAMESPACE};
use crate::node::MapBuilder;
use crate::reader::Reader;
use crate::{Document, Finding, Manifests, Place, walk};

/// The macro with which `v1model.p4` is told the CPU port's number.
const CPU_PORT_MACRO: &str = "P4K_CPU_PORT";
/// v1model's higher numbers mean flood, CPU and drop.
const V1MODEL_MAX_PORT: u32 = 508;

#[derive(Clone, Debug, Default)]
pub struct Inputs {
    /// As for [`load`](crate::load).
    pub paths: Vec<PathBuf>,
    pub switches: Vec<Switch>,
    /// Command files and runtime JSON for the only pipeline that there is.
    pub entries: Vec<PathBuf>,
}

/// A pipeline that has no manifest, described as bmv2's command line would.
#[derive(Clone, Debug, Default)]
pub struct Switch {
    pub name: String,
    pub program: PathBuf,
    /// Further folders to look for included files in.
    pub include: Vec<PathBuf>,
    pub defines: Vec<(String, String)>,
    /// Each port's number and interface.
    pub ports: Vec<(u32, String)>,
    pub cpu_port: Option<u32>,
    /// Command files and runtime JSON.
    pub entries: Vec<PathBuf>,
}

impl Switch {
    /// The pipeline has the switch's name, as far as Kubernetes allows it.
    pub fn pipeline(&self) -> PipelineName {
        PipelineName::new(DEFAULT_NAMESPACE, document::valid_name(&self.name))
    }

    /// A port that has the CPU port's number takes the place of the controller.
    fn document(&self, cpu_port: Option<u32>) -> Document {
        let ports = self.ports.iter().map(|(id, interface)| {
            let port = match cpu_port == Some(*id) {
                true => MapBuilder::at(0).text("name", "cpu"),
                false => MapBuilder::at(0).text("name", &format!("p{id}")).scalar("id", id),
            };
            port.text("hostInterface", interface)
        });

        let defines =
            self.defines.iter().filter(|(name, _)| self.cpu_port.is_none() || name != CPU_PORT_MACRO);
        let defines = defines.fold(MapBuilder::at(0), |map, (name, value)| map.text(name, value));
        let source = MapBuilder::at(0)
            .text("file", &self.program.file_name().unwrap_or_default().to_string_lossy())
            .map("defines", Some(defines.optional(CPU_PORT_MACRO, self.cpu_port)));

        let spec = MapBuilder::at(0).map("source", Some(source)).list("ports", ports).end();
        let PipelineName { namespace, name } = self.pipeline();
        Document::generated(&Arc::from(&*self.program), Kind::P4Pipeline, &namespace, name, spec)
    }

    fn check_ports(&self, interface: &Interface) -> Result<(), Finding> {
        let refuse = |message: String| Err(Place::file(&self.program).says(message));
        let cpu_port = interface.cpu_port().0;

        if self.cpu_port.is_some_and(|wanted| wanted != cpu_port) {
            let why = "only a program that includes p4k's <v1model.p4> can be given another";
            return refuse(format!("its CPU port is {cpu_port}; {why}"));
        }

        let is_reserved = |id: u32| id > V1MODEL_MAX_PORT && id != cpu_port;
        match self.ports.iter().find(|(id, _)| is_reserved(*id)) {
            Some((id, _)) if interface.architecture == Architecture::V1Model => {
                refuse(format!("a v1model program has no port {id}; valid: 0..{V1MODEL_MAX_PORT}"))
            }
            _ => Ok(()),
        }
    }
}

impl Inputs {
    /// Every file and folder that is named here.
    pub fn named_paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.paths.iter().chain(self.other_files())
    }

    /// Whether `path` is named as a program or as entries.
    pub fn is_not_a_manifest(&self, path: &Path) -> bool {
        self.other_files().any(|file| file == path)
    }

    fn other_files(&self) -> impl Iterator<Item = &PathBuf> {
        let of_switches =
            self.switches.iter().flat_map(|switch| switch.entries.iter().chain([&switch.program]));
        of_switches.chain(&self.entries)
    }

    pub fn load(&self) -> Manifests {
        let mut reader = walk::read(self.paths.iter().map(PathBuf::as_path));
        for switch in &self.switches {
            reader.recording_error(|reader| reader.switch(switch));
        }
        if let Some(first) = self.entries.first() {
            reader.recording_error(|reader| reader.entries_of_only_pipeline(first, &self.entries));
        }
        reader.found
    }
}

impl Reader {
    fn switch(&mut self, switch: &Switch) -> Result<(), Finding> {
        let document = switch.document(None);
        self.program_file(&document, &switch.include)?;
        let interface = self.interface(&document)?;

        switch.check_ports(&interface)?;
        self.add(switch.document(Some(interface.cpu_port().0)))?;
        for path in &switch.entries {
            self.recording_error(|reader| reader.entries(path, &switch.pipeline(), &interface));
        }
        Ok(())
    }

    fn entries_of_only_pipeline(&mut self, first: &Path, paths: &[PathBuf]) -> Result<(), Finding> {
        let pipelines: Vec<Document> = self.found.pipelines().cloned().collect();
        let [document] = &pipelines[..] else {
            let count = pipelines.len();
            let message = format!("entries need exactly one P4Pipeline, not {count}; see `p4k import`");
            return Err(Place::file(first).says(message));
        };

        let interface = self.interface(document)?;
        let pipeline = PipelineName::new(&document.object.namespace, &document.object.name);
        for path in paths {
            self.recording_error(|reader| reader.entries(path, &pipeline, &interface));
        }
        Ok(())
    }

    /// A program's errors count as errors of reading here, since its entries cannot be read without it.
    fn interface(&mut self, pipeline: &Document) -> Result<Interface, Finding> {
        let spec = p4k_plan::check_pipeline(&pipeline.object, HostAccess::Granted)
            .map_err(|problem| pipeline.finding(&problem))?;
        let sources = self.found.sources(pipeline, &spec)?;

        let diagnostics = match p4k_frontend::compile(&sources.files, &sources.main, &sources.defines) {
            Ok(compiled) => return Ok(compiled.program.interface),
            Err(diagnostics) => diagnostics,
        };

        let errors = diagnostics.iter().filter(|it| it.severity != p4k_frontend::Severity::Warning);
        let mut errors: Vec<_> = errors.map(|error| self.found.locate(pipeline, &spec, error)).collect();
        let last =
            errors.pop().unwrap_or_else(|| pipeline.place_of("spec.source").says("it does not compile"));
        self.found.errors.extend(errors);
        Err(last)
    }
}
