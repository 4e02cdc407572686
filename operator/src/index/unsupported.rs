//! What a pipeline's status says of the nodes that it selects, and that can run no pipeline.
//!
//! Such nodes hold up neither the others nor a rollout. But their pods are not covered, so `Ready` has a reason of
//! its own, which `kubectl get` shows.

use p4k_crds::release::Revision;

use super::nodes::{NodeView, Nodes, required};
use super::readiness::{Readiness, State};

const MAX_NAMED: usize = 3;

/// Amends `readiness`, which holds for the `supported` nodes.
pub fn qualify(readiness: Readiness, target: &Revision, supported: &[NodeView], nodes: &Nodes) -> Readiness {
    if readiness.state != State::Ready {
        return readiness;
    }

    let selector = target.spec.node_selector.as_ref();
    let mut left_out =
        nodes.unsupported().filter(|(facts, _)| facts.ready && facts.node.is_selected_by(selector));
    let describe = |(facts, why): (&super::NodeFacts, &str)| format!("node {}: {why}", facts.node.name);
    let mut causes: Vec<String> = left_out.by_ref().take(MAX_NAMED).map(describe).collect();
    if causes.is_empty() {
        return readiness;
    }

    let others = left_out.count();
    causes.extend((others > 0).then(|| format!("and {others} more")));
    let causes = causes.join("; ");

    if required(target, supported).next().is_none() {
        return Readiness::stalled("NoSupportedNode", format!("no selected node can run it: {causes}"));
    }

    let message = readiness.message.replace("ready node", "ready node that supports it");
    let qualified = Readiness::ready(format!("{message}; pods on the others are not covered: {causes}"));

    // That nothing is enforced anywhere matters more.
    let reason =
        if readiness.reason == qualified.reason { "SomeNodesUnsupported".into() } else { readiness.reason };
    Readiness { reason, ..qualified }
}
