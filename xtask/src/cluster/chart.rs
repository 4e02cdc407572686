//! Installs p4k with Helm.

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::workdir::Workdir;
use crate::process::{run_quietly, run_visibly};
use crate::project::{self, say};

const RELEASE: [&str; 2] = ["p4k", "--namespace=p4k-system"];

/// Installs or upgrades the chart, and waits for its pods.
pub fn install(sh: &Shell, workdir: &Workdir, image_tag: Option<&str>) -> Result<()> {
    let values = image_tag.map(|tag| format!("image.tag={tag}")).into_iter();
    let values: Vec<_> =
        values.chain(workdir.settings.chart_values.clone()).map(|it| format!("--set={it}")).collect();

    let _in_project = sh.push_dir(project::root());
    let helm = cmd!(sh, "helm upgrade --install {RELEASE...} ./charts/p4k --create-namespace {values...}");
    say(format_args!("Installing the chart: {helm}"));
    run_quietly(helm)?;

    for workload in ["deployment/p4k-operator", "daemonset/p4k-agent"] {
        let rollout =
            run_quietly(cmd!(sh, "kubectl --namespace=p4k-system rollout status {workload} --timeout=5m"));
        if rollout.is_err() {
            run_visibly(cmd!(sh, "kubectl --namespace=p4k-system get pods --output=wide"))?;
            run_visibly(cmd!(sh, "kubectl --namespace=p4k-system logs {workload} --tail=20"))?;
        }
        rollout.with_context(|| format!("{workload} did not become ready"))?;
    }
    Ok(())
}

pub fn is_installed(sh: &Shell) -> Result<bool> {
    let selector = "--selector=app.kubernetes.io/name=p4k";
    Ok(!run_quietly(cmd!(sh, "kubectl get daemonsets --all-namespaces {selector} --output=name"))?.is_empty())
}

pub fn uninstall(sh: &Shell) -> Result<()> {
    say("Uninstalling the chart");
    run_quietly(cmd!(sh, "helm uninstall {RELEASE...}")).map(drop)
}
