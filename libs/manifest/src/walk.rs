//! Walks the files and folders that the user gave.
//!
//! Kustomizations are read as they are met. Other files wait until the end, since a file that a kustomization uses
//! must not also be read on its own.

use std::fs;
use std::path::{Path, PathBuf};

use crate::reader::{Reader, unreadable};
use crate::{Finding, Place, kustomize};

/// A file that is not a kustomization.
struct PendingFile {
    path: PathBuf,
    /// The user gave this very file, and not a folder that holds it.
    is_explicit: bool,
}

pub fn read<'a>(paths: impl Iterator<Item = &'a Path>) -> Reader {
    let mut reader = Reader::default();
    let mut pending = Vec::new();
    for path in paths {
        reader.recording_error(|reader| visit(reader, path, true, &mut pending));
    }

    for PendingFile { path, is_explicit } in pending {
        if reader.is_claimed(&path) {
            continue;
        }
        match extension(&path).as_str() {
            "p4" => reader.found.programs.extend([path]),
            "yaml" | "yml" | "json" => reader.recording_error(|reader| reader.file(&path, None, is_explicit)),
            "stf" if is_explicit => {
                reader.found.warnings.push(Place::file(&path).says("passed over; `p4k test` runs it"))
            }
            "stf" | "md" => {}
            _ if is_explicit => reader.recording_error(|reader| reader.file(&path, None, is_explicit)),
            _ => {}
        }
    }

    // A program may have been met before the manifest that names it.
    let programs = std::mem::take(&mut reader.found.programs);
    reader.found.programs = programs.into_iter().filter(|path| !reader.is_claimed(path)).collect();

    reader.check_generated_names();
    reader
}

fn visit(
    reader: &mut Reader,
    path: &Path,
    is_explicit: bool,
    pending: &mut Vec<PendingFile>,
) -> Result<(), Finding> {
    if let Some(kustomization) = kustomize::find(path) {
        return reader.kustomization(&kustomization, None);
    }
    if !path.is_dir() {
        if is_explicit || path.is_file() {
            pending.push(PendingFile { path: path.into(), is_explicit });
        }
        return Ok(());
    }
    if !reader.mark_visited(path, None) {
        return Ok(());
    }

    reader.found.inputs.insert(path.into());
    let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.map_err(|error| unreadable(path, error))?;
    entries.sort();

    for entry in entries.iter().filter(|entry| !is_hidden(entry)) {
        reader.recording_error(|reader| visit(reader, entry, false, pending));
    }
    Ok(())
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}
