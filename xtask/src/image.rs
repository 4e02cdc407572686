//! Container images made from this machine's files, so that nothing is pulled and no daemon is needed.
//!
//! They are for development. Releases come from the Containerfile, which lays out the same programs.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use xshell::{Shell, cmd};

use crate::cargo::Built;
use crate::process::run_quietly;
use crate::project::{self, say};
use crate::tools::locate;

/// Also serves as every pod's sandbox image.
pub const BUSYBOX: &str = "localhost/busybox:test";

/// Files on this machine, by their path in the image.
pub type Files = BTreeMap<PathBuf, PathBuf>;

/// A folder with `layer.tar` and its `digest`.
#[derive(Clone)]
struct Layer(PathBuf);

/// Writes `busybox`, and with `built` also `p4k-operator` and `p4k-agent`, as folders in `output`.
///
/// Returns the tag of p4k's images.
pub fn assemble(output: &Path, built: Option<&Built>, search_path: &OsString) -> Result<Option<String>> {
    say("Assembling the images");
    let _ = fs::remove_dir_all(output);
    fs::create_dir_all(output)?;

    let busybox = Layer::cached("busybox", &busybox_files(&locate("busybox", search_path)?)?)?;
    write_image(&output.join("busybox"), BUSYBOX, &[&busybox], json!({"Cmd": ["sleep", "2147483647"]}))?;
    let Some(built) = built else { return Ok(None) };

    let clang = Layer::cached("clang", &programs(&[("clang-19", &locate("clang-19", search_path)?)])?)?;
    let layer_of = |names: &[&str]| {
        let sources: Result<Vec<_>> = names.iter().map(|name| Ok((*name, built.executable(name)?))).collect();
        Layer::write(&output.join(names[0]).join("binaries"), &programs(&sources?)?)
    };
    let operator = layer_of(&["p4k-operator"])?;
    let agent = layer_of(&["p4k-agent", "p4k-cni"])?;

    let tag = format!("dev-{:.6}{:.6}", operator.digest()?, agent.digest()?);
    let images = [("p4k-operator", vec![&busybox, &clang, &operator]), ("p4k-agent", vec![&busybox, &agent])];
    for (name, layers) in images {
        write_image(
            &output.join(name),
            &format!("localhost/{name}:{tag}"),
            &layers,
            json!({"Entrypoint": [name]}),
        )?;
    }
    Ok(Some(tag))
}

/// Adds stand-ins for the images that Kubernetes' own tests name.
pub fn assemble_for_e2e(output: &Path, search_path: &OsString) -> Result<()> {
    let busybox = Layer::cached("busybox", &busybox_files(&locate("busybox", search_path)?)?)?;
    let agnhost = Layer::cached("agnhost", &agnhost_files(search_path)?)?;

    let pause = json!({"Entrypoint": ["/agnhost"], "Cmd": ["pause"]});
    let images = [
        ("agnhost", "k8s.gcr.io/e2e-test-images/agnhost:2.21", vec![&busybox, &agnhost], pause.clone()),
        ("pause", "k8s.gcr.io/pause:3.2", vec![&busybox, &agnhost], pause),
        ("e2e-busybox", "docker.io/library/busybox:1.29", vec![&busybox], json!({"Cmd": ["sh"]})),
    ];
    for (folder, name, layers, process) in images {
        write_image(&output.join(folder), name, &layers, process)?;
    }
    Ok(())
}

/// A command that writes an image's folder as an archive, to standard output.
pub fn archive(image: &Path) -> Command {
    let mut tar = Command::new("tar");
    tar.args(["--create", "--dereference", "--exclude=binaries", "--directory"]).arg(image).arg(".");
    tar
}

/// Lays the image out as `docker save` does. `process` has its `Entrypoint`, its `Cmd` or both.
fn write_image(folder: &Path, name: &str, layers: &[&Layer], mut process: Value) -> Result<()> {
    fs::create_dir_all(folder)?;
    let digests = layers.iter().map(|layer| layer.digest()).collect::<Result<Vec<_>>>()?;
    let files: Vec<_> = digests.iter().map(|digest| format!("{digest}.tar")).collect();
    for (layer, file) in layers.iter().zip(&files) {
        symlink(layer.0.join("layer.tar"), folder.join(file))?;
    }

    let architecture = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
    let diff_ids: Vec<_> = digests.iter().map(|digest| format!("sha256:{digest}")).collect();
    process["Env"] = json!(["PATH=/usr/local/bin:/bin"]);
    let config = json!({
        "architecture": architecture,
        "os": "linux",
        "config": process,
        "rootfs": {"type": "layers", "diff_ids": diff_ids},
    });
    fs::write(folder.join("config.json"), config.to_string())?;

    let manifest = json!([{"Config": "config.json", "RepoTags": [name], "Layers": files}]);
    Ok(fs::write(folder.join("manifest.json"), manifest.to_string())?)
}

fn busybox_files(busybox: &Path) -> Result<Files> {
    let sh = Shell::new()?;
    let mut files = libraries(busybox)?;
    for applet in run_quietly(cmd!(sh, "{busybox} --list"))?.lines().chain(["busybox"]) {
        files.insert(Path::new("bin").join(applet), busybox.into());
    }
    Ok(files)
}

fn agnhost_files(search_path: &OsString) -> Result<Files> {
    let mut files = Files::from([("agnhost".into(), locate("agnhost", search_path)?)]);
    for name in ["bash", "curl", "iperf", "nslookup", "ss", "wget"] {
        files.extend(programs(&[(name, &locate(name, search_path)?)])?);
    }
    files.extend(programs(&[("nc", &locate("nc.openbsd", search_path)?)])?);

    // Busybox's shell would run its own `nc` and `wget`, which lack flags, whatever the search path says.
    files.insert("bin/sh".into(), locate("bash", search_path)?);
    Ok(files)
}

pub fn programs(programs: &[(&str, &Path)]) -> Result<Files> {
    let mut files = Files::new();
    for (name, source) in programs {
        files.insert(Path::new("usr/local/bin").join(name), source.into());
        files.extend(libraries(source)?);
    }
    Ok(files)
}

pub fn libraries(program: &Path) -> Result<Files> {
    let sh = Shell::new()?;
    // `ldd` fails on a static program, which needs nothing.
    let listing = cmd!(sh, "ldd {program}").ignore_status().ignore_stderr().read()?;
    let paths = listing.split_whitespace().filter_map(|word| Some((word.strip_prefix('/')?, word)));
    Ok(paths.map(|(inside, outside)| (inside.into(), outside.into())).collect())
}

impl Layer {
    /// Kept until one of its files changes.
    fn cached(name: &str, files: &Files) -> Result<Self> {
        let mut key = DefaultHasher::new();
        for (path, source) in files {
            let file = fs::metadata(source)?;
            (path, file.len(), file.modified()?).hash(&mut key);
        }

        let name = format!("layer-{name}-{:016x}", key.finish());
        project::cached(&name, |folder| Self::write(folder, files).map(drop)).map(Self)
    }

    fn write(folder: &Path, files: &Files) -> Result<Self> {
        let sh = Shell::new()?;
        let staging = tempfile::tempdir()?;
        let tree = staging.path();
        fs::set_permissions(sh.create_dir(tree.join("tmp"))?, Permissions::from_mode(0o1777))?;
        for (path, source) in files {
            sh.create_dir(tree.join(path).with_file_name(""))?;
            symlink(source, tree.join(path))?;
        }

        let archive = sh.create_dir(folder)?.join("layer.tar");
        let reproducible = ["--sort=name", "--mtime=@0", "--owner=0", "--group=0", "--mode=a+rX"];
        run_quietly(cmd!(
            sh,
            "tar --create --dereference {reproducible...} --file {archive} --directory {tree} ."
        ))?;

        let summary = run_quietly(cmd!(sh, "openssl dgst -sha256 -r {archive}"))?;
        fs::write(folder.join("digest"), summary.split(' ').next().context("openssl printed no digest")?)?;
        Ok(Self(folder.into()))
    }

    fn digest(&self) -> Result<String> {
        Ok(fs::read_to_string(self.0.join("digest"))?)
    }
}
