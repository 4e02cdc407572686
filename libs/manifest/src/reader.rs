//! Walks files and folders.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_crds::GROUP;

use crate::document::{self, ConfigMap};
use crate::node::{Node, Value};
use crate::pitfalls::pitfalls;
use crate::{Document, Finding, Manifests, Place, kustomize, yaml};

const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub struct Reader {
    pub found: Manifests,
    /// Each file or folder that has been taken, with the namespace that it was taken into.
    taken: HashSet<(PathBuf, Option<String>)>,
    /// The files that kustomizations use, which do not also count alone.
    claimed: HashSet<PathBuf>,
    /// The files that wait until all kustomizations are read, and whether the user named each.
    loose: Vec<(PathBuf, bool)>,
    defined: HashMap<String, Place>,
    /// The generated ConfigMaps whose names kustomize will change, by namespace and name.
    pub hashed: Vec<((String, String), Place)>,
    /// Whether some kustomization tells kustomize of more references to names.
    pub knows_references: bool,
}

pub fn read<'a>(paths: impl Iterator<Item = &'a Path>) -> Manifests {
    let mut reader = Reader::default();
    for path in paths {
        reader.attempt(|reader| reader.visit(path, true));
    }
    for (path, named) in std::mem::take(&mut reader.loose) {
        if reader.claimed.contains(&real(&path)) {
            continue;
        }
        match extension(&path).as_str() {
            "p4" => reader.found.programs.extend([path]),
            "yaml" | "yml" | "json" => reader.attempt(|reader| reader.file(&path, None, named)),
            "stf" if named => {
                reader.found.warnings.push(Place::file(&path).says("passed over; `p4k test` runs it"))
            }
            "stf" | "md" => {}
            _ if named => reader.attempt(|reader| reader.file(&path, None, named)),
            _ => {}
        }
    }
    reader.check_generated_names();
    reader.found
}

impl Reader {
    pub fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result<(), Finding>) {
        if let Err(error) = step(self) {
            self.found.errors.push(error);
        }
    }

    /// Whether `path` is new for `namespace`. Links and kustomizations may lead to it again, or in a circle.
    pub fn take(&mut self, path: &Path, namespace: Option<&str>) -> bool {
        self.taken.insert((real(path), namespace.map(String::from)))
    }

    pub fn claim(&mut self, path: &Path) {
        self.claimed.insert(real(path));
    }

    pub fn bytes(&mut self, path: &Path) -> Result<Vec<u8>, Finding> {
        let mut bytes = Vec::new();
        let read = if path == "-" {
            io::stdin().take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)
        } else {
            self.found.inputs.insert(path.into());
            File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        };
        match read.map_err(|error| unreadable(path, error))? as u64 > MAX_FILE_BYTES {
            true => {
                Err(Place::file(path)
                    .says(format_args!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20)))
            }
            false => Ok(bytes),
        }
    }

    fn visit(&mut self, path: &Path, named: bool) -> Result<(), Finding> {
        if let Some(kustomization) = kustomize::find(path) {
            return self.kustomization(&kustomization, None);
        }
        if !path.is_dir() {
            self.loose.extend((named || path.is_file()).then(|| (path.into(), named)));
        } else if self.take(path, None) {
            self.found.inputs.insert(path.into());
            let entries =
                fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            let mut entries: Vec<PathBuf> = entries.map_err(|error| unreadable(path, error))?;
            entries.sort();
            for entry in entries.iter().filter(|entry| !is_hidden(entry)) {
                self.attempt(|reader| reader.visit(entry, false));
            }
        }
        Ok(())
    }

    pub fn file(&mut self, path: &Path, namespace: Option<&str>, named: bool) -> Result<(), Finding> {
        if !self.take(path, namespace) {
            return Ok(());
        }
        let (text, path) = (p4k_frontend::decode(&self.bytes(path)?), Arc::from(path));
        let mut pending = match yaml::parse(&path, &text) {
            Ok(documents) => documents,
            // A tree may hold other tools' files, such as Helm templates, that only look like YAML.
            Err(_) if !named && !text.contains(GROUP) && !text.contains("#include") => Vec::new(),
            Err(error) => return Err(error),
        };
        if named
            && let Some(text) =
                pending.iter().find(|root| !matches!(root.value, Value::Map(_) | Value::List(_)))
        {
            return Err(text.place(&path).says("this is not a manifest: it has no `apiVersion` and `kind`"));
        }
        pending.reverse();
        while let Some(root) = pending.pop() {
            match root.text_of("kind") {
                Some(kind) if kind.ends_with("List") && root.get("spec").is_none() => {
                    pending.extend(root.items_of("items").iter().rev().cloned())
                }
                None if !root.items().is_empty() => pending.extend(root.items().iter().rev().cloned()),
                _ => self.attempt(|reader| reader.document(&path, &root, namespace)),
            }
        }
        Ok(())
    }

    fn document(&mut self, path: &Arc<Path>, root: &Node, namespace: Option<&str>) -> Result<(), Finding> {
        if root.text_of("kind") == Some("ConfigMap") {
            let identity = document::identity(path, root, namespace)?;
            self.add_config_map(identity, document::config_map(path, root)?, root.place(path));
        } else if let Some(document) = Document::read(path, root, namespace)? {
            if let Some(first) = self.defined.insert(document.object.uid.clone(), root.place(path)) {
                return Err(root
                    .place(path)
                    .says(format_args!("{} is also defined at {first}", document.object)));
            }
            self.found.warnings.extend(pitfalls(path, root));
            self.found.documents.push(document);
        }
        Ok(())
    }

    /// A second one of a name is only a warning, since most ConfigMaps in a tree are not programs.
    pub fn add_config_map(&mut self, identity: (String, String), map: ConfigMap, place: Place) {
        let name = identity.1.clone();
        if self.found.config_maps.insert(identity, map).is_some() {
            self.found
                .warnings
                .push(place.says(format_args!("ConfigMap/{name} is defined again; this one counts")));
        }
    }
}

fn unreadable(path: &Path, error: io::Error) -> Finding {
    Place::file(path).says(format_args!("cannot read it: {error}"))
}

fn real(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}
