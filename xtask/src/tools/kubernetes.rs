//! The Kubernetes servers: the user's own, or built from Debian's source package.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use xshell::cmd;

use super::debian::{self, Need};
use crate::process::aloud;
use crate::project::{self, say};

const SERVERS: [&str; 4] = ["kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet"];

const BUILD_NEEDS: &[Need] = &[
    Need::file("golang-1.19-go", "/usr/lib/go-1.19/bin/go"),
    Need::program("dpkg-dev", "dpkg-source"),
    Need::file("golang-github-modern-go-reflect2-dev", "/usr/share/gocode/src/github.com/modern-go/reflect2"),
    Need::file("golang-github-json-iterator-go-dev", "/usr/share/gocode/src/github.com/json-iterator/go"),
];

/// The folder that KUBERNETES_BIN_DIR names.
pub fn provided() -> Result<Option<PathBuf>> {
    let Some(folder) = env::var_os("KUBERNETES_BIN_DIR").filter(|folder| !folder.is_empty()) else {
        return Ok(None);
    };
    let folder = std::path::absolute(folder)?;
    let missing: Vec<_> = SERVERS.into_iter().filter(|server| !folder.join(server).is_file()).collect();
    ensure!(missing.is_empty(), "KUBERNETES_BIN_DIR ({}) lacks {}", folder.display(), missing.join(", "));
    Ok(Some(folder))
}

pub fn build() -> Result<PathBuf> {
    project::cached("kubernetes-1.20.2", |output| {
        debian::install(BUILD_NEEDS)?;
        say("Building Kubernetes 1.20.2 from Debian 12's source package (once; about 6 minutes on 2 cores)");
        let sh = xshell::Shell::new()?;
        let script = project::root().join("xtask/scripts/build-kubernetes.sh");
        aloud(cmd!(sh, "bash {script} {output}"))
    })
    .with_context(|| {
        format!("cannot build Kubernetes; set KUBERNETES_BIN_DIR to a folder with {}", SERVERS.join(", "))
    })
}
