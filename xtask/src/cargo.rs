//! Builds the workspace, and finds out from Cargo where the results are.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::project;

#[derive(Clone, Copy)]
pub enum Profile {
    Dev,
    Release,
}

impl Profile {
    pub fn new(release: bool) -> Self {
        if release { Self::Release } else { Self::Dev }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Dev => "dev",
            Self::Release => "release",
        }
    }
}

/// Executables by target name.
#[derive(Default)]
pub struct Built {
    binaries: BTreeMap<String, PathBuf>,
    pub tests: Vec<TestBinary>,
}

pub struct TestBinary {
    pub name: String,
    pub executable: PathBuf,
    /// Its package's folder, where Cargo would run it.
    pub folder: PathBuf,
}

impl Built {
    pub fn executable(&self, name: &str) -> Result<&Path> {
        Ok(self.binaries.get(name).with_context(|| format!("Cargo built no binary named {name}"))?)
    }
}

/// `cargo VERB` on the workspace, from the caller's folder so that a relative CARGO_TARGET_DIR holds.
pub fn command(verb: &str, profile: Profile) -> Command {
    command_in(project::root(), verb, profile)
}

fn command_in(workspace: &Path, verb: &str, profile: Profile) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args([verb, "--profile", profile.name(), "--manifest-path"]).arg(workspace.join("Cargo.toml"));

    // `cargo run` sets these to describe xtask itself. Build scripts that watch them would rerun needlessly.
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    cargo
}

pub fn build(profile: Profile, targets: &[&str]) -> Result<Built> {
    collect(command("build", profile), targets)
}

/// The binaries that a cluster runs, along with any `other` targets.
///
/// Naming the whole workspace gives each dependency the features that it has under `cargo test`.
pub fn build_product(profile: Profile, other: &[&str]) -> Result<Built> {
    project::say("Building p4k");
    build_binaries(|verb| command(verb, profile), other)
}

/// The same binaries from another checkout, with a target folder of their own.
pub fn build_product_of(workspace: &Path, target: &Path) -> Result<Built> {
    project::say(format_args!("Building the p4k in {}", workspace.display()));
    let cargo = |verb: &str| {
        let mut cargo = command_in(workspace, verb, Profile::Dev);
        cargo.env("CARGO_TARGET_DIR", target);
        cargo
    };
    build_binaries(cargo, &[])
}

fn build_binaries(cargo: impl Fn(&str) -> Command, other: &[&str]) -> Result<Built> {
    let ours = ["--workspace", "--bin=p4k", "--bin=p4k-operator", "--bin=p4k-agent"];
    let mut built = collect(cargo("build"), &[&ours, other].concat())?;

    // The plugin runs on the node itself, whose C library is unknown.
    let plugin = ["--package=p4k-cni", "--bin=p4k-cni", "--", "-Ctarget-feature=+crt-static"];
    built.binaries.extend(collect(cargo("rustc"), &plugin)?.binaries);
    Ok(built)
}

fn collect(mut cargo: Command, arguments: &[&str]) -> Result<Built> {
    cargo.arg("--message-format=json-render-diagnostics").args(arguments).stderr(Stdio::inherit());
    let output = cargo.output().context("cannot run cargo")?;
    ensure!(output.status.success(), "the build failed");

    let mut built = Built::default();
    for message in serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>() {
        let message = message?;
        let fields = [&message["target"]["name"], &message["executable"], &message["manifest_path"]];
        let [Some(name), Some(executable), Some(manifest)] = fields.map(Value::as_str) else { continue };

        if message["profile"]["test"] == true {
            let folder = Path::new(manifest).with_file_name("");
            built.tests.push(TestBinary { name: name.into(), executable: executable.into(), folder });
        } else {
            built.binaries.insert(name.into(), executable.into());
        }
    }
    Ok(built)
}
