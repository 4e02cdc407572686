//! Programs from conda-forge, for the few that neither Debian nor PyPI has a build of.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use super::{locate, search_path};
use crate::process::run_quietly;
use crate::project::{self, say};

/// Returns the program's folder. There is none if the machine has the program already, or has no micromamba.
pub fn program(name: &str) -> Result<Option<PathBuf>> {
    let path = search_path(Vec::new())?;
    if locate(name, &path).is_ok() || locate("micromamba", &path).is_err() {
        return Ok(None);
    }

    let root = project::cached(&format!("conda-{name}"), |root| {
        say(format_args!("Installing with micromamba, into the cache: {name}"));
        let sh = Shell::new()?;
        run_quietly(cmd!(
            sh,
            "micromamba create --yes --quiet --prefix {root}/env --channel conda-forge {name}"
        ))
        .map(drop)
    })?;
    Ok(Some(root.join("env/bin")))
}
