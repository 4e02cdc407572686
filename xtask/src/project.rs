//! The project's folders, and progress messages.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

pub fn root() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().unwrap_or(xtask)
}

/// The folder for what is worth keeping between runs. Deleting it is always safe.
pub fn cache() -> Result<PathBuf> {
    let base = env::var_os("XDG_CACHE_HOME").filter(|base| !base.is_empty()).map(PathBuf::from);
    let base = base.or_else(|| Some(env::home_dir()?.join(".cache"))).context("HOME is not set")?;
    let cache = base.join("p4k");

    fs::create_dir_all(&cache).with_context(|| format!("cannot create {}", cache.display()))?;
    Ok(cache)
}

/// A cached folder, which `fill` makes if it is missing. It is renamed into place only once it is complete.
pub fn cached(name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let folder = cache()?.join(name);
    if folder.exists() {
        return Ok(folder);
    }

    let lock = fs::File::create(cache()?.join(".lock"))?;
    lock.lock()?;
    if !folder.exists() {
        let partial = cache()?.join(".partial");
        let _ = fs::remove_dir_all(&partial);
        fs::create_dir(&partial)?;
        fill(&partial)?;
        fs::rename(&partial, &folder)?;
    }
    Ok(folder)
}

/// Progress goes to standard error, which leaves standard output to the user's command.
pub fn say(step: impl std::fmt::Display) {
    eprintln!("==> {step}");
}
