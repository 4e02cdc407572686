//! `cargo xtask test`.

use std::process::Command;

use anyhow::Result;
use clap::{Args, ValueEnum};

use crate::cargo::{self, Profile};
use crate::cluster::PodNetwork;
use crate::project::{self, say};
use crate::test_command::{Selection, cluster_tests};
use crate::{cluster, e2e, interrupt, process, released, tools, vm};

#[derive(Args)]
pub struct Options {
    /// Run only the tests whose names contain one of these
    filters: Vec<String>,
    /// Run only one part
    #[arg(long, value_name = "PART")]
    only: Option<Part>,
    /// Run the long tests, such as the 30-minute soak, instead of the usual ones
    #[arg(long)]
    long: bool,
    /// Run the tests that load programs on Debian's own kernels, in QEMU, instead of the usual ones
    #[arg(long, conflicts_with_all = ["only", "long"])]
    vm: bool,
    /// With --vm: only on this kernel
    #[arg(long, requires = "vm")]
    kernel: Option<vm::Kernel>,
    /// Give the clusters both IP families
    #[arg(long, conflicts_with_all = ["vm", "install"])]
    dual_stack: bool,
    /// Give the clusters only IPv6, and run the tests that need no IPv4
    #[arg(long, conflicts_with_all = ["vm", "install", "dual_stack"])]
    ipv6_only: bool,
    /// Run the clusters on images that buildah makes from the Containerfile
    #[arg(long, conflicts_with_all = ["vm", "install"])]
    containerfile: bool,
    /// Install p4k from git and from its packaged crates, and run an example, instead of the usual tests
    #[arg(long, conflicts_with_all = ["filters", "only", "long", "vm", "release"])]
    install: bool,
    /// Test optimised binaries
    #[arg(long)]
    release: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Every test that needs no cluster
    Workspace,
    /// The tests in tests/cluster that run on the bridge network
    Cluster,
    /// The tests in tests/cluster/network, with p4k as the pod network
    Network,
}

impl Options {
    fn wants(&self, part: Part) -> bool {
        self.only.is_none_or(|only| only == part)
    }

    /// The networks of the wanted parts that need a cluster.
    fn networks(&self) -> Vec<PodNetwork> {
        let parts = [(Part::Cluster, PodNetwork::Bridge), (Part::Network, PodNetwork::P4k)];
        parts.into_iter().filter(|(part, _)| self.wants(*part)).map(|(_, network)| network).collect()
    }
}

pub fn run(options: &Options) -> Result<u8> {
    let profile = Profile::new(options.release);
    if options.vm {
        return vm::kernel_tests::run(profile, options.kernel, &options.filters);
    }

    tools::require_root("loading programs into the kernel")?;
    if options.install {
        tools::for_datapath()?;
        let script = project::root().join("xtask/scripts/check-installation.sh");
        return process::exit_code(Command::new("bash").arg(script));
    }

    // These filters name only Kubernetes' tests, which need none of ours built.
    let is_only_e2e = !options.filters.is_empty() && options.filters.iter().all(|it| it.starts_with("e2e"));
    let mut code = if options.long && is_only_e2e { 0 } else { run_ours(options, profile)? };
    if options.long {
        code |= run_e2e(options)?;
    }
    Ok(u8::from(code != 0))
}

fn run_ours(options: &Options, profile: Profile) -> Result<u8> {
    let folders = tools::for_tests()?;
    let search_path = tools::search_path(folders.clone())?;
    let released = options.long.then(|| released::format_1(&search_path)).transpose()?;

    let mut code = 0;
    if options.wants(Part::Workspace) {
        say("Running the tests that need no cluster");
        let mut cargo = cargo::command("test", profile);
        cargo.args(["--workspace", "--no-fail-fast"]).env("PATH", &search_path);
        match &released {
            Some(released) => {
                let all = options.filters.is_empty().then_some("::long_");
                cargo.args(["--test=it", "--", "--ignored"]).args(all).env(released::VARIABLE, released)
            }
            None => cargo.arg("--"),
        };
        code |= process::exit_code(cargo.args(&options.filters))?;
    }

    for network in options.networks() {
        let built = cargo::build_product(profile, &["--test=cluster"])?;
        let selection = Selection {
            network,
            long: options.long,
            ipv6_only: options.ipv6_only,
            filters: &options.filters,
        };
        let Some(mut command) = cluster_tests(&built, &selection)? else { continue };
        if let Some(released) = &released {
            let setting = format!("{}={}", released::VARIABLE, released.display());
            command.splice(..0, ["env".into(), setting.into()]);
        }

        say(format_args!("Running the cluster tests on the {} network", network.name()));
        let folders = [tools::for_local_cluster()?, folders.clone()].concat();
        let mut cluster = cluster::Options::for_tests(network);
        cluster.dual_stack = options.dual_stack || cluster.dual_stack && !options.ipv6_only;
        cluster.ipv6_only = options.ipv6_only;
        cluster.containerfile = options.containerfile;
        code |= cluster::run_local(&cluster, folders, Some(&built), &command)?;
        interrupt::check()?;
    }
    Ok(code)
}

/// To a filter, Kubernetes' tests are `e2e::bridge` and `e2e::p4k`.
fn run_e2e(options: &Options) -> Result<u8> {
    let mut code = 0;
    for network in options.networks() {
        let name = format!("e2e::{}", network.name());
        if options.filters.is_empty() || options.filters.iter().any(|filter| name.contains(filter)) {
            say(format_args!("Running Kubernetes' tests on the {} network", network.name()));
            code |= e2e::run(&e2e::Options::for_tests(network, options.release))?;
            interrupt::check()?;
        }
    }
    Ok(code)
}
