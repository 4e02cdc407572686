//! One cluster's folder: how the processes that make up a cluster find each other.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Permissions};
use std::ops::Deref;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::{env, process};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::cgroups;
use super::options::{Options, PodNetwork};
use crate::cargo::Built;
use crate::{containerfile, image, project, tools};

const VARIABLE: &str = "P4K_CLUSTER_DIR";

#[derive(Serialize, Deserialize)]
pub struct Settings {
    pub nodes: u8,
    pub network: PodNetwork,
    pub dual_stack: bool,
    pub ipv6_only: bool,
    pub containerfile: bool,
    pub e2e: bool,
    pub chart_values: Vec<String>,
    search_path: OsString,
}

pub struct Workdir {
    pub root: PathBuf,
    pub settings: Settings,
}

impl Workdir {
    /// The cluster that this process runs in.
    pub fn current() -> Result<Self> {
        Self::open(env::var_os(VARIABLE).context("this works only inside `cargo xtask cluster`")?.into())
    }

    /// The newest cluster that is up.
    pub fn running() -> Result<Self> {
        let newest = all()?
            .into_iter()
            .filter(|root| is_owned(root))
            .filter_map(|root| Some((fs::metadata(root.join("up")).ok()?.modified().ok()?, root)))
            .max();

        let (_, root) = newest.context("no cluster is up; start one with `cargo xtask cluster`")?;
        Self::open(root)
    }

    fn open(root: PathBuf) -> Result<Self> {
        let settings = serde_json::from_slice(&fs::read(root.join("settings.json"))?)?;
        Ok(Self { root, settings })
    }

    /// The folder's name, which the cluster's cgroups have too.
    pub fn name(&self) -> String {
        name(&self.root)
    }

    pub fn logs(&self) -> PathBuf {
        self.root.join("logs")
    }

    /// A file system in memory, mounted only inside the cluster.
    pub fn state(&self) -> PathBuf {
        self.root.join("state")
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.root.join("kubeconfig")
    }

    /// The CA that signs client certificates, as a path without its `.crt` or `.key`.
    pub fn client_authority(&self) -> PathBuf {
        self.root.join("client-ca")
    }

    pub fn images(&self) -> PathBuf {
        self.root.join("images")
    }

    /// Our own copy, since Cargo may replace the original while the cluster runs.
    pub fn xtask(&self) -> PathBuf {
        self.root.join("xtask")
    }

    pub fn search_path(&self) -> &OsString {
        &self.settings.search_path
    }

    /// The tag of p4k's images, unless the cluster is bare.
    pub fn image_tag(&self) -> Option<String> {
        fs::read_to_string(self.root.join("image-tag")).ok()
    }

    /// What the user's command runs with.
    pub fn environment(&self) -> Vec<(&'static str, OsString)> {
        let mut variables = vec![
            (VARIABLE, self.root.clone().into()),
            ("KUBECONFIG", self.kubeconfig().into()),
            ("KUBECACHEDIR", self.root.join("kubectl-cache").into()),
            ("PATH", self.search_path().clone()),
            ("P4K_NETWORK", self.settings.network.name().into()),
        ];
        variables.extend(self.settings.dual_stack.then(|| ("P4K_DUAL_STACK", "1".into())));
        variables.extend(self.settings.ipv6_only.then(|| ("P4K_IPV6_ONLY", "1".into())));
        variables
    }

    /// Makes the images, and puts `p4k` on the search path.
    pub fn install_build(&self, built: Option<&Built>) -> Result<()> {
        let mut tag = image::assemble(
            &self.images(),
            built.filter(|_| !self.settings.containerfile),
            self.search_path(),
        )?;
        if let Some(built) = built.filter(|_| self.settings.containerfile) {
            tag = Some(containerfile::build(&self.images(), built)?);
        }
        if let Some(tag) = tag {
            fs::write(self.root.join("image-tag"), tag)?;
        }
        if self.settings.e2e {
            image::assemble_for_e2e(&self.images(), self.search_path())?;
        }

        let Some(built) = built else { return Ok(()) };
        for name in ["p4k", "kubectl-p4"] {
            let link = self.root.join("bin").join(name);
            let _ = fs::remove_file(&link);
            symlink(built.executable("p4k")?, link)?;
        }
        Ok(())
    }
}

/// A folder that this process made, and removes when it is done. Only the logs outlive it.
pub struct OwnedWorkdir {
    workdir: Workdir,
    _lock: File,
}

impl OwnedWorkdir {
    pub fn create(options: &Options, folders: Vec<PathBuf>) -> Result<Self> {
        let registry = File::create(project::cache()?.join(".clusters.lock"))?;
        registry.lock()?;
        for abandoned in all()?.into_iter().filter(|root| !is_owned(root)) {
            remove(&abandoned)?;
        }

        let root = project::cache()?.join(format!("clusters/p4k-{}", process::id()));
        for folder in ["bin", "logs", "state"] {
            DirBuilder::new().recursive(true).mode(0o700).create(root.join(folder))?;
        }

        let mut lock = File::create(root.join("owner"))?;
        lock.lock()?;
        std::io::Write::write_all(&mut lock, process::id().to_string().as_bytes())?;

        let search_path = tools::search_path([vec![root.join("bin")], folders].concat())?;
        let settings = Settings {
            nodes: options.nodes,
            network: options.network,
            dual_stack: options.dual_stack,
            ipv6_only: options.ipv6_only,
            containerfile: options.containerfile,
            e2e: options.e2e,
            chart_values: options.set.clone(),
            search_path,
        };
        fs::write(root.join("settings.json"), serde_json::to_vec(&settings)?)?;

        let owned = Self { workdir: Workdir { root, settings }, _lock: lock };
        fs::copy("/proc/self/exe", owned.xtask())?;
        let ctl = owned.root.join("bin/cluster-ctl");
        fs::write(&ctl, "#!/bin/sh\nexec \"${0%/*}/../xtask\" cluster-ctl \"$@\"\n")?;
        fs::set_permissions(ctl, Permissions::from_mode(0o755))?;
        if tools::locate("helm", owned.search_path()).is_err() {
            symlink(project::root().join("xtask/python/helm.py"), owned.root.join("bin/helm"))?;
        }
        Ok(owned)
    }
}

impl Deref for OwnedWorkdir {
    type Target = Workdir;

    fn deref(&self) -> &Workdir {
        &self.workdir
    }
}

impl Drop for OwnedWorkdir {
    fn drop(&mut self) {
        if let Err(error) = remove(&self.root) {
            eprintln!("warning: cannot clean up {}: {error:#}", self.root.display());
        }
    }
}

/// Where the last cluster's logs are once it has ended.
pub fn last_logs() -> Result<PathBuf> {
    Ok(project::cache()?.join("last-cluster-logs"))
}

fn remove(root: &Path) -> Result<()> {
    cgroups::remove(&name(root))?;
    if root.join("logs").exists() {
        let _ = fs::remove_dir_all(last_logs()?);
        fs::rename(root.join("logs"), last_logs()?)?;
    }
    Ok(fs::remove_dir_all(root)?)
}

fn all() -> Result<Vec<PathBuf>> {
    let Ok(entries) = fs::read_dir(project::cache()?.join("clusters")) else { return Ok(Vec::new()) };
    entries.map(|entry| Ok(entry?.path())).collect()
}

/// Whether the process that made the folder still runs, and so still holds the lock on `owner`.
fn is_owned(root: &Path) -> bool {
    File::open(root.join("owner")).is_ok_and(|owner| owner.try_lock_shared().is_err())
}

fn name(root: &Path) -> String {
    root.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
