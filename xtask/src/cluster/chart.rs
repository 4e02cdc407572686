//! Installs p4k with Helm.

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::network::Family;
use super::options::PodNetwork;
use super::workdir::{Settings, Workdir};
use crate::process::{run_quietly, run_visibly};
use crate::project::{self, say};

const RELEASE: [&str; 2] = ["p4k", "--namespace=p4k-system"];

/// Installs or upgrades the chart, and waits for its pods.
pub fn install(sh: &Shell, workdir: &Workdir, image_tag: Option<&str>) -> Result<()> {
    let values = image_tag.map(|tag| format!("image.tag={tag}")).into_iter();
    let values = values.chain(network_values(&workdir.settings));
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

fn network_values(settings: &Settings) -> Vec<String> {
    if settings.network == PodNetwork::Bridge {
        return Vec::new();
    }

    let mut values = vec![
        "podNetwork.enabled=true".into(),
        format!("podNetwork.apiServer={}", Family::primary(settings).api_server()),
    ];
    // The operator is on the host's network then, where two replicas would want the same port.
    values.extend((settings.nodes == 1).then(|| "operator.replicas=1".into()));
    values
}

/// Waits until the pod network's pipeline is ready, along with the tunnel's if there is one.
pub fn await_pod_network(sh: &Shell) -> Result<()> {
    say("Waiting for the pod network");
    let wait = ["--namespace=p4k-system", "wait", "--timeout=5m"];
    let ready = run_quietly(cmd!(sh, "kubectl {wait...} --for=create p4pipeline/p4k-network"))
        .and_then(|_| run_quietly(cmd!(sh, "kubectl {wait...} --for=condition=Ready p4pipelines --all")));

    if ready.is_err() {
        let statuses = r#"--output=jsonpath={range .items[*]}{.metadata.name}: {.status}{"\n"}{end}"#;
        run_visibly(cmd!(sh, "kubectl --namespace=p4k-system get p4pipelines {statuses}"))?;
    }
    ready.map(drop).context("the pod network did not become ready")
}

pub fn is_installed(sh: &Shell) -> Result<bool> {
    let selector = "--selector=app.kubernetes.io/name=p4k";
    Ok(!run_quietly(cmd!(sh, "kubectl get daemonsets --all-namespaces {selector} --output=name"))?.is_empty())
}

pub fn uninstall(sh: &Shell) -> Result<()> {
    say("Uninstalling the chart");
    run_quietly(cmd!(sh, "helm uninstall {RELEASE...}")).map(drop)
}
