//! Helm's pre-delete hook: stops p4k, and runs `p4k-agent uninstall` once on each node that had an agent.
//!
//! Each step can be repeated, so a failed `helm uninstall` can be run again.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use k8s_openapi::api::apps::v1::{DaemonSet, Deployment};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, Node, Pod, PodTemplateSpec};
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, PostParams};
use kube::core::ObjectMeta;
use kube::{Api, Client, ResourceExt};
use p4k_crds::P4NodeState;
use serde_json::json;

use crate::index::NodeFacts;

const AGENT: &str = "p4k-agent";
const OPERATOR: &str = "p4k-operator";
const NAME_LABEL: &str = "app.kubernetes.io/name";
const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
const CLEANER: &str = "cleanup";
const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Options {
    /// How long to wait for the nodes.
    #[arg(long, default_value_t = 120)]
    timeout_seconds: u64,
}

#[derive(Debug, PartialEq)]
enum Progress {
    Stopping,
    NeedsCleaner,
    Cleaning,
    Clean,
}

pub async fn run(namespace: &str, options: Options) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot configure the Kubernetes client")?;
    let pods = Api::<Pod>::namespaced(client.clone(), namespace);
    let states = Api::<P4NodeState>::all(client.clone());
    let (at_once, everything) = (DeleteParams::default().grace_period(0), ListParams::default());

    // An agent that never reported has only a pod, and after a first attempt the others have only a report.
    let agents = pods.list(&component("agent")).await?;
    let mut nodes: BTreeSet<_> = agents.iter().filter_map(node_of).map(String::from).collect();
    nodes.extend(states.list_metadata(&everything).await?.iter().map(ResourceExt::name_any));

    pods.delete_collection(&at_once, &component(CLEANER)).await?;
    let template = stop_workloads(&client, namespace).await?;
    let limit = Duration::from_secs(options.timeout_seconds);
    clean_nodes(&pods, &template, ready_among(&client, nodes).await?, limit).await?;

    pods.delete_collection(&at_once, &component(CLEANER)).await?;
    states.delete_collection(&at_once, &everything).await?;
    let published = ListParams::default().labels("app.kubernetes.io/managed-by=p4k-operator");
    Api::<ConfigMap>::namespaced(client.clone(), namespace).delete_collection(&at_once, &published).await?;
    match Api::<Lease>::namespaced(client, namespace).delete(OPERATOR, &at_once).await {
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
        deleted => Ok(deleted.map(drop)?),
    }
}

/// Leaves the objects for Helm to delete. Returns the template of the agents' pods.
async fn stop_workloads(client: &Client, namespace: &str) -> anyhow::Result<PodTemplateSpec> {
    let no_replicas = Patch::Merge(json!({"spec": {"replicas": 0}}));
    let deployments = Api::<Deployment>::namespaced(client.clone(), namespace);
    deployments.patch(OPERATOR, &PatchParams::default(), &no_replicas).await?;

    let selector = json!({"nodeSelector": {"p4k.dev/uninstalling": "true"}});
    let no_nodes = Patch::Merge(json!({"spec": {"template": {"spec": selector}}}));
    let daemon_sets = Api::<DaemonSet>::namespaced(client.clone(), namespace);
    let agents = daemon_sets.patch(AGENT, &PatchParams::default(), &no_nodes).await?;
    Ok(agents.spec.context("the DaemonSet has no spec")?.template)
}

/// A dead node must not block the uninstall.
async fn ready_among(client: &Client, names: BTreeSet<String>) -> anyhow::Result<BTreeSet<String>> {
    let mut ready = BTreeSet::new();
    let nodes = Api::<Node>::all(client.clone()).list(&ListParams::default()).await?;
    for node in nodes.iter().filter(|node| names.contains(&node.name_any())) {
        if NodeFacts::from_api(node).ready {
            ready.insert(node.name_any());
        } else {
            tracing::warn!(
                node = node.name_any(),
                "not ready, so not cleaned; see docs/guides/troubleshooting.md"
            );
        }
    }
    Ok(ready)
}

async fn clean_nodes(
    api: &Api<Pod>,
    template: &PodTemplateSpec,
    mut nodes: BTreeSet<String>,
    limit: Duration,
) -> anyhow::Result<()> {
    let start = Instant::now();
    while !nodes.is_empty() {
        ensure!(start.elapsed() < limit, "these nodes are not clean; see their p4k-cleanup pods: {nodes:?}");
        tokio::time::sleep(POLL_INTERVAL).await;
        let pods = api.list(&ListParams::default().labels(&format!("{NAME_LABEL}=p4k"))).await?.items;
        for node in nodes.clone() {
            match progress(&pods, &node) {
                Progress::Stopping | Progress::Cleaning => {}
                Progress::NeedsCleaner => {
                    api.create(&PostParams::default(), &cleaner(template, &node)).await?;
                }
                Progress::Clean => {
                    tracing::info!(node, "clean");
                    nodes.remove(&node);
                }
            }
        }
    }
    Ok(())
}

fn progress(pods: &[Pod], node: &str) -> Progress {
    let here = |component: &'static str| {
        let here = pods.iter().filter(|pod| node_of(pod) == Some(node));
        here.filter(move |pod| pod.labels().get(COMPONENT_LABEL).is_some_and(|label| label == component))
    };
    // A running agent would put back what the cleaner removes, and a running operator what we delete after.
    // An evicted one has ended, and nothing deletes it.
    if here("agent").chain(here("operator")).any(|pod| !matches!(phase(pod), Some("Succeeded" | "Failed"))) {
        return Progress::Stopping;
    }
    match here(CLEANER).next().map(phase) {
        None => Progress::NeedsCleaner,
        Some(Some("Succeeded")) => Progress::Clean,
        Some(_) => Progress::Cleaning,
    }
}

/// The agent's pod, with its mounts and rights, changed to clean one node and end.
fn cleaner(template: &PodTemplateSpec, node: &str) -> Pod {
    let mut spec = template.spec.clone().unwrap_or_default();
    spec.node_name = Some(node.into());
    spec.restart_policy = Some("OnFailure".into());
    (spec.node_selector, spec.affinity) = (None, None);
    for container in spec.containers.iter_mut().filter(|container| container.name == "agent") {
        container.args = Some(vec!["uninstall".into()]);
        (container.ports, container.liveness_probe, container.readiness_probe) = (None, None, None);
    }
    let labels = [(NAME_LABEL, "p4k"), (COMPONENT_LABEL, CLEANER)];
    let metadata = ObjectMeta {
        generate_name: Some(format!("p4k-{CLEANER}-")),
        labels: Some(labels.map(|(key, value)| (key.into(), value.into())).into()),
        annotations: template.metadata.as_ref().and_then(|metadata| metadata.annotations.clone()),
        ..ObjectMeta::default()
    };
    Pod { metadata, spec: Some(spec), status: None }
}

fn component(name: &str) -> ListParams {
    ListParams::default().labels(&format!("{NAME_LABEL}=p4k,{COMPONENT_LABEL}={name}"))
}

fn node_of(pod: &Pod) -> Option<&str> {
    pod.spec.as_ref()?.node_name.as_deref()
}

fn phase(pod: &Pod) -> Option<&str> {
    pod.status.as_ref()?.phase.as_deref()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_pod_that_has_not_ended_holds_the_cleaner_back() {
        let progress_beside = |phase| {
            let pod = json!({
                "metadata": {"labels": {COMPONENT_LABEL: "operator"}},
                "spec": {"nodeName": "a", "containers": []},
                "status": {"phase": phase},
            });
            progress(&[serde_json::from_value(pod).unwrap()], "a")
        };
        assert_eq!(["Running", "Failed"].map(progress_beside), [Progress::Stopping, Progress::NeedsCleaner]);
    }
}
