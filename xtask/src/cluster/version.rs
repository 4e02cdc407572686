//! The flags that differ between versions of Kubernetes.

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::workdir::Workdir;
use crate::process::run_quietly;

pub fn kubelet_flag(sh: &Shell) -> Result<Option<&'static str>> {
    Ok(match minor(sh)? {
        ..24 => Some("--container-runtime=remote"),
        24..31 => None,
        31.. => Some("--fail-cgroupv1=false"),
    })
}

/// Dual stack is on by default from 1.21, and later versions refuse its gate.
pub fn feature_gates(sh: &Shell, workdir: &Workdir) -> Result<Option<&'static str>> {
    let needs_gate = workdir.settings.dual_stack && minor(sh)? < 21;
    Ok(needs_gate.then_some("--feature-gates=IPv6DualStack=true"))
}

fn minor(sh: &Shell) -> Result<u32> {
    let version = run_quietly(cmd!(sh, "kubelet --version"))?;
    let minor = version.split('.').nth(1).and_then(|minor| minor.parse().ok());
    minor.with_context(|| format!("cannot read the version in {version:?}"))
}
