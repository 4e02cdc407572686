//! Boots one of Debian's kernels from an initramfs, and reads the outcome of its tests from the console.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use tempfile::TempDir;
use xshell::{Shell, cmd};

use crate::image::{self, Files};
use crate::process::run_quietly;
use crate::project::say;
use crate::{interrupt, tools};

/// The guest's last line starts with this, followed by a count.
pub const RESULT_PREFIX: &str = "test binaries that failed in the guest: ";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    V6_1,
    #[value(name = "6.12")]
    V6_12,
}

impl Kernel {
    /// The folder that Debian's package is unpacked in.
    pub fn unpack(self) -> Result<PathBuf> {
        match self {
            Self::V6_1 => tools::kernel("debian-kernel", "linux-image-cloud-amd64"),
            Self::V6_12 => tools::kernel("debian-kernel-6.12", "linux-image-6.12-cloud-amd64"),
        }
    }
}

/// A kernel and an initramfs that are ready to boot.
pub struct Guest {
    image: PathBuf,
    work: TempDir,
}

impl Guest {
    /// The initramfs has `files`, busybox, and the modules whose paths match one of the `modules` patterns.
    pub fn new(
        kernel: Kernel,
        init: &str,
        mut files: Files,
        modules: &[&str],
        search_path: &OsString,
    ) -> Result<Self> {
        ensure!(cfg!(target_arch = "x86_64"), "the guest is x86-64, and runs this machine's programs");

        let sh = Shell::new()?;
        let work = tempfile::tempdir()?;
        let kernel = kernel.unpack()?;

        let script = work.path().join("init");
        fs::write(&script, init)?;
        fs::set_permissions(&script, Permissions::from_mode(0o755))?;
        files.insert("init".into(), script);

        let busybox = tools::locate("busybox", search_path)?;
        files.extend(image::libraries(&busybox)?);
        files.insert("bin/busybox".into(), busybox);

        let line = "%P\n";
        for pattern in modules {
            let found = run_quietly(cmd!(sh, "find {kernel} -name '*.ko' -path {pattern} -printf {line}"))?;
            files.extend(found.lines().map(|module| (PathBuf::from(module), kernel.join(module))));
        }
        pack(&sh, &files, &work.path().join("tree"), &work.path().join("initramfs"))?;

        let boot = sh.read_dir(kernel.join("boot"))?;
        let image = boot.into_iter().find(|file| file.to_string_lossy().contains("vmlinuz"));
        Ok(Self { image: image.context("no kernel image")?, work })
    }

    /// Shows the guest's console, and returns the exit code that its last line stands for.
    ///
    /// `wrapper` gets QEMU's command line as its last arguments, and adds the guest's devices to it.
    pub fn run(&self, mut wrapper: Command, gibibytes: u32) -> Result<u8> {
        let cpus = std::thread::available_parallelism()?.get().clamp(2, 8);
        wrapper.args(["qemu-system-x86_64", "-accel", "tcg", "-cpu", "max", "-nic", "none", "-nodefaults"]);
        wrapper.args(["-smp", &cpus.to_string(), "-m", &format!("{gibibytes}G")]);
        wrapper.args(["-display", "none", "-serial", "stdio", "-no-reboot"]);
        wrapper.arg("-kernel").arg(&self.image).arg("-initrd").arg(self.work.path().join("initramfs"));
        wrapper.args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off"]);
        wrapper.env("PATH", tools::search_path(Vec::new())?).stdin(Stdio::null()).stdout(Stdio::piped());

        say(format_args!("Booting {}", self.image.file_name().unwrap_or_default().display()));
        let mut qemu = wrapper.spawn().context("cannot run QEMU")?;
        let mut failures = None;
        for line in BufReader::new(qemu.stdout.take().context("QEMU has no output")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
            println!("{line}");
            if interrupt::happened() {
                qemu.kill()?;
            }
            failures = failures.or(line.strip_prefix(RESULT_PREFIX).map(String::from));
        }

        qemu.wait()?;
        match failures {
            Some(failures) => Ok(u8::from(failures != "0")),
            None => bail!("the guest stopped before its tests ended"),
        }
    }
}

/// As one word of a shell script.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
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
