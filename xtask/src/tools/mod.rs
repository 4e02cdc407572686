//! Gets the programs that each command needs. Functions return the folders to put on the search path.

mod conda;
mod debian;
mod kubernetes;
mod python;

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use crate::process::run_quietly;
use debian::Dependency;

const BUILD: &[Dependency] = &[
    Dependency::program("gcc", "cc"),
    Dependency::program("make", "make"),
    Dependency::program("pkg-config", "pkg-config"),
    Dependency::program("clang-19", "clang-19"),
    Dependency::file("libelf-dev", "/usr/include/libelf.h"),
    Dependency::file("zlib1g-dev", "/usr/include/zlib.h"),
];

const NETWORK: &[Dependency] = &[
    Dependency::program("iproute2", "ip"),
    Dependency::program("ethtool", "ethtool"),
    Dependency::program("iperf3", "iperf3"),
];

const CLUSTER: &[Dependency] = &[
    Dependency::program("iptables", "iptables"),
    Dependency::program("openssl", "openssl"),
    Dependency::program("util-linux", "nsenter"),
];

const TESTS: &[Dependency] = &[
    Dependency::program("shellcheck", "shellcheck"),
    Dependency::program("iputils-ping", "ping"),
    Dependency::program("tcpdump", "tcpdump"),
    Dependency::program("tshark", "tshark"),
    Dependency::program("bpftool", "bpftool"),
    Dependency::program("lua5.1", "lua5.1"),
];

/// kube-proxy needs `conntrack` to move UDP flows. The others go into the image that the specs run commands in.
const E2E: &[Dependency] = &[
    Dependency::program("conntrack", "conntrack"),
    Dependency::program("curl", "curl"),
    Dependency::program("wget", "wget"),
    Dependency::program("netcat-openbsd", "nc.openbsd"),
    Dependency::program("bind9-dnsutils", "nslookup"),
];

/// Unpacked into the cache, since installing them would start services on the machine.
const NODE_SOFTWARE: &[Dependency] = &[
    Dependency::program("etcd-server", "etcd"),
    Dependency::program("containerd", "containerd"),
    Dependency::program("runc", "runc"),
    Dependency::program("busybox-static", "busybox"),
    Dependency::program("containernetworking-plugins", "host-local"),
];

/// To build p4k and send packets through it.
pub fn for_datapath() -> Result<()> {
    debian::install(&[BUILD, NETWORK].concat())
}

/// libFuzzer is C++.
pub fn for_fuzzing() -> Result<()> {
    debian::install(&[BUILD, &[Dependency::program("g++", "c++")]].concat())
}

/// To build the images and talk to a cluster.
pub fn for_any_cluster() -> Result<Vec<PathBuf>> {
    debian::install(&[BUILD, NETWORK, CLUSTER].concat())?;
    let mut folders: Vec<_> = kubernetes::provided()?.into_iter().collect();
    folders.push(python::environment("cluster")?);
    folders.extend(debian::unpack("node-software", NODE_SOFTWARE)?);
    Ok(folders)
}

/// To run a cluster here.
pub fn for_local_cluster() -> Result<Vec<PathBuf>> {
    let mut folders = for_any_cluster()?;
    if kubernetes::provided()?.is_none() {
        folders.extend(kubernetes::build()?);
    }
    Ok(folders)
}

/// To run Kubernetes' own tests on a cluster here.
pub fn for_e2e() -> Result<Vec<PathBuf>> {
    debian::install(E2E)?;
    let iperf = debian::unpack("iperf", &[Dependency::program("iperf", "iperf")])?;
    Ok([for_local_cluster()?, iperf, vec![kubernetes::build_tests()?]].concat())
}

/// To lint, and to run the tests that need no cluster.
pub fn for_tests() -> Result<Vec<PathBuf>> {
    debian::install(&[BUILD, NETWORK, CLUSTER, TESTS].concat())?;
    // p4runtime-shell needs an older protobuf than finsy, which is among the tests' packages.
    let python = vec![python::environment("test")?, python::environment("p4runtime-shell")?];
    let prometheus = debian::unpack("prometheus", &[Dependency::program("prometheus", "promtool")])?;
    Ok([for_any_cluster()?, python, prometheus].concat())
}

/// To lint the Containerfile and the workflow.
pub fn for_linting() -> Result<Vec<PathBuf>> {
    Ok([python::environment("lint")?].into_iter().chain(conda::program("actionlint")?).collect())
}

/// To build the Containerfile without a registry.
pub fn for_containerfile() -> Result<()> {
    debian::install(&[
        Dependency::program("buildah", "buildah"),
        Dependency::program("mmdebstrap", "mmdebstrap"),
    ])
}

/// To boot one of Debian's kernels.
pub fn for_virtual_machine() -> Result<Vec<PathBuf>> {
    let emulator = [
        Dependency::program("qemu-system-x86", "qemu-system-x86_64"),
        Dependency::program("cpio", "cpio"),
        Dependency::program("xz-utils", "unxz"),
    ];
    debian::install(&[BUILD, NETWORK, TESTS, &emulator].concat())?;
    debian::unpack("node-software", NODE_SOFTWARE)
}

/// The folder `name` in the cache, with the kernel that a metapackage stands for, and its modules uncompressed.
pub fn kernel(name: &str, metapackage: &str) -> Result<PathBuf> {
    crate::project::cached(name, |root| {
        debian::download_into(root, &[&debian::first_dependency(metapackage)?])?;

        let sh = Shell::new()?;
        run_quietly(cmd!(sh, "find {root} -name '*.ko.xz' -exec unxz '{}' +")).map(drop)
    })
}

/// `folders`, then the caller's PATH, then the administrator's folders that it may lack.
pub fn search_path(folders: Vec<PathBuf>) -> Result<OsString> {
    let inherited = env::var_os("PATH").unwrap_or_default();
    let administrative = ["/usr/sbin", "/sbin"].map(PathBuf::from);
    Ok(env::join_paths(folders.into_iter().chain(env::split_paths(&inherited)).chain(administrative))?)
}

pub fn locate(program: &str, search_path: &OsString) -> Result<PathBuf> {
    let found = env::split_paths(search_path).map(|folder| folder.join(program)).find(|path| path.is_file());
    found.with_context(|| format!("cannot find {program}"))
}

pub fn require_root(purpose: &str) -> Result<()> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "{purpose} needs root; run the same command after `sudo -E env \"PATH=$PATH\"`"
    );
    Ok(())
}
