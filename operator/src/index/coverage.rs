//! Sums up the nodes' reports of the pods that a pipeline covers.

use p4k_crds::{Coverage, UncoveredPod};

use super::nodes::NodeView;
use super::readiness::Readiness;

const REASON: &str = "PodsUncovered";
const MAX_NAMED_PODS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PodCounts {
    pub selected: i64,
    pub covered: i64,
}

/// Returns `None` if no node reports any counts: no port selects pods, or the agents are too old to count them.
pub fn count(nodes: &[&NodeView]) -> Option<PodCounts> {
    coverages(nodes)
        .map(|(_, coverage)| PodCounts { selected: coverage.selected, covered: coverage.covered })
        .reduce(|sum, node| PodCounts {
            selected: sum.selected.saturating_add(node.selected),
            covered: sum.covered.saturating_add(node.covered),
        })
}

/// Names the first few uncovered pods. Returns `None` if `nodes` cover every pod that they select.
pub fn uncovered(nodes: &[&NodeView]) -> Option<Readiness> {
    let PodCounts { selected, covered } = count(nodes).filter(|pods| pods.covered < pods.selected)?;
    let missing = selected.saturating_sub(covered);

    let mut pods: Vec<(&String, &UncoveredPod)> = Vec::new();
    for (node, coverage) in coverages(nodes) {
        pods.extend(coverage.uncovered.iter().map(|pod| (node, pod)));
    }
    pods.sort_by_key(|(_, pod)| !pod.is_lasting());
    pods.truncate(MAX_NAMED_PODS);

    let mut parts = vec![format!("{missing} of {selected} selected pods are not covered")];
    parts.extend(pods.iter().map(|(node, pod)| format!("on node {node}, {}", pod.message)));
    if missing > pods.len() as i64 {
        parts.push("`p4k status` lists them all".into());
    }

    let message = parts.join("; ");
    if pods.iter().any(|(_, pod)| pod.is_lasting()) {
        Some(Readiness::stalled(REASON, message))
    } else {
        Some(Readiness::reconciling(REASON, message))
    }
}

fn coverages<'a>(nodes: &[&NodeView<'a>]) -> impl Iterator<Item = (&'a String, &'a Coverage)> {
    nodes.iter().filter_map(|node| Some((node.name(), node.report?.coverage.as_ref()?)))
}
