//! What a node's objects say of its fitness for p4k.

use k8s_openapi::api::core::v1::{Node, NodeSystemInfo, Pod};
use kube::ResourceExt;
use p4k_crds::NodeReport;
use p4k_node_agent::doctor::{Finding, Level};
use p4k_service::support;

/// Each platform of the chart, and a label that its nodes have.
const PLATFORM_LABELS: [(&str, &str); 6] = [
    ("openshift", "node.openshift.io/os_id"),
    ("microk8s", "microk8s.io/cluster"),
    ("gke", "cloud.google.com/gke-nodepool"),
    ("eks", "eks.amazonaws.com/nodegroup"),
    ("eks", "eks.amazonaws.com/compute-type"),
    ("aks", "kubernetes.azure.com/cluster"),
];

/// What p4k's installation has on one node.
pub struct Agent<'a> {
    pub pod: Option<&'a Pod>,
    pub report: Option<&'a NodeReport>,
}

/// `agent` is absent if p4k is not installed.
pub fn check(node: &Node, agent: Option<Agent>) -> Vec<Finding> {
    let NodeSystemInfo { kernel_version, architecture, container_runtime_version, .. } = system(node);
    let boot_id = p4k_service::boot_id(node);
    let is_current = |report: &&NodeReport| report.boot_id.is_empty() || report.boot_id == boot_id;
    let report = agent.as_ref().and_then(|agent| agent.report).filter(is_current);

    // As the operator decides it.
    let unsupported = report.map_or_else(|| support::obstacle(node), |report| report.unsupported.clone());
    if let Some(why) = unsupported {
        return vec![
            Level::Note.of("node", format!("pipelines leave it out, so its pods are not covered: {why}")),
        ];
    }

    let summary = format!("Linux {kernel_version} on {architecture}, with {container_runtime_version}");
    let mut findings = vec![match architecture.as_str() {
        "amd64" | "arm64" => Level::Ok.of("node", summary),
        _ => Level::Lacks.of("node", format!("{summary}; p4k's images are for amd64 and arm64")),
    }];
    if !is_ready(node) {
        findings.push(Level::Note.of("node", "it is not ready, so pipelines do not wait for it"));
    }

    if let Some(agent) = agent {
        findings.push(check_agent(agent.pod, report));
        findings.extend(report.map(check_plugin));
    }
    findings
}

fn check_agent(pod: Option<&Pod>, report: Option<&NodeReport>) -> Finding {
    let Some(pod) = pod else {
        return Level::Lacks.of("agent", "it has no pod here; describe daemonset/p4k-agent");
    };

    let mut containers = pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
    match report {
        _ if !containers.any(|container| container.ready) => {
            let cause = why_waiting(pod).unwrap_or("see its log".into());
            Level::Lacks.of("agent", format!("the pod {} is not ready: {cause}", pod.name_any()))
        }
        Some(report) => Level::Ok.of("agent", format!("version {} is ready", report.agent_version)),
        None => Level::Lacks.of("agent", "it has not reported since the node booted"),
    }
}

fn check_plugin(report: &NodeReport) -> Finding {
    match &report.plugin_problem {
        Some(problem) => Level::Lacks.of("plugin", problem),
        None if report.holds_new_pods => Level::Ok.of("plugin", "new pods wait for their pipelines"),
        None => Level::Note.of("plugin", "it is not in use, so a pod's first packets pass unseen"),
    }
}

/// Why the first of a pod's containers that waits does so.
pub fn why_waiting(pod: &Pod) -> Option<String> {
    let status = pod.status.as_ref()?;
    let mut containers = status.init_container_statuses.iter().chain(&status.container_statuses).flatten();
    let waiting = containers.find_map(|container| container.state.as_ref()?.waiting.as_ref())?;

    Some(Vec::from_iter(waiting.reason.iter().chain(&waiting.message).cloned()).join(": "))
}

/// Whether a pod of the agent's image could start there. A node that still lacks a pod network can run it.
pub fn can_run_pods(node: &Node) -> bool {
    let is_unreachable = ready_condition(node).is_none_or(|status| status == "Unknown");
    let obstacle = support::obstacle(node);

    !is_unreachable && (obstacle.is_none() || obstacle == support::too_old(&system(node).kernel_version))
}

/// The chart's `platform` that the node seems to belong to.
pub fn platform(node: &Node, server_version: &str) -> Option<&'static str> {
    let provider = node.spec.as_ref().and_then(|spec| spec.provider_id.as_deref()).unwrap_or_default();
    let by_name = [
        ("k3s", server_version.contains("+k3s")),
        ("rke2", server_version.contains("+rke2")),
        ("eks", server_version.contains("-eks-")),
        ("talos", system(node).os_image.starts_with("Talos")),
        ("kind", provider.starts_with("kind://")),
    ];
    let by_label = PLATFORM_LABELS.map(|(platform, label)| (platform, node.labels().contains_key(label)));

    by_name.into_iter().chain(by_label).find_map(|(platform, is_it)| is_it.then_some(platform))
}

fn system(node: &Node) -> NodeSystemInfo {
    node.status.as_ref().and_then(|status| status.node_info.clone()).unwrap_or_default()
}

fn is_ready(node: &Node) -> bool {
    ready_condition(node) == Some("True")
}

fn ready_condition(node: &Node) -> Option<&str> {
    let mut conditions = node.status.iter().flat_map(|status| status.conditions.iter().flatten());

    conditions.find(|condition| condition.type_ == "Ready").map(|condition| condition.status.as_str())
}
