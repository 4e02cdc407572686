//! Reads the program that `source.file` names, with the files that it includes.
//!
//! Only the preprocessor knows which those are, so the program is compiled once here. The files are then kept as the
//! keys of a ConfigMap would be, under the names by which the compiler will look them up.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use p4k_frontend::{File, Files};

use crate::Place;
use crate::document::{ConfigMap, ConfigMapValue};
use crate::place::TextStart;
use crate::reader::read_file;

#[derive(Debug)]
pub struct ProgramFiles {
    /// The key of the main file.
    pub main: String,
    pub files: ConfigMap,
}

/// Gives the compiler files from disk, and keeps them.
struct Recorder<'a> {
    include: &'a [PathBuf],
    record: Mutex<Record>,
}

#[derive(Default)]
struct Record {
    files: ConfigMap,
    /// Every path that was tried. One that is missing may yet be made.
    tried: BTreeSet<PathBuf>,
}

impl ProgramFiles {
    /// Adds the paths that the result depends on to `inputs`.
    pub fn read(
        path: &Path,
        include: &[PathBuf],
        defines: &[(String, String)],
        inputs: &mut BTreeSet<PathBuf>,
    ) -> io::Result<Self> {
        inputs.insert(path.into());
        // From the root, so that no `..` in an include leads outside the keys.
        let main = key_of(&std::path::absolute(path)?);
        let files = BTreeMap::from([(main.clone(), value_of(path)?)]);

        let recorder = Recorder { include, record: Mutex::new(Record { files, ..Record::default() }) };
        // The program's errors are reported by whoever compiles the result.
        p4k_frontend::compile(&recorder, &main, defines).ok();

        let record = recorder.record.into_inner().unwrap_or_else(PoisonError::into_inner);
        inputs.extend(record.tried);
        Ok(Self { main, files: record.files })
    }
}

impl Files for Recorder<'_> {
    fn find(&self, name: &str, from: Option<&str>) -> Option<File> {
        let mut record = self.record.lock().ok()?;
        let key = match from {
            Some(from) => self.include(&mut record, name, from)?,
            None => name.into(),
        };
        Some(File { bytes: record.files.get(&key)?.bytes.clone(), name: key })
    }
}

impl Recorder<'_> {
    /// Reads an included file from beside its includer or from an include folder, and returns its key.
    fn include(&self, record: &mut Record, name: &str, from: &str) -> Option<String> {
        let includer = record.files.get(from)?.start.0.path.clone();
        let beside = (includer.parent()?.join(name), Path::new(from).parent()?.join(name));
        let in_folders = self.include.iter().map(|folder| (folder.join(name), name.into()));

        for (path, key) in std::iter::once(beside).chain(in_folders) {
            record.tried.insert(path.clone());
            // A device or a pipe might never end.
            if path.is_file()
                && let Ok(value) = value_of(&path)
            {
                record.files.entry(key_of(&key)).or_insert(value);
                return Some(key_of(&key));
            }
        }
        None
    }
}

fn value_of(path: &Path) -> io::Result<ConfigMapValue> {
    let start = TextStart(Place { path: path.into(), position: Some((1, 1)) });
    Ok(ConfigMapValue { bytes: read_file(path)?, start })
}

/// The path without its root, `.` or `..`, which is how the compiler normalises the name of a file in memory.
fn key_of(path: &Path) -> String {
    let mut key = PathBuf::new();
    for component in path.components() {
        match component {
            Component::Normal(part) => key.push(part),
            Component::ParentDir => _ = key.pop(),
            _ => {}
        }
    }
    key.to_string_lossy().into()
}
