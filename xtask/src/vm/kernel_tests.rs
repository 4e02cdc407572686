//! `cargo xtask test --vm`: the tests that load programs, on Debian's kernels in QEMU.
//!
//! Debian 12's 6.1 has no tcx and allows XDP metadata, so it takes paths that newer kernels do not. Its 6.12 has
//! netkit. The guest has no disk; its initramfs has the tests and their files at the paths that they have here. Its NICs lead only
//! to each other.

use std::ffi::OsString;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;
use clap::ValueEnum;
use xshell::{Shell, cmd};

use super::guest::{Guest, Kernel, RESULT_PREFIX, quoted};
use crate::cargo::{self, Built, Profile, TestBinary};
use crate::image::{self, Files};
use crate::process::run_quietly;
use crate::project::{self, say};
use crate::{interrupt, tools};

/// A package whose tests depend on the kernel.
struct Package {
    folder: &'static str,
    flags: &'static str,
    /// The filters to use if the user gives none.
    default_filters: &'static [&'static str],
}

impl Package {
    fn filters<'a>(&self, given: &'a [String]) -> Vec<&'a str> {
        if given.is_empty() {
            self.default_filters.into()
        } else {
            given.iter().map(String::as_str).collect()
        }
    }
}

const PACKAGES: [Package; 4] = [
    // Under emulation each of these tests keeps two CPUs busy. The ignored ones need the guest's NICs.
    Package {
        folder: "cli",
        flags: "--include-ignored --skip=long_ --test-threads=1",
        default_filters: &["delivery::", "virtio::"],
    },
    Package { folder: "datapath", flags: "", default_filters: &[] },
    Package {
        folder: "node-agent",
        flags: "--include-ignored --test-threads=1",
        default_filters: &["detours::"],
    },
    Package { folder: "stf", flags: "", default_filters: &[] },
];
/// The guest's programs. They include a real `sh`, because busybox's would run its own `ip` applet.
const PROGRAMS: [&str; 8] = ["bpftool", "clang-19", "ethtool", "ip", "iperf3", "nstat", "sh", "tc"];
const MODULES: [&str; 3] = ["*/net/*", "*/kernel/lib/*", "*/virtio/*"];
/// Where the guest has what clang compiled on this machine.
const GUEST_CLANG_CACHE: &str = "/clang-cache";
const GIBIBYTES: u32 = 4;

/// Without a `kernel`, runs on each in turn.
pub fn run(profile: Profile, kernel: Option<Kernel>, filters: &[String]) -> Result<u8> {
    let search_path = tools::search_path(tools::for_virtual_machine()?)?;
    let mut built = cargo::build(profile, &["--workspace", "--test=it"])?;
    built.tests.retain(|tests| package_of(tests).is_some());

    interrupt::defer()?;
    let clang_cache = tempfile::tempdir()?;
    fill_clang_cache(clang_cache.path(), &built, &search_path, filters)?;

    let mut files = guest_files(&built, &search_path)?;
    files.extend(clang_cache_files(clang_cache.path())?);

    let mut code = 0;
    for &each in Kernel::value_variants().iter().filter(|each| kernel.is_none_or(|kernel| kernel == **each)) {
        code |= run_on(each, &built, files.clone(), &search_path, filters)?;
        interrupt::check()?;
    }
    Ok(code)
}

fn run_on(
    kernel: Kernel,
    built: &Built,
    files: Files,
    search_path: &OsString,
    filters: &[String],
) -> Result<u8> {
    let init = init_script(built, kernel, filters)?;
    let guest = Guest::new(kernel, &init, files, &MODULES, search_path)?;

    // The links between the NICs are made in a network namespace, which needs root or a user namespace.
    let as_root = (!nix::unistd::geteuid().is_root()).then_some("--map-root-user");
    let mut wires = Command::new("unshare");
    wires.arg("--net").args(as_root).arg("bash").arg(project::root().join("xtask/scripts/vm-wires.sh"));
    guest.run(wires, GIBIBYTES)
}

/// Runs the tests here first, whatever comes of it, because emulating clang would take most of the guest's time.
fn fill_clang_cache(folder: &Path, built: &Built, search_path: &OsString, filters: &[String]) -> Result<()> {
    say("Compiling the tests' programs");
    for tests in &built.tests {
        let Some(package) = package_of(tests) else { continue };

        let mut command = Command::new(&tests.executable);
        command.args(package.filters(filters)).current_dir(&tests.folder).env("PATH", search_path);
        command.env("P4K_CLANG", cached_clang()).env("P4K_CLANG_CACHE", folder);
        command.stdout(Stdio::null()).stderr(Stdio::null()).status()?;
        interrupt::check()?;
    }
    Ok(())
}

fn cached_clang() -> PathBuf {
    project::root().join("xtask/scripts/cached-clang.sh")
}

fn clang_cache_files(folder: &Path) -> Result<Files> {
    let sh = Shell::new()?;
    let in_guest = Path::new(GUEST_CLANG_CACHE).strip_prefix("/")?;

    let mut files = Files::new();
    for entry in sh.read_dir(folder)? {
        for file in sh.read_dir(entry)? {
            files.insert(in_guest.join(file.strip_prefix(folder)?), file);
        }
    }
    Ok(files)
}

/// Leaves out the tests of what the kernel lacks.
fn kernel_flags(kernel: Kernel) -> &'static str {
    match kernel {
        Kernel::V6_1 => "--skip=netkit",
        Kernel::V6_12 => "",
    }
}

fn package_of(tests: &TestBinary) -> Option<&'static Package> {
    PACKAGES.iter().find(|package| tests.folder.ends_with(package.folder))
}

fn init_script(built: &Built, kernel: Kernel, filters: &[String]) -> Result<String> {
    let mut script = include_str!("../../scripts/vm-init.sh").to_owned();
    let clang = quoted(&cached_clang().to_string_lossy());
    writeln!(script, "mkdir -p {GUEST_CLANG_CACHE}")?;
    writeln!(script, "export P4K_CLANG={clang} P4K_CLANG_CACHE={GUEST_CLANG_CACHE}")?;

    for tests in &built.tests {
        let [folder, executable] =
            [&tests.folder, &tests.executable].map(|path| quoted(&path.to_string_lossy()));
        let Some(package) = package_of(tests) else { continue };
        let flags = package.flags;
        let filters = Vec::from_iter(package.filters(filters).into_iter().map(quoted)).join(" ");
        writeln!(script, "run_tests {folder} {executable} {flags} {} {filters}", kernel_flags(kernel))?;
    }

    writeln!(script, "echo \"{RESULT_PREFIX}$failures\"\npoweroff -f")?;
    Ok(script)
}

fn guest_files(built: &Built, search_path: &OsString) -> Result<Files> {
    let sh = Shell::new()?;
    let mut files = Files::new();
    for name in PROGRAMS {
        files.extend(image::programs(&[(name, &tools::locate(name, search_path)?)])?);
    }

    let mut in_place = vec![built.executable("p4k")?.to_owned()];
    in_place.extend(built.tests.iter().map(|tests| tests.executable.clone()));
    for executable in &in_place {
        files.extend(image::libraries(executable)?);
    }

    let root = project::root();
    let tracked = run_quietly(cmd!(sh, "git -C {root} ls-files --cached --others --exclude-standard"))?;
    in_place.extend(tracked.lines().map(|file| root.join(file)).filter(|file| file.exists()));
    for path in in_place {
        files.insert(path.strip_prefix("/")?.into(), path);
    }
    Ok(files)
}
