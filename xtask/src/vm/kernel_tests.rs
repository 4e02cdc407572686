//! `cargo xtask test --vm`: the tests that load programs, on Debian's kernels in QEMU.
//!
//! Debian 12's 6.1 has no tcx and allows XDP metadata, so it takes paths that newer kernels do not. Its 6.12 has
//! netkit. The guest has no disk; its initramfs has the tests and their files at the paths that they have here. Its NICs lead only
//! to each other.

use std::ffi::OsString;
use std::fmt::Write;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use xshell::{Shell, cmd};

use crate::cargo::{self, Built, Profile, TestBinary};
use crate::image::{self, Files};
use crate::process::run_quietly;
use crate::project::{self, say};
use crate::{interrupt, tools};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    V6_1,
    #[value(name = "6.12")]
    V6_12,
}

impl Kernel {
    /// Its folder in the cache, and Debian's package.
    fn source(self) -> (&'static str, &'static str) {
        match self {
            Self::V6_1 => ("debian-kernel", "linux-image-cloud-amd64"),
            Self::V6_12 => ("debian-kernel-6.12", "linux-image-6.12-cloud-amd64"),
        }
    }

    /// Leaves out the tests of what it lacks.
    fn flags(self) -> &'static str {
        match self {
            Self::V6_1 => "--skip=netkit",
            Self::V6_12 => "",
        }
    }
}

/// A package whose tests depend on the kernel.
struct Package {
    folder: &'static str,
    flags: &'static str,
    /// The filters to use if the user gives none.
    default_filters: &'static str,
}

const PACKAGES: [Package; 4] = [
    // Under emulation each of these tests keeps two CPUs busy. The ignored ones need the guest's NICs.
    Package {
        folder: "cli",
        flags: "--include-ignored --skip=long_ --test-threads=1",
        default_filters: "delivery:: virtio::",
    },
    Package { folder: "datapath", flags: "", default_filters: "" },
    Package {
        folder: "node-agent",
        flags: "--include-ignored --test-threads=1",
        default_filters: "detours::",
    },
    Package { folder: "stf", flags: "", default_filters: "" },
];
/// The guest's programs. They include a real `sh`, because busybox's would run its own `ip` applet.
const PROGRAMS: [&str; 8] = ["bpftool", "clang-19", "ethtool", "ip", "iperf3", "nstat", "sh", "tc"];
/// The guest's last line starts with this, followed by a count.
const RESULT_PREFIX: &str = "test binaries that failed in the guest: ";

/// Without a `kernel`, runs on each in turn.
pub fn run(profile: Profile, kernel: Option<Kernel>, filters: &[String]) -> Result<u8> {
    ensure!(cfg!(target_arch = "x86_64"), "the guest is x86-64, and runs this machine's programs");

    let search_path = tools::search_path(tools::for_virtual_machine()?)?;
    let mut built = cargo::build(profile, &["--workspace", "--test=it"])?;
    built.tests.retain(|tests| package_of(tests).is_some());

    interrupt::defer()?;
    let mut code = 0;
    for &each in Kernel::value_variants().iter().filter(|each| kernel.is_none_or(|kernel| kernel == **each)) {
        code |= run_on(each, &built, &search_path, filters)?;
        interrupt::check()?;
    }
    Ok(code)
}

fn run_on(version: Kernel, built: &Built, search_path: &OsString, filters: &[String]) -> Result<u8> {
    let (name, package) = version.source();
    let kernel = tools::kernel(name, package)?;

    let work = tempfile::tempdir()?;
    let sh = Shell::new()?;
    let init = work.path().join("init");
    fs::write(&init, init_script(built, version, filters)?)?;
    run_quietly(cmd!(sh, "chmod +x {init}"))?;

    let initramfs = work.path().join("initramfs");
    let mut files = guest_files(&sh, built, &kernel, search_path)?;
    files.insert("init".into(), init);
    pack(&sh, &files, &work.path().join("tree"), &initramfs)?;

    let boot = sh.read_dir(kernel.join("boot"))?;
    let image =
        boot.iter().find(|file| file.to_string_lossy().contains("vmlinuz")).context("no kernel image")?;
    say(format_args!("Booting {}", image.file_name().unwrap_or_default().display()));
    let cpus = std::thread::available_parallelism()?.get().clamp(2, 8).to_string();

    // The links between the NICs are made in a network namespace, which needs root or a user namespace.
    let as_root = (!nix::unistd::geteuid().is_root()).then_some("--map-root-user");
    let wires = project::root().join("xtask/scripts/vm-wires.sh");
    sh.set_var("PATH", tools::search_path(Vec::new())?);
    run_guest(cmd!(
        sh,
        "unshare --net {as_root...} bash {wires}
            qemu-system-x86_64 -accel tcg -cpu max -smp {cpus} -m 4G -nic none -nodefaults -display none -serial stdio
            -no-reboot -kernel {image} -initrd {initramfs} -append 'console=ttyS0 quiet panic=-1 mitigations=off'"
    )
    .into())
}

fn package_of(tests: &TestBinary) -> Option<&'static Package> {
    PACKAGES.iter().find(|package| tests.folder.ends_with(package.folder))
}

fn init_script(built: &Built, kernel: Kernel, filters: &[String]) -> Result<String> {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', r"'\''"));
    let filters = filters.iter().map(|filter| quoted(filter)).collect::<Vec<_>>().join(" ");

    let mut script = include_str!("../scripts/vm-init.sh").to_owned();
    for tests in &built.tests {
        let [folder, executable] =
            [&tests.folder, &tests.executable].map(|path| quoted(&path.to_string_lossy()));
        let Some(Package { flags, default_filters, .. }) = package_of(tests) else { continue };
        let filters = if filters.is_empty() { default_filters } else { filters.as_str() };
        writeln!(script, "run_tests {folder} {executable} {flags} {} {filters}", kernel.flags())?;
    }

    writeln!(script, "echo \"{RESULT_PREFIX}$failures\"\npoweroff -f")?;
    Ok(script)
}

fn guest_files(sh: &Shell, built: &Built, kernel: &Path, search_path: &OsString) -> Result<Files> {
    let busybox = tools::locate("busybox", search_path)?;
    let mut files = image::libraries(&busybox)?;
    files.insert("bin/busybox".into(), busybox);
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

    let line = "%P\n";
    let modules = cmd!(
        sh,
        "find {kernel} -name '*.ko' ( -path '*/net/*' -o -path '*/kernel/lib/*' -o -path '*/virtio/*' ) -printf {line}"
    );
    for module in run_quietly(modules)?.lines() {
        files.insert(PathBuf::from(module), kernel.join(module));
    }
    Ok(files)
}

fn pack(sh: &Shell, files: &Files, tree: &Path, initramfs: &Path) -> Result<()> {
    for (path, source) in files {
        sh.create_dir(tree.join(path).with_file_name(""))?;
        symlink(source, tree.join(path))?;
    }

    let mut cpio = Command::new("sh");
    cpio.args(["-c", "find . | cpio --create --format=newc --dereference --quiet"]).current_dir(tree);
    ensure!(cpio.stdout(File::create(initramfs)?).status()?.success(), "cannot pack the initramfs");
    Ok(())
}

/// Shows the guest's console, and returns the exit code that its last line stands for.
fn run_guest(mut qemu: Command) -> Result<u8> {
    let mut guest = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot run QEMU")?;
    let mut failures = None;
    for line in BufReader::new(guest.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        println!("{line}");
        if interrupt::happened() {
            guest.kill()?;
        }
        failures = failures.or(line.strip_prefix(RESULT_PREFIX).map(String::from));
    }

    guest.wait()?;
    match failures {
        Some(failures) => Ok(u8::from(failures != "0")),
        None => bail!("the guest stopped before its tests ended"),
    }
}
