//! Folds the operator's own findings and the nodes' reports into verdicts.

use std::collections::{BTreeMap, HashMap};

use p4k_crds::release::Release;
use p4k_crds::{Enforcement, Failure, Kind, Object, ObjectProblem};
use p4k_plan::{Plan, Problem, Reason};

use super::board::Progress;
use super::fleet::Member;
use super::history::History;
use super::pipeline::Decision;
use super::{State, Verdict, coverage};

/// The nodes that a release must reach to be ready.
fn counted<'a>(release: &Release, members: &'a [Member]) -> impl Iterator<Item = &'a Member<'a>> {
    members.iter().filter(|member| member.facts.ready && member.is_selected(&release.target))
}

pub fn progress(release: &Release, members: &[Member]) -> Progress {
    let reached = counted(release, members).filter(|member| member.has_reached(&release.target)).count();
    Progress {
        nodes: Some(format!("{reached}/{}", counted(release, members).count())),
        revision: Some(release.target.id.clone()),
        pods: coverage::count(&Vec::from_iter(counted(release, members))),
    }
}

/// The verdict on a pipeline whose spec is the target of `release`.
pub fn pipeline(release: &Release, members: &[Member]) -> Verdict {
    let target = &release.target;
    let behind: Vec<&Member> =
        members.iter().filter(|member| member.facts.ready && !member.has_reached(target)).collect();
    let mut failures = behind.iter().filter_map(|member| Some((member.name(), member.failure(target)?)));
    if let Some((node, failure)) = failures.next() {
        let halted = if release.previous.is_some() { "the rollout is halted; " } else { "" };
        return Verdict::stalled(
            &failure.reason,
            format!("{halted}on {}: {}", nodes(node, failures.count()), failure.message),
        );
    }

    // An earlier revision's gaps may be what the target mends.
    let runs_target = |member: &&Member| member.report.is_some_and(|report| report.revision == target.id);
    let on_target: Vec<&Member> = counted(release, members).filter(runs_target).collect();
    if let Some(verdict) = coverage::verdict(&on_target) {
        return verdict;
    }

    let is_moving = |member: &&Member| release.previous.is_none() || release.admitted.contains(member.name());
    let quiet = || {
        members.iter().find(|member| release.admitted.contains(member.name()) && !member.has_reached(target))
    };
    let Some(first) = behind
        .iter()
        .copied()
        .find(is_moving)
        .or_else(|| quiet().filter(|_| !behind.is_empty()))
        .or(behind.first().copied())
    else {
        return match counted(release, members).next() {
            Some(_) if target.spec.enforcement == Enforcement::Audit => auditing(),
            Some(_) => Verdict::ready("running on every selected, ready node"),
            None => Verdict::ready("no ready node is selected"),
        };
    };
    let why = match first.report {
        _ if !first.facts.ready => Some("it has not been ready since the rollout reached it"),
        Some(report) => report.waiting.as_deref(),
        None if target.spec.selects_pods() => {
            Some("its agent has not reported this pipeline, so pods there may be uncovered")
        }
        None => Some("its agent has not reported this pipeline"),
    };
    let (waiting, why) =
        (nodes(first.name(), behind.len() - 1), why.map(|why| format!(": {why}")).unwrap_or_default());
    Verdict::reconciling("RollingOut", format!("waiting for {waiting}{why}"))
}

/// It has a reason of its own, since `kubectl get` shows no message.
fn auditing() -> Verdict {
    let message = "not enforcing: it runs on every selected, ready node, but passes each frame on as it came; \
                   `p4k status` counts what it would have dropped, changed or sent";

    Verdict { reason: "AuditOnly".into(), ..Verdict::ready(message) }
}

fn nodes(first: &str, others: usize) -> String {
    if others == 0 { format!("node {first}") } else { format!("node {first} (and {others} more)") }
}

/// Judges the objects of one pipeline. Making it takes one pass over the nodes, and an object then takes none.
pub struct Judge<'a> {
    history: &'a History,
    /// Whether the program that objects are judged against is about to be replaced.
    compiling: bool,
    found: HashMap<&'a str, &'a Problem>,
    found_if_released: Option<HashMap<&'a str, &'a Problem>>,
    /// With the first node that has it, and whether that node runs the target.
    reported: HashMap<(Kind, &'a str, i64), (&'a ObjectProblem, &'a str, bool)>,
    /// For each kind, the node that is furthest behind, and the moment that it has reached.
    last: BTreeMap<Kind, (u64, &'a Member<'a>)>,
    /// Whether some node's kernel would not take the objects.
    refused: bool,
}

impl<'a> Judge<'a> {
    pub fn new(
        release: &Release,
        plan: &'a Plan,
        decision: &'a Decision,
        members: &'a [Member],
        history: &'a History,
    ) -> Self {
        let by_uid = |plan: &'a Plan| {
            plan.problems.iter().map(|(object, problem)| (object.uid.as_str(), problem)).collect()
        };
        let mut reported = HashMap::new();
        for (node, report) in
            counted(release, members).filter_map(|member| Some((member.name(), member.report?)))
        {
            for problem in &report.problems {
                let found = (problem, node.as_str(), report.revision == release.target.id);
                let first = reported
                    .entry((problem.kind, problem.name.as_str(), problem.generation))
                    .or_insert(found);
                if found.2 && !first.2 {
                    *first = found;
                }
            }
        }
        let last = Kind::ALL.iter().filter_map(|&kind| {
            let reached = |member: &'a Member| {
                (member.report.map_or(0, |report| history.reached(report, kind)), member)
            };
            Some((kind, counted(release, members).map(reached).min_by_key(|(moment, _)| *moment)?))
        });
        Self {
            history,
            compiling: decision
                .obstacle
                .as_ref()
                .is_some_and(|obstacle| obstacle.state == State::Reconciling),
            found: by_uid(plan),
            found_if_released: decision.held.as_ref().map(by_uid),
            reported,
            last: last.collect(),
            refused: counted(release, members)
                .filter_map(|member| member.report?.failure.as_ref())
                .any(|failure| failure.reason == Failure::STATE_REFUSED),
        }
    }

    /// `was_ready` keeps an object ready while a new node catches up. The pipeline's status shows that wait, and
    /// showing it on each object would cost a write for every object and every node that joins.
    pub fn verdict(&self, object: &Object, was_ready: bool) -> Verdict {
        let (last, was_ready) = (self.last.get(&object.kind), was_ready && !self.refused);
        // Conflicts and room depend on pods and node labels, so where there are nodes they know best.
        let own = self.found.get(&*object.uid).filter(|problem| {
            matches!(problem.reason, Reason::InvalidSpec | Reason::Forbidden) || last.is_none()
        });
        if let Some(problem) = own {
            return match self.found_if_released.as_ref().map(|found| found.get(&*object.uid)) {
                _ if self.compiling => waiting_for_program(),
                Some(None) => waiting_for_program(),
                Some(Some(problem)) => Verdict::from(*problem),
                None => Verdict::from(*problem),
            };
        }
        match (self.reported.get(&(object.kind, &*object.name, object.generation)), last) {
            (Some(_), _) if self.compiling && !was_ready => waiting_for_program(),
            (Some((problem, node, true)), _) => {
                Verdict::stalled(&problem.reason, format!("{} (on node {node})", problem.message))
            }
            (Some((problem, node, false)), _) => Verdict::reconciling(
                "WaitingForPipeline",
                format!("node {node} runs an earlier revision, where {}", problem.message),
            ),
            (None, Some((reached, member))) if !was_ready && *reached < self.history.last_change(object) => {
                let swamped = member.report.is_some_and(|report| report.more_problems);
                let why = if swamped {
                    ", which has too many problems with other objects to list them all"
                } else {
                    ""
                };
                Verdict::reconciling("WaitingForNodes", format!("waiting for node {}{why}", member.name()))
            }
            (None, _) => Verdict::ready("in effect on every selected, ready node"),
        }
    }
}

pub fn waiting_for_program() -> Verdict {
    Verdict::reconciling(
        "WaitingForPipeline",
        "waiting for the pipeline's program; see the pipeline's status",
    )
}
