//! Tools that come from PyPI, each set in a virtual environment of its own.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::debian;
use crate::process::run_quietly;
use crate::project::{self, say};

/// Installs `xtask/python/NAME.txt`, and returns a folder of its programs. The folder has no `python` or `pip`,
/// which would shadow the user's.
///
/// The folder also has `python-NAME`, the interpreter that can import the packages.
pub fn environment(name: &str) -> Result<PathBuf> {
    let list = project::root().join(format!("xtask/python/{name}.txt"));
    let wanted = fs::read_to_string(&list)?;
    let root = project::cache()?.join(format!("python-{name}"));
    let programs = root.join("programs");
    let installed = root.join("installed.txt");

    let lock = File::create(project::cache()?.join(".python.lock"))?;
    lock.lock()?;
    if fs::read_to_string(&installed).is_ok_and(|installed| installed == wanted) {
        return Ok(programs);
    }

    let sh = Shell::new()?;
    if run_quietly(cmd!(sh, "python3 -c 'import ensurepip, venv'")).is_err() {
        debian::install_packages(&["python3-venv"])?;
    }

    let packages = wanted.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join(" ");
    say(format_args!("Installing with pip, into the cache: {packages}"));
    run_quietly(cmd!(sh, "python3 -m venv --clear {root}"))?;
    run_quietly(cmd!(sh, "{root}/bin/pip install --quiet --no-compile --requirement {list}"))
        .with_context(|| format!("cannot install {packages}"))?;

    link_programs(&root, name, &programs)?;
    fs::write(installed, wanted)?;
    Ok(programs)
}

fn link_programs(root: &Path, name: &str, programs: &Path) -> Result<()> {
    fs::create_dir(programs)?;
    for entry in fs::read_dir(root.join("bin"))? {
        let entry = entry?;
        let program = entry.file_name().to_string_lossy().to_lowercase();
        if !["python", "pip", "activate"].iter().any(|own| program.starts_with(own)) {
            symlink(entry.path(), programs.join(entry.file_name()))?;
        }
    }

    // Through a symbolic link, the interpreter would not find its environment.
    let interpreter = programs.join(format!("python-{name}"));
    fs::write(&interpreter, "#!/bin/sh\nexec \"${0%/*}/../bin/python\" \"$@\"\n")?;
    Ok(fs::set_permissions(interpreter, Permissions::from_mode(0o755))?)
}
