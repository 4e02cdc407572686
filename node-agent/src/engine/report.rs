//! Says what became of a proposal, in the terms of a `P4NodeState`.

use p4k_crds::{Failure, PipelineReport};
use p4k_datapath::{self as datapath, Error, PortStatus};
use p4k_plan::{Endpoint, PipelineName};

use super::Coverage;
use super::tracker::{Proposal, Tracker};

pub fn refusal(revision: String, error: &Error) -> Failure {
    let reason = if matches!(error, Error::Rejected { .. }) { "KernelRejected" } else { "LoadFailed" };
    Failure { revision, reason: reason.into(), message: error.to_string() }
}

pub fn report(
    name: &PipelineName,
    tracker: &Tracker,
    proposal: Proposal,
    outcome: &datapath::PipelineReport,
    plugin_problem: Option<&str>,
) -> PipelineReport {
    let mut report = PipelineReport {
        namespace: name.namespace.clone(),
        name: name.name.clone(),
        uid: tracker.uid.clone(),
        coverage: tracker.coverage.as_ref().map(Coverage::report),
        failure: proposal.failure,
        waiting: proposal.waiting,
        ..proposal.run.as_ref().map(|run| run.plan.report()).unwrap_or_default()
    };
    let (Some(run), Some(stage)) = (proposal.run, &tracker.running) else { return report };
    (report.revision, report.artifact) = (stage.revision.id.clone(), stage.revision.artifact.digest.clone());
    let revision = || stage.revision.id.clone();
    let fail = |reason: &str, message| Failure { revision: revision(), reason: reason.into(), message };

    let mut failures =
        Vec::from_iter(outcome.program_error.as_deref().map(|error| refusal(revision(), error)));
    if let Some(error) = &outcome.state_error {
        // The kernel does not hold the objects, so none of them may be taken for ready.
        report.objects.clear();
        failures.push(fail(Failure::STATE_REFUSED, error.to_string()));
    }
    for (id, binding) in &run.ports.bindings {
        let port = &binding.port;
        match (outcome.ports.get(id), &binding.endpoint) {
            (Some(PortStatus::Tc { .. }), _) => report.tc_ports += 1,
            (Some(PortStatus::Xdp), _) => report.xdp_ports += 1,
            // The coverage has these.
            (Some(PortStatus::Failed(_)), Endpoint::Interface { pod: Some(_), .. }) => {}
            (Some(PortStatus::Failed(why)), _) => {
                failures.push(fail("AttachFailed", format!("port {port}: {why}")))
            }
            (Some(PortStatus::Down), Endpoint::Interface { name, pod: None, .. }) => {
                failures.push(fail("InterfaceMissing", format!("port {port}: there is no interface {name}")));
            }
            _ => {}
        }
    }
    failures.extend(run.ports.problem.map(|problem| fail(&problem.reason.to_string(), problem.to_string())));
    report.failure = report.failure.or(failures.into_iter().next());

    // A pod that is being deleted can fail its port, so the pipeline waits, and no rollout is halted.
    if let Some(pod) = tracker.coverage.iter().flat_map(|coverage| &coverage.uncovered).next() {
        report.waiting.get_or_insert(pod.message.clone());
    }
    if let Some(problem) = plugin_problem.filter(|_| run.spec.selects_pods()) {
        report.waiting.get_or_insert(format!("the CNI plugin would not hold new pods: {problem}"));
    }
    report
}
