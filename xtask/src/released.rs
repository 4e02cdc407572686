//! The last release of format 1, built from git history for the tests that upgrade from it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use crate::process::run_quietly;
use crate::{cargo, image, project};

/// The environment variable that tells the tests where the folder is.
pub const VARIABLE: &str = "P4K_FORMAT_1";
const COMMIT: &str = "dc90f99";

/// A folder with the release's `source`, its `p4k`, its two image archives and their `image-tag`.
pub fn format_1(search_path: &OsString) -> Result<PathBuf> {
    let source = project::cached("format-1-source", |folder| {
        let root = project::root();
        let archive = folder.join("source.tar");
        let sh = Shell::new()?;
        run_quietly(cmd!(sh, "git -C {root} archive --output {archive} {COMMIT}"))
            .context("the upgrade tests need the project's git history")?;
        run_quietly(cmd!(sh, "tar --extract --touch --file {archive} --directory {folder}")).map(drop)
    })?;

    let folder = project::cache()?.join("format-1");
    let tag_file = folder.join("image-tag");
    if tag_file.exists() {
        return Ok(folder);
    }

    let built = cargo::build_product_of(&source, &project::cache()?.join("format-1-target"))?;
    let images = folder.join("images");
    let tag = image::assemble(&images, Some(&built), search_path)?.context("no images were made")?;
    for name in ["p4k-operator", "p4k-agent"] {
        let archive = File::create(folder.join(format!("{name}.tar")))?;
        ensure!(image::archive(&images.join(name)).stdout(archive).status()?.success(), "cannot pack {name}");
    }

    fs::copy(built.executable("p4k")?, folder.join("p4k"))?;
    let link = folder.join("source");
    let _ = fs::remove_file(&link);
    std::os::unix::fs::symlink(source, link)?;
    fs::write(tag_file, tag)?;
    Ok(folder)
}
