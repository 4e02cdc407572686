//! Works out whether a pipeline is `Ready`, from the operator's own checks and the nodes' reports.

use std::collections::BTreeMap;

use p4k_crds::Enforcement;
use p4k_crds::release::{Release, Revision};
use p4k_plan::{PipelineName, Problem};

use super::coverage;
use super::nodes::{NodeView, required};
use super::pipeline::{Decision, Pipeline};
use super::readiness::Readiness;
use super::status::Progress;

/// The first thing that is wrong wins: the spec or its build, then a link, then the nodes.
pub fn evaluate(
    pipeline: &Pipeline,
    decision: &Decision,
    nodes: &[NodeView],
    others: &BTreeMap<PipelineName, Pipeline>,
) -> Option<Readiness> {
    if let Some(blocker) = &decision.blocker {
        return Some(blocker.clone());
    }
    if let Some(problem) = broken_link(pipeline, others) {
        return Some(Readiness::from(&problem));
    }

    Some(on_nodes(pipeline.release.as_ref()?, nodes))
}

pub fn progress(release: &Release, nodes: &[NodeView]) -> Progress {
    let required: Vec<&NodeView> = required(&release.target, nodes).collect();
    let reached = required.iter().filter(|node| node.has_reached(&release.target)).count();

    Progress {
        nodes: Some(format!("{reached}/{}", required.len())),
        revision: Some(release.target.id.clone()),
        pods: coverage::count(&required),
    }
}

fn broken_link(pipeline: &Pipeline, others: &BTreeMap<PipelineName, Pipeline>) -> Option<Problem> {
    let spec = pipeline.spec.as_ref().ok()?;
    let spec_of = |peer: &PipelineName| {
        let peer = if *peer == pipeline.name { pipeline } else { others.get(peer)? };
        peer.last_valid_spec()
    };

    p4k_plan::check_links(&pipeline.name, spec, spec_of).err()
}

/// The readiness of a pipeline whose spec is the target of `release`.
fn on_nodes(release: &Release, nodes: &[NodeView]) -> Readiness {
    let target = &release.target;
    let behind: Vec<&NodeView> =
        nodes.iter().filter(|node| node.is_ready() && !node.has_reached(target)).collect();

    let mut failures = behind.iter().filter_map(|node| Some((node.name(), node.failure(target)?)));
    if let Some((node, failure)) = failures.next() {
        let halted = if release.previous.is_some() { "the rollout is halted; " } else { "" };
        let failed = describe_nodes(node, failures.count());
        return Readiness::stalled(&failure.reason, format!("{halted}on {failed}: {}", failure.message));
    }

    // Nodes on an earlier revision are left out, since the target may be the fix for their uncovered pods.
    let on_target: Vec<&NodeView> = required(target, nodes).filter(|node| node.runs(target)).collect();
    if let Some(uncovered) = coverage::uncovered(&on_target) {
        return uncovered;
    }

    match awaited_node(release, nodes, &behind) {
        Some(node) => rolling_out(target, node, behind.len() - 1),
        None => rolled_out(target, nodes),
    }
}

/// The node that best explains the wait. Returns `None` if no ready node is behind.
fn awaited_node<'a>(
    release: &Release,
    nodes: &'a [NodeView<'a>],
    behind: &[&'a NodeView<'a>],
) -> Option<&'a NodeView<'a>> {
    let first = *behind.first()?;
    let is_admitted = |node: &NodeView| release.admitted.contains(node.name());

    let updating = behind.iter().copied().find(|node| release.previous.is_none() || is_admitted(node));
    // If no ready node is updating, an admitted node that has gone down is holding the others up.
    let down = || nodes.iter().find(|node| is_admitted(node) && !node.has_reached(&release.target));

    Some(updating.or_else(down).unwrap_or(first))
}

fn rolling_out(target: &Revision, node: &NodeView, others: usize) -> Readiness {
    let cause = match node.report {
        _ if !node.is_ready() => Some("it has not been ready since the rollout reached it"),
        Some(report) => report.waiting.as_deref(),
        None if target.spec.selects_pods() => {
            Some("its agent has not reported this pipeline, so pods there may be uncovered")
        }
        None => Some("its agent has not reported this pipeline"),
    };

    let awaited = describe_nodes(node.name(), others);
    let cause = cause.map(|cause| format!(": {cause}")).unwrap_or_default();
    Readiness::reconciling("RollingOut", format!("waiting for {awaited}{cause}"))
}

fn rolled_out(target: &Revision, nodes: &[NodeView]) -> Readiness {
    if required(target, nodes).next().is_none() {
        return Readiness::ready("no ready node is selected");
    }

    match target.spec.enforcement {
        Enforcement::Enforce => Readiness::ready("running on every selected, ready node"),
        Enforcement::Audit => audit_only(),
    }
}

/// Auditing has a reason of its own, since `kubectl get` shows no message.
fn audit_only() -> Readiness {
    let message = "not enforcing: it runs on every selected, ready node, but passes each frame on as it came; \
                   `p4k status` counts what it would have dropped, changed or sent";

    Readiness { reason: "AuditOnly".into(), ..Readiness::ready(message) }
}

fn describe_nodes(first: &str, others: usize) -> String {
    if others == 0 { format!("node {first}") } else { format!("node {first} (and {others} more)") }
}
