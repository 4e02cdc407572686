//! `cargo xtask test --cgroup-v2`: cluster tests in a guest whose kernel has only cgroup v2.
//!
//! A controller belongs to one version at a time, so a machine that uses v1 cannot lend v2 to its nodes. The guest
//! has no network. It reads this machine's files through virtiofs, and what it writes stays in its memory.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::guest::{Guest, Kernel, RESULT_PREFIX, quoted};
use crate::cargo::{self, Built, Profile};
use crate::cluster::{self, PodNetwork};
use crate::image::Files;
use crate::test_command::{Selection, cluster_tests};
use crate::{interrupt, project, tools};

/// Emulation is about ten times slower, so without filters only these run. Between them, they take the agent
/// through each of its dealings with a node's kernel and container runtime.
const DEFAULT_FILTERS: [&str; 3] =
    ["doctor::every_node", "families::a_pipeline_filters", "pods::running_and"];
const MODULES: [&str; 3] = ["*/virtio/*", "*/fs/fuse/*", "*/fs/overlayfs/*"];
const GIBIBYTES: u32 = 8;

/// What the guest is to run. It has no use for Cargo, which would be too slow there.
#[derive(Serialize, Deserialize)]
struct Job {
    built: Built,
    folders: Vec<PathBuf>,
    network: PodNetwork,
    command: Vec<OsString>,
}

pub fn run(network: PodNetwork, filters: &[String]) -> Result<u8> {
    tools::require_root("sharing this machine's files with the guest")?;
    let search_path = tools::search_path(tools::for_virtual_machine()?)?;
    let folders = [tools::for_local_cluster()?, tools::for_tests()?].concat();
    let built = cargo::build_product(Profile::Release, &["--test=cluster"])?;

    let defaults = DEFAULT_FILTERS.map(String::from);
    let filters = if filters.is_empty() { &defaults } else { filters };
    let selection = Selection { network, long: false, ipv6_only: false, is_emulated: true, filters };
    let command = cluster_tests(&built, &selection)?.context("no test of this network has such a name")?;

    let cache = project::cache()?;
    let work = tempfile::tempdir_in(&cache)?;
    let job = work.path().join("job.json");
    fs::write(&job, serde_json::to_vec(&Job { built, folders, network, command })?)?;

    // Cargo may replace the original while the guest runs.
    let xtask = work.path().join("xtask");
    fs::copy("/proc/self/exe", &xtask)?;
    let init = init_script(&xtask, &job, &search_path)?;
    let guest = Guest::new(Kernel::V6_12, &init, Files::new(), &MODULES, &search_path)?;

    interrupt::defer()?;
    let mut share = Command::new("unshare");
    share.args(["--mount", "--net", "bash"]).arg(project::root().join("xtask/scripts/vm-share.sh"));
    share.arg(GIBIBYTES.to_string()).args([project::root(), &cache]);
    guest.run(share, GIBIBYTES)
}

/// The guest's part.
pub fn run_job(file: &Path) -> Result<u8> {
    ensure!(Path::new("/sys/fs/cgroup/cgroup.controllers").exists(), "the guest has no cgroup v2");

    let job: Job = serde_json::from_slice(&fs::read(file)?)?;
    cluster::run_local(&cluster::Options::for_tests(job.network), job.folders, Some(&job.built), &job.command)
}

fn init_script(xtask: &Path, job: &Path, search_path: &OsString) -> Result<String> {
    let cache = project::cache()?;
    let settings = [
        ("kernel", Kernel::V6_12.unpack()?.into()),
        ("xtask", xtask.into()),
        ("job", job.into()),
        ("search_path", search_path.clone()),
        ("cache_home", cache.with_file_name("").into()),
        ("result_prefix", RESULT_PREFIX.into()),
    ];

    let assignment =
        |(name, value): (&str, OsString)| format!("{name}={}\n", quoted(&value.to_string_lossy()));
    let assignments = settings.map(assignment).concat();
    Ok(format!("#!/bin/busybox sh\n{assignments}{}", include_str!("../../scripts/vm-cluster-init.sh")))
}
