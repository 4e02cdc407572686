//! Works out whether the objects that configure a pipeline, such as its TableEntries, are `Ready`.

use std::collections::{BTreeMap, HashMap};

use p4k_crds::release::{Release, Revision};
use p4k_crds::{Failure, Kind, Object, ObjectProblem};
use p4k_plan::{Plan, Problem, Reason};

use super::history::History;
use super::nodes::{NodeView, required};
use super::pipeline::Decision;
use super::readiness::Readiness;

/// Indexes the nodes' reports on one pipeline, so that the cost of an object does not grow with the nodes.
pub struct ObjectEvaluator<'a> {
    history: &'a History,
    /// Whether the program that objects are checked against is about to be replaced.
    is_compiling: bool,
    /// What the operator finds under the release's target, by the object's UID.
    problems: HashMap<&'a str, &'a Problem>,
    /// What it would find under the revision that is held back, if there is one.
    problems_if_released: Option<HashMap<&'a str, &'a Problem>>,
    node_problems: HashMap<ObjectVersion<'a>, NodeProblem<'a>>,
    /// For each kind, the node that is furthest behind.
    slowest: BTreeMap<Kind, NodeProgress<'a>>,
    /// Whether some node's kernel has refused the objects.
    is_state_refused: bool,
}

/// How a report names an object.
#[derive(PartialEq, Eq, Hash)]
struct ObjectVersion<'a> {
    kind: Kind,
    name: &'a str,
    generation: i64,
}

#[derive(Clone, Copy)]
struct NodeProblem<'a> {
    problem: &'a ObjectProblem,
    node: &'a str,
    runs_target: bool,
}

struct NodeProgress<'a> {
    node: &'a NodeView<'a>,
    /// The sequence number in the history up to which the node has applied changes.
    applied: u64,
}

impl<'a> ObjectEvaluator<'a> {
    /// Returns `None` while there is no program to check objects against.
    pub fn new(
        release: &Release,
        decision: &'a Decision,
        nodes: &'a [NodeView],
        history: &'a History,
    ) -> Option<Self> {
        let plan = decision.plan.as_ref()?;
        let nodes: Vec<&NodeView> = required(&release.target, nodes).collect();

        let is_state_refused = nodes
            .iter()
            .filter_map(|node| node.report?.failure.as_ref())
            .any(|failure| failure.reason == Failure::STATE_REFUSED);

        Some(Self {
            history,
            is_compiling: decision.is_compiling(),
            problems: problems_by_uid(plan),
            problems_if_released: decision.held_back_plan.as_ref().map(problems_by_uid),
            node_problems: node_problems(&release.target, &nodes),
            slowest: slowest_nodes(history, &nodes),
            is_state_refused,
        })
    }

    /// `was_ready` keeps an object ready while a new node catches up. The pipeline's status shows that wait, and
    /// showing it on each object would cost a write for every object and every node that joins.
    pub fn evaluate(&self, object: &Object, was_ready: bool) -> Readiness {
        let stays_ready = was_ready && !self.is_state_refused;

        self.check_own_plan(object)
            .or_else(|| self.check_node_problems(object, stays_ready))
            .or_else(|| if stays_ready { None } else { self.check_slowest_node(object) })
            .unwrap_or_else(|| Readiness::ready("in effect on every selected, ready node"))
    }

    fn check_own_plan(&self, object: &Object) -> Option<Readiness> {
        let problem = *self.problems.get(object.uid.as_str())?;

        // Conflicts and room depend on pods and node labels, so the nodes decide those if there are any nodes.
        let holds_on_every_node = matches!(problem.reason, Reason::InvalidSpec | Reason::Forbidden);
        if !holds_on_every_node && self.slowest.contains_key(&object.kind) {
            return None;
        }

        // The object may have been written for the next program, which is no mistake.
        if self.is_compiling {
            return Some(waiting_for_program());
        }
        let Some(if_released) = &self.problems_if_released else { return Some(Readiness::from(problem)) };
        match if_released.get(object.uid.as_str()) {
            Some(&problem) => Some(Readiness::from(problem)),
            None => Some(waiting_for_program()),
        }
    }

    fn check_node_problems(&self, object: &Object, stays_ready: bool) -> Option<Readiness> {
        let version = ObjectVersion { kind: object.kind, name: &object.name, generation: object.generation };
        let NodeProblem { problem, node, runs_target } = *self.node_problems.get(&version)?;

        Some(if self.is_compiling && !stays_ready {
            waiting_for_program()
        } else if runs_target {
            Readiness::stalled(&problem.reason, format!("{} (on node {node})", problem.message))
        } else {
            let message = format!("node {node} runs an earlier revision, where {}", problem.message);
            Readiness::reconciling("WaitingForPipeline", message)
        })
    }

    fn check_slowest_node(&self, object: &Object) -> Option<Readiness> {
        let NodeProgress { node, applied } = self.slowest.get(&object.kind)?;
        if *applied >= self.history.last_change(object) {
            return None;
        }

        let mut message = format!("waiting for node {}", node.name());
        if node.report.is_some_and(|report| report.more_problems) {
            message += ", which has too many problems with other objects to list them all";
        }
        Some(Readiness::reconciling("WaitingForNodes", message))
    }
}

pub fn waiting_for_program() -> Readiness {
    let message = "waiting for the pipeline's program; see the pipeline's status";
    Readiness::reconciling("WaitingForPipeline", message)
}

fn problems_by_uid(plan: &Plan) -> HashMap<&str, &Problem> {
    plan.problems.iter().map(|(object, problem)| (object.uid.as_str(), problem)).collect()
}

/// For each object, the first node that has a problem with it. A node that runs the target is preferred.
fn node_problems<'a>(
    target: &Revision,
    nodes: &[&NodeView<'a>],
) -> HashMap<ObjectVersion<'a>, NodeProblem<'a>> {
    let mut problems = HashMap::new();
    for node in nodes {
        let Some(report) = node.report else { continue };

        for problem in &report.problems {
            let version =
                ObjectVersion { kind: problem.kind, name: &problem.name, generation: problem.generation };
            let found = NodeProblem { problem, node: node.name(), runs_target: node.runs(target) };

            let kept = problems.entry(version).or_insert(found);
            if found.runs_target && !kept.runs_target {
                *kept = found;
            }
        }
    }
    problems
}

fn slowest_nodes<'a>(history: &History, nodes: &[&'a NodeView<'a>]) -> BTreeMap<Kind, NodeProgress<'a>> {
    let mut slowest = BTreeMap::new();
    for &kind in Kind::ALL {
        let all = nodes.iter().map(|&node| {
            let applied = node.report.map_or(0, |report| history.applied_up_to(report, kind));
            NodeProgress { node, applied }
        });

        if let Some(progress) = all.min_by_key(|progress| progress.applied) {
            slowest.insert(kind, progress);
        }
    }
    slowest
}
