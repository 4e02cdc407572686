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
enum CleanupStage {
    Stopping,
    NeedsCleaner,
    Cleaning,
    Clean,
}

pub async fn run(namespace: &str, options: Options) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot configure the Kubernetes client")?;
    let pods = Api::<Pod>::namespaced(client.clone(), namespace);
    let states = Api::<P4NodeState>::all(client.clone());
    let at_once = DeleteParams::default().grace_period(0);
    let everything = ListParams::default();

    // An agent that never reported has only a pod. After a failed uninstall, the others have only a P4NodeState.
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

/// Scales the operator and the agents down to no pods, and leaves their objects for Helm to delete.
/// Returns the template of the agents' pods.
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

/// Leaves out the nodes that are down, so that they do not block the uninstall.
async fn ready_among(client: &Client, names: BTreeSet<String>) -> anyhow::Result<BTreeSet<String>> {
    let nodes = Api::<Node>::all(client.clone()).list(&ListParams::default()).await?;

    let mut ready = BTreeSet::new();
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
            match cleanup_stage(&pods, &node) {
                CleanupStage::Stopping | CleanupStage::Cleaning => {}
                CleanupStage::NeedsCleaner => {
                    api.create(&PostParams::default(), &cleaner_pod(template, &node)).await?;
                }
                CleanupStage::Clean => {
                    tracing::info!(node, "clean");
                    nodes.remove(&node);
                }
            }
        }
    }
    Ok(())
}

fn cleanup_stage(pods: &[Pod], node: &str) -> CleanupStage {
    let here = |component: &'static str| {
        let here = pods.iter().filter(|pod| node_of(pod) == Some(node));
        here.filter(move |pod| pod.labels().get(COMPONENT_LABEL).is_some_and(|label| label == component))
    };

    // A running agent or operator would put back what is removed. An evicted pod is never deleted, so it is
    // enough that each has ended.
    let has_ended = |pod: &Pod| matches!(phase(pod), Some("Succeeded" | "Failed"));
    if !here("agent").chain(here("operator")).all(has_ended) {
        return CleanupStage::Stopping;
    }

    match here(CLEANER).next().map(phase) {
        None => CleanupStage::NeedsCleaner,
        Some(Some("Succeeded")) => CleanupStage::Clean,
        Some(_) => CleanupStage::Cleaning,
    }
}

/// The agent's pod, with its mounts and rights, changed to clean one node and end.
fn cleaner_pod(template: &PodTemplateSpec, node: &str) -> Pod {
    let mut spec = template.spec.clone().unwrap_or_default();
    spec.node_name = Some(node.into());
    spec.restart_policy = Some("OnFailure".into());
    spec.node_selector = None;
    spec.affinity = None;

    for container in spec.containers.iter_mut().filter(|container| container.name == "agent") {
        container.args = Some(vec!["uninstall".into()]);
        container.ports = None;
        container.liveness_probe = None;
        container.readiness_probe = None;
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
        let stage_beside = |phase| {
            let pod = json!({
                "metadata": {"labels": {COMPONENT_LABEL: "operator"}},
                "spec": {"nodeName": "a", "containers": []},
                "status": {"phase": phase},
            });
            cleanup_stage(&[serde_json::from_value(pod).unwrap()], "a")
        };

        assert_eq!(
            ["Running", "Failed"].map(stage_beside),
            [CleanupStage::Stopping, CleanupStage::NeedsCleaner]
        );
    }
}
