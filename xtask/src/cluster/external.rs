//! `--kubeconfig`: the same commands on a cluster that the user runs.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use super::chart;
use super::options::Options;
use super::workdir::{OwnedWorkdir, Workdir};
use crate::cargo::{self, Profile};
use crate::process::{exit_code_unless_interrupted, run_visibly};
use crate::project::say;
use crate::{image, interrupt, tools};

pub fn run(options: &Options, kubeconfig: &Path, command: &[OsString]) -> Result<u8> {
    let kubeconfig =
        fs::canonicalize(kubeconfig).with_context(|| format!("cannot open {}", kubeconfig.display()))?;
    let folders = tools::for_any_cluster()?;
    let built = cargo::build_product(Profile::new(options.release), &[])?;

    interrupt::defer()?;
    let workdir = OwnedWorkdir::create(options, folders)?;
    workdir.install_build(Some(&built))?;

    let sh = Shell::new()?;
    for (name, value) in workdir.environment() {
        sh.set_var(name, value);
    }
    // The file is used where it is, not copied, since the paths in a kubeconfig are relative to it.
    sh.set_var("KUBECONFIG", &kubeconfig);

    let run_command = || {
        let (program, arguments) = command.split_first().context("no command")?;
        exit_code_unless_interrupted(&mut Command::from(cmd!(sh, "{program} {arguments...}")))
    };

    if let Some(loader) = &options.load_image {
        load_images(&sh, &workdir, loader)?;
    }
    if chart::is_installed(&sh)? {
        say("Using the p4k that the cluster has already");
        return run_command();
    }

    ensure!(
        options.load_image.is_some() || options.set.iter().any(|value| value.starts_with("image.")),
        "the cluster needs p4k's images: pass --load-image COMMAND, or --set image.registry=REGISTRY"
    );
    let tag = options.load_image.as_ref().and_then(|_| workdir.image_tag());
    let outcome = chart::install(&sh, &workdir, tag.as_deref()).and_then(|()| run_command());
    let uninstalled = chart::uninstall(&sh);
    outcome.and_then(|code| uninstalled.map(|()| code))
}

fn load_images(sh: &Shell, workdir: &Workdir, loader: &str) -> Result<()> {
    let archive = workdir.root.join("image.tar");
    let script = format!("{loader} \"$1\"");

    for folder in sh.read_dir(workdir.images())? {
        let status = image::archive(&folder).stdout(File::create(&archive)?).status()?;
        ensure!(status.success(), "tar failed");
        run_visibly(cmd!(sh, "sh -c {script} sh {archive}"))?;
    }
    Ok(())
}
