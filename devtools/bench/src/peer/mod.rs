//! The implementation that p4k is compared with: p4c-ebpf compiles a program, and NIKSS loads it.

mod command;
mod entries;
mod nikss;

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Context, Result};
use p4k_bpf::Clang;
use tempfile::TempDir;

use self::command::output;
use self::nikss::{Loaded, nikss};
use crate::hook::Hook;
use crate::options::Options;
use crate::programs::Source;

/// Where p4c keeps the headers that its output includes.
const RUNTIME: &str = "backends/ebpf/runtime";

pub struct Peer {
    runtime: PathBuf,
    flags: Vec<String>,
}

/// The choices that decide whether the peer's output loads.
#[derive(Clone, Copy, Debug)]
pub struct Build {
    xdp2tc: &'static str,
    processor: &'static str,
}

pub struct Compiled {
    folder: TempDir,
    pub in_p4c: Duration,
    pub in_clang: Duration,
}

impl Build {
    pub const BEST_FIRST: [Self; 6] = [
        Self { xdp2tc: "meta", processor: "v3" },
        Self { xdp2tc: "cpumap", processor: "v3" },
        Self { xdp2tc: "meta", processor: "generic" },
        Self { xdp2tc: "cpumap", processor: "generic" },
        Self { xdp2tc: "head", processor: "v3" },
        Self { xdp2tc: "head", processor: "generic" },
    ];
}

impl Peer {
    /// Absent unless both of its programs are on the search path.
    pub fn find(options: &Options) -> Result<Option<Self>> {
        let Some((compiler, _)) = locate("p4c-ebpf").zip(locate("nikss-ctl")) else { return Ok(None) };

        let checkouts = options.p4c.as_deref().into_iter().chain(compiler.ancestors());
        let runtime = checkouts.map(|checkout| checkout.join(RUNTIME)).find(|runtime| runtime.is_dir());
        let runtime = runtime.context("name the checkout that p4c-ebpf was built in with --p4c")?;
        Ok(Some(Self { runtime, flags: options.peer_flag.clone() }))
    }

    /// Loads the fastest build that the kernel takes.
    pub fn load(&self, source: &Source, hook: Hook, id: usize) -> Result<Loaded> {
        let has_meta = p4k_datapath::Features::probe()?.xdp_meta;

        let mut outcome = Ok(Loaded { id });
        for build in Build::BEST_FIRST.into_iter().filter(|build| has_meta || build.xdp2tc != "meta") {
            let object = self.compile(source, hook, build)?;
            let path = object.folder.path().join("out.o");
            outcome = nikss(&format!("pipeline load id {id} {}", path.display())).map(|_| Loaded { id });
            if outcome.is_ok() {
                eprintln!("  p4c-ebpf in {hook:?}: {build:?}");
                break;
            }
        }
        outcome
    }

    pub fn compile(&self, source: &Source, hook: Hook, build: Build) -> Result<Compiled> {
        let folder = tempfile::tempdir()?;
        let c = folder.path().join("out.c");
        let object = folder.path().join("out.o");

        let mut p4c = Command::new("p4c-ebpf");
        p4c.args(["--arch", "psa", "--target", "kernel", "--xdp2tc", build.xdp2tc]).args(&self.flags);
        p4c.args((hook == Hook::Xdp).then_some("--xdp"));
        p4c.args(source.defines.iter().map(|(name, value)| format!("-D{name}={value}")));
        let in_p4c = timed(p4c.arg(&source.path).arg("-o").arg(&c))?;

        let mut clang = Command::new(Clang::from_environment().program());
        clang.args(["--target=bpf", "-O2", "-g", "-w", "-c", "-DBTF", "-D__KERNEL__"]);
        // Its headers include the C library's, which look for this machine's.
        let machine = env::consts::ARCH;
        clang.args([format!("-D__{machine}__"), format!("-I/usr/include/{machine}-linux-gnu")]);
        clang.arg(format!("-mcpu={}", build.processor)).arg("-I").arg(&self.runtime);
        let in_clang = timed(clang.arg(c).arg("-o").arg(object))?;

        Ok(Compiled { folder, in_p4c, in_clang })
    }
}

fn locate(program: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).find_map(|folder| fs::canonicalize(folder.join(program)).ok())
}

fn timed(command: &mut Command) -> Result<Duration> {
    let started = Instant::now();
    output(command).map(|_| started.elapsed())
}
