//! Sums up the nodes' reports of the pods that a pipeline covers.

use p4k_crds::{Coverage, UncoveredPod};

use super::Verdict;
use super::fleet::Member;

const REASON: &str = "PodsUncovered";
const MAX_NAMED_PODS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PodCounts {
    pub selected: i64,
    pub covered: i64,
}

/// Absent if no node reports any: no port selects pods, or the agents are of a version that does not count them.
pub fn count(members: &[&Member]) -> Option<PodCounts> {
    let counts = coverages(members).map(|(_, it)| PodCounts { selected: it.selected, covered: it.covered });

    counts.reduce(|sum, node| PodCounts {
        selected: sum.selected.saturating_add(node.selected),
        covered: sum.covered.saturating_add(node.covered),
    })
}

/// Absent if `members` cover every pod that they select.
pub fn verdict(members: &[&Member]) -> Option<Verdict> {
    let PodCounts { selected, covered } = count(members).filter(|pods| pods.covered < pods.selected)?;
    let missing = selected.saturating_sub(covered);

    let mut pods: Vec<(&String, &UncoveredPod)> =
        coverages(members).flat_map(|(node, it)| it.uncovered.iter().map(move |pod| (node, pod))).collect();
    pods.sort_by_key(|(_, pod)| !pod.is_lasting());
    pods.truncate(MAX_NAMED_PODS);

    let mut parts = vec![format!("{missing} of {selected} selected pods are not covered")];
    parts.extend(pods.iter().map(|(node, pod)| format!("on node {node}, {}", pod.message)));
    if missing > pods.len() as i64 {
        parts.push("`p4k status` lists them all".into());
    }

    let message = parts.join("; ");
    Some(match pods.iter().any(|(_, pod)| pod.is_lasting()) {
        true => Verdict::stalled(REASON, message),
        false => Verdict::reconciling(REASON, message),
    })
}

fn coverages<'a>(members: &[&Member<'a>]) -> impl Iterator<Item = (&'a String, &'a Coverage)> {
    members.iter().filter_map(|member| Some((member.name(), member.report?.coverage.as_ref()?)))
}
