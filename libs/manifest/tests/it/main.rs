#![cfg(test)]

mod entries;
mod folders;
mod programs;
mod saved;
mod topologies;

use std::fs;

use p4k_manifest::Manifests;

/// Loads a folder of these files. Its path is cut from the findings, which come second.
fn load<T: AsRef<[u8]>>(files: &[(&str, T)]) -> (Manifests, Vec<String>) {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    let manifests = p4k_manifest::load(&[folder.path()]);
    let prefix = format!("{}/", folder.path().display());
    let findings = manifests
        .errors
        .iter()
        .chain(&manifests.warnings)
        .map(|finding| finding.to_string().replace(&prefix, ""))
        .collect();
    (manifests, findings)
}
