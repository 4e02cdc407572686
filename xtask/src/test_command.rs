//! The command line of the cluster tests, which `xtask test` and `xtask enter` both run.

use std::ffi::OsString;

use anyhow::{Context, Result};

use crate::cargo::Built;

/// The command that runs the cluster tests, which plain `cargo test` ignores.
pub fn cluster_tests(built: &Built, long: bool, filters: &[String]) -> Result<Vec<OsString>> {
    let tests =
        built.tests.iter().find(|tests| tests.name == "cluster").context("no cluster tests were built")?;

    // The tests mostly wait, so more of them run at once than there are cores.
    let selection: &[&str] = match (long, filters) {
        (true, []) => &["--test-threads=1", "--nocapture", "long::"],
        (true, _) => &["--test-threads=1", "--nocapture"],
        (false, _) => &["--test-threads=4", "--skip=long::"],
    };

    let mut command =
        vec!["env".into(), "-C".into(), tests.folder.clone().into(), tests.executable.clone().into()];
    command.extend(["--ignored"].iter().chain(selection).map(OsString::from));
    command.extend(filters.iter().map(OsString::from));
    Ok(command)
}
