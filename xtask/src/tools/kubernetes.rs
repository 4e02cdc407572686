//! The Kubernetes servers, the user's own or built from Debian's source package, and that package's tests.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use xshell::cmd;

use super::debian::{self, Dependency};
use crate::process::run_visibly;
use crate::project::{self, say};

const PROXY: &str = "kube-proxy";
const SERVERS: [&str; 5] = ["kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet", PROXY];

const BUILD_DEPENDENCIES: &[Dependency] = &[
    Dependency::file("golang-1.19-go", "/usr/lib/go-1.19/bin/go"),
    Dependency::program("dpkg-dev", "dpkg-source"),
    Dependency::file(
        "golang-github-modern-go-reflect2-dev",
        "/usr/share/gocode/src/github.com/modern-go/reflect2",
    ),
    Dependency::file(
        "golang-github-json-iterator-go-dev",
        "/usr/share/gocode/src/github.com/json-iterator/go",
    ),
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

/// The folders that hold the servers between them.
pub fn build() -> Result<Vec<PathBuf>> {
    let advice =
        || format!("cannot build Kubernetes; set KUBERNETES_BIN_DIR to a folder with {}", SERVERS.join(", "));

    let servers = cached("kubernetes-1.20.2", &SERVERS, 6).with_context(advice)?;
    if servers.join(PROXY).is_file() {
        return Ok(vec![servers]);
    }

    // A checkout from before kube-proxy was needed filled the cache. A cluster may be running from that folder, so
    // the proxy is built beside it.
    let proxy = cached("kube-proxy-1.20.2", &[PROXY], 2).with_context(advice)?;
    Ok(vec![servers, proxy])
}

/// The folder that holds Kubernetes' end-to-end tests, and the program that their pods run.
pub fn build_tests() -> Result<PathBuf> {
    cached("kubernetes-e2e-1.20.2", &["e2e.test", "agnhost"], 6).context("cannot build Kubernetes' tests")
}

fn cached(name: &str, programs: &[&str], minutes: u32) -> Result<PathBuf> {
    project::cached(name, |output| {
        debian::install(BUILD_DEPENDENCIES)?;
        say(format_args!(
            "Building {name} from Debian 12's source package (once; about {minutes} minutes on 2 cores)"
        ));

        let sh = xshell::Shell::new()?;
        let script = project::root().join("xtask/scripts/build-kubernetes.sh");
        run_visibly(cmd!(sh, "bash {script} {output} {programs...}"))
    })
}
