//! p4k's images as a release makes them, by buildah from the Containerfile, and with no registry.
//!
//! mmdebstrap makes the base. The binaries that Cargo has built here stand in for the stage `build`, which would
//! compile everything again.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::cargo::Built;
use crate::process::run_quietly;
use crate::project::{self, say};
use crate::tools;

const BASE: &str = "localhost/p4k-base:bookworm";

/// Writes `p4k-operator` and `p4k-agent` as folders in `output`, as `image::assemble` does. Returns their tag.
pub fn build(output: &Path, built: &Built) -> Result<String> {
    tools::for_containerfile()?;
    let sh = Shell::new()?;
    let storage = project::cache()?.join("buildah");
    let buildah =
        &[format!("--root={}/root", storage.display()), format!("--runroot={}/run", storage.display())];
    import_base(&sh, buildah)?;

    let work = tempfile::tempdir()?;
    let stage = sh.create_dir(work.path().join("stage"))?;
    let out = sh.create_dir(stage.join("out"))?;
    let binaries = ["p4k-operator", "p4k-agent", "p4k-cni"];
    for name in binaries {
        fs::copy(built.executable(name)?, out.join(name))?;
    }
    let digest = run_quietly(cmd!(sh, "env -C {out} sh -c 'cat p4k-* | sha256sum'"))?;
    let tag = format!("built-{digest:.12}");

    say("Building the images from the Containerfile");
    let root = project::root();
    for target in ["operator", "agent"] {
        let name = format!("localhost/p4k-{target}:{tag}");
        run_quietly(cmd!(
            sh,
            "buildah {buildah...} build --isolation=chroot --layers --pull-never --file={root}/Containerfile
                --build-arg=BASE_IMAGE={BASE} --build-context=build={stage} --target={target} --tag={name} {stage}"
        ))?;

        let archive = work.path().join(target);
        let folder = sh.create_dir(output.join(format!("p4k-{target}")))?;
        run_quietly(cmd!(sh, "buildah {buildah...} push {name} docker-archive:{archive}:{name}"))?;
        // Its folders hold only links for old Dockers. Packed again, they would turn the layers into hard links.
        run_quietly(cmd!(sh, "tar --extract --exclude=*/* --file={archive} --directory={folder}"))?;
    }
    Ok(tag)
}

/// `buildah` has the flags that name its storage.
fn import_base(sh: &Shell, buildah: &[String]) -> Result<()> {
    if run_quietly(cmd!(sh, "buildah {buildah...} inspect --type=image {BASE}")).is_ok() {
        return Ok(());
    }

    let tree = base_tree()?;
    let container = run_quietly(cmd!(sh, "buildah {buildah...} from scratch"))?;
    let path = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
    run_quietly(cmd!(sh, "buildah {buildah...} add {container} {tree} /"))?;
    run_quietly(cmd!(sh, "buildah {buildah...} config --env={path} {container}"))?;
    run_quietly(cmd!(sh, "buildah {buildah...} commit --rm {container} {BASE}")).map(drop)
}

/// An archive of the same packages as in debian:bookworm-slim.
fn base_tree() -> Result<PathBuf> {
    let folder = project::cached("debian-base", |folder| {
        say("Making a Debian base with mmdebstrap");
        let sh = Shell::new()?;
        run_quietly(cmd!(sh, "mmdebstrap --variant=minbase bookworm {folder}/base.tar")).map(drop)
    })?;
    Ok(folder.join("base.tar"))
}
