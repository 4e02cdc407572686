//! Reads the documents of each file, and collects them with their errors and warnings.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_crds::{GROUP, Kind};
use p4k_plan::{HostAccess, Sources};

use crate::document::{self, ConfigMap, NamespacedName};
use crate::node::{Node, Value};
use crate::pitfalls::pitfalls;
use crate::program_file::ProgramFiles;
use crate::{Document, Finding, Manifests, Place, yaml};

const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub struct Reader {
    pub found: Manifests,
    /// Each file or folder that has been read, with the namespace that it was read into.
    visited: HashSet<(PathBuf, Option<String>)>,
    /// The files that kustomizations use, which are not also read on their own.
    claimed: HashSet<PathBuf>,
    /// Where each object is defined, by its uid.
    defined: HashMap<String, Place>,
    /// The generated ConfigMaps to whose names kustomize will append a hash.
    pub hashed: Vec<(NamespacedName, Place)>,
    /// Whether some kustomization has `configurations`, which can tell kustomize of more references to names.
    pub has_configurations: bool,
}

impl Reader {
    /// Runs `step`, and records its error so that reading can go on.
    pub fn recording_error(&mut self, step: impl FnOnce(&mut Self) -> Result<(), Finding>) {
        if let Err(error) = step(self) {
            self.found.errors.push(error);
        }
    }

    /// Returns whether `path` is new for `namespace`. Symlinks and kustomizations may lead to it again, or in a cycle.
    pub fn mark_visited(&mut self, path: &Path, namespace: Option<&str>) -> bool {
        self.visited.insert((canonical(path), namespace.map(String::from)))
    }

    pub fn claim(&mut self, path: &Path) {
        self.claimed.insert(canonical(path));
    }

    pub fn is_claimed(&self, path: &Path) -> bool {
        self.claimed.contains(&canonical(path))
    }

    pub fn bytes(&mut self, path: &Path) -> Result<Vec<u8>, Finding> {
        let read = if path == "-" {
            read_limited(io::stdin())
        } else {
            self.found.inputs.insert(path.into());
            read_file(path)
        };

        read.map_err(|error| match error.kind() {
            io::ErrorKind::FileTooLarge => Place::file(path).says(error),
            _ => unreadable(path, error),
        })
    }

    /// A file that the user or a kustomization gave explicitly must be a manifest. One found in a folder need not be.
    pub fn file(&mut self, path: &Path, namespace: Option<&str>, is_explicit: bool) -> Result<(), Finding> {
        if !self.mark_visited(path, namespace) {
            return Ok(());
        }

        let text = p4k_frontend::decode(&self.bytes(path)?);
        let path = Arc::from(path);
        let mut pending = match yaml::parse(&path, &text) {
            Ok(documents) => documents,
            // A tree may hold other tools' files, such as Helm templates, that only look like YAML.
            Err(_) if !is_explicit && !text.contains(GROUP) && !text.contains("#include") => Vec::new(),
            Err(error) => return Err(error),
        };

        let is_scalar = |root: &&Node| !matches!(root.value, Value::Map(_) | Value::List(_));
        if is_explicit && let Some(scalar) = pending.iter().find(is_scalar) {
            return Err(scalar
                .place(&path)
                .says("this is not a manifest: it has no `apiVersion` and `kind`"));
        }

        // Lists are replaced by their items. The stack is reversed to keep the order of the file.
        pending.reverse();
        while let Some(root) = pending.pop() {
            match root.text_of("kind") {
                Some(kind) if kind.ends_with("List") && root.get("spec").is_none() => {
                    pending.extend(root.items_of("items").iter().rev().cloned())
                }
                None if !root.items().is_empty() => pending.extend(root.items().iter().rev().cloned()),
                _ => self.recording_error(|reader| reader.document(&path, &root, namespace)),
            }
        }
        Ok(())
    }

    fn document(&mut self, path: &Arc<Path>, root: &Node, namespace: Option<&str>) -> Result<(), Finding> {
        if root.text_of("kind") == Some("ConfigMap") {
            let id = document::namespaced_name(path, root, namespace)?;
            self.add_config_map(id, document::config_map(path, root)?, root.place(path));
        } else if let Some(document) = Document::read(path, root, namespace)? {
            self.add(document.clone())?;
            self.found.warnings.extend(pitfalls(path, root));
            self.program_file(&document, &[])?;
        }
        Ok(())
    }

    pub fn add(&mut self, document: Document) -> Result<(), Finding> {
        let place = document.place_of("");
        if let Some(first) = self.defined.insert(document.object.uid.clone(), place.clone()) {
            return Err(place.says(format_args!("{} is also defined at {first}", document.object)));
        }

        self.found.documents.push(document);
        Ok(())
    }

    /// A valid name like `wanted` that no resource of the kind has yet.
    pub fn unused_name(&self, kind: Kind, namespace: &str, wanted: &str) -> String {
        let name = document::valid_name(wanted);
        let numbered = (2u32..).map(|number| format!("{name}-{number}"));
        let is_unused = |name: &String| !self.defined.contains_key(&document::uid(kind, namespace, name));

        std::iter::once(name.clone()).chain(numbered).find(is_unused).unwrap_or_default()
    }

    /// Reads the program of a pipeline that has `source.file`. An invalid spec is left for the checks to report.
    pub fn program_file(&mut self, pipeline: &Document, include: &[PathBuf]) -> Result<(), Finding> {
        let Some(path) = pipeline.program_path() else { return Ok(()) };
        let Ok(spec) = p4k_plan::check_pipeline(&pipeline.object, HostAccess::Granted) else { return Ok(()) };

        let program = ProgramFiles::read(&path, include, &Sources::defines(&spec), &mut self.found.inputs);
        let program = program.map_err(|error| {
            pipeline
                .place_of("spec.source.file")
                .says(format_args!("cannot read {}: {error}", path.display()))
        })?;

        for file in program.files.values() {
            self.claim(&file.start.0.path);
        }
        self.found.program_files.insert(pipeline.object.uid.clone(), program);
        Ok(())
    }

    /// A duplicate is only a warning, since most ConfigMaps in a tree are not programs.
    pub fn add_config_map(&mut self, id: NamespacedName, map: ConfigMap, place: Place) {
        let name = id.name.clone();
        if self.found.config_maps.insert(id, map).is_some() {
            let message = format!("ConfigMap/{name} is defined again; this one counts");
            self.found.warnings.push(place.says(message));
        }
    }
}

pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    read_limited(File::open(path)?)
}

fn read_limited(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        let message = format!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(bytes)
}

pub fn unreadable(path: &Path, error: io::Error) -> Finding {
    Place::file(path).says(format_args!("cannot read it: {error}"))
}

fn canonical(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}
