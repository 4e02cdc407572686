//! Debian packages. On another system, the error names what to install.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use super::{locate, search_path};
use crate::process::run_quietly;
use crate::project::{self, say};

/// A package, and how to tell that the machine has it or its equal.
#[derive(Clone, Copy)]
pub struct Dependency {
    package: &'static str,
    probe: Probe,
}

#[derive(Clone, Copy)]
enum Probe {
    Program(&'static str),
    File(&'static str),
}

impl Dependency {
    pub const fn program(package: &'static str, program: &'static str) -> Self {
        Self { package, probe: Probe::Program(program) }
    }

    pub const fn file(package: &'static str, path: &'static str) -> Self {
        Self { package, probe: Probe::File(path) }
    }

    fn is_installed(&self) -> bool {
        match self.probe {
            Probe::Program(program) => has(program),
            Probe::File(path) => Path::new(path).exists(),
        }
    }
}

pub fn install(dependencies: &[Dependency]) -> Result<()> {
    install_packages(&missing(dependencies))
}

pub fn install_packages(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }

    let advice = || advice(packages);
    ensure!(can_install(), advice());

    say(format_args!("Installing with apt-get: {}", packages.join(" ")));
    let sh = apt_shell()?;
    run_quietly(cmd!(sh, "apt-get install --yes --quiet --no-install-recommends {packages...}"))
        .with_context(advice)?;
    Ok(())
}

/// Unpacks packages into the cache, and returns their folders of programs.
pub fn unpack(name: &str, dependencies: &[Dependency]) -> Result<Vec<PathBuf>> {
    if !has("apt-get") {
        let missing = missing(dependencies);
        ensure!(missing.is_empty(), "{}, with their programs on PATH", advice(&missing));
        return Ok(Vec::new());
    }

    let packages: Vec<_> = dependencies.iter().map(|dependency| dependency.package).collect();
    let root = project::cached(name, |root| download_into(root, &packages))?;
    Ok(["usr/bin", "usr/sbin", "bin", "usr/lib/cni"].map(|folder| root.join(folder)).into())
}

pub fn download_into(root: &Path, packages: &[&str]) -> Result<()> {
    say(format_args!("Unpacking into the cache: {}", packages.join(" ")));
    let sh = apt_shell()?;
    let downloads = tempfile::tempdir()?;
    sh.change_dir(downloads.path());

    run_quietly(cmd!(sh, "apt-get download {packages...}")).with_context(|| advice(packages))?;
    for package in sh.read_dir(".")? {
        run_quietly(cmd!(sh, "dpkg-deb --extract {package} {root}"))?;
    }
    Ok(())
}

/// The package that a metapackage stands for.
pub fn first_dependency(package: &str) -> Result<String> {
    let sh = apt_shell()?;
    let relations = run_quietly(cmd!(sh, "apt-cache depends {package}").env("LC_ALL", "C"))?;
    let first = relations.lines().find_map(|line| line.trim().strip_prefix("Depends: "));
    Ok(first.with_context(|| format!("{package} depends on nothing"))?.into())
}

/// A shell in which apt asks no questions and has fresh package lists.
fn apt_shell() -> Result<Shell> {
    static UPDATED: AtomicBool = AtomicBool::new(false);

    let sh = Shell::new()?;
    sh.set_var("DEBIAN_FRONTEND", "noninteractive");
    sh.set_var("PATH", search_path(Vec::new())?);
    if can_install() && !UPDATED.swap(true, Ordering::Relaxed) {
        // One unreachable source fails the update, though the others may have all that we need.
        if let Err(error) = run_quietly(cmd!(sh, "apt-get update --quiet")) {
            eprintln!("warning: {error:#}");
        }
    }
    Ok(sh)
}

fn missing(dependencies: &[Dependency]) -> Vec<&'static str> {
    dependencies
        .iter()
        .filter(|dependency| !dependency.is_installed())
        .map(|dependency| dependency.package)
        .collect()
}

fn advice(packages: &[&str]) -> String {
    format!("install these Debian packages, or your system's equivalents: {}", packages.join(" "))
}

fn can_install() -> bool {
    has("apt-get") && nix::unistd::geteuid().is_root()
}

fn has(program: &str) -> bool {
    search_path(Vec::new()).is_ok_and(|path| locate(program, &path).is_ok())
}
