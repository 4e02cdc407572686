//! Says what became of a proposal, in the terms of a `P4NodeState`.

use p4k_crds::{Failure, PipelineReport};
use p4k_datapath::{self as datapath, Error, PortStatus};
use p4k_plan::{Endpoint, PipelineName, Ports};

use super::coverage::Coverage;
use super::tracker::{Proposal, Tracker};

pub fn load_failure(revision: String, error: &Error) -> Failure {
    let reason = if matches!(error, Error::Rejected { .. }) { "KernelRejected" } else { "LoadFailed" };

    Failure { revision, reason: reason.into(), message: error.to_string() }
}

pub fn pipeline_report(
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
        ..proposal.planned.as_ref().map(|planned| planned.plan.report()).unwrap_or_default()
    };

    let Some(planned) = proposal.planned else { return report };
    let Some(running) = &tracker.running else { return report };
    report.revision = running.revision.id.clone();
    report.artifact = running.revision.artifact.digest.clone();

    for id in planned.ports.bindings.keys() {
        match outcome.ports.get(id) {
            Some(PortStatus::Tc { .. }) => report.tc_ports += 1,
            Some(PortStatus::Xdp) => report.xdp_ports += 1,
            _ => {}
        }
    }

    if outcome.state_error.is_some() {
        // The kernel does not hold the objects, so none of them may be reported as ready.
        report.objects.clear();
    }
    if report.failure.is_none() {
        report.failure = first_failure(&running.revision.id, &planned.ports, outcome);
    }

    // A pod's port can fail merely because the pod is being deleted. A failure would halt the rollout, so an
    // uncovered pod only makes the pipeline wait.
    if let Some(pod) = tracker.coverage.as_ref().and_then(|coverage| coverage.uncovered.first()) {
        report.waiting.get_or_insert(pod.message.clone());
    }
    if let Some(problem) = plugin_problem.filter(|_| planned.spec.selects_pods()) {
        report.waiting.get_or_insert(format!("the CNI plugin would not hold new pods: {problem}"));
    }
    report
}

/// A report has room for one failure. The program's comes before its state's, and that before a port's.
fn first_failure(revision: &str, ports: &Ports, outcome: &datapath::PipelineReport) -> Option<Failure> {
    let failure =
        |reason: &str, message| Failure { revision: revision.into(), reason: reason.into(), message };

    if let Some(error) = &outcome.program_error {
        return Some(load_failure(revision.into(), error));
    }
    if let Some(error) = &outcome.state_error {
        return Some(failure(Failure::STATE_REFUSED, error.to_string()));
    }

    for (id, binding) in &ports.bindings {
        let port = &binding.port;
        match (outcome.ports.get(id), &binding.endpoint) {
            // A pod's failed port is reported in the coverage instead.
            (Some(PortStatus::Failed(_)), Endpoint::Interface { pod: Some(_), .. }) => {}
            (Some(PortStatus::Failed(why)), _) => {
                return Some(failure("AttachFailed", format!("port {port}: {why}")));
            }
            (Some(PortStatus::Down), Endpoint::Interface { name, pod: None, .. }) => {
                return Some(failure(
                    "InterfaceMissing",
                    format!("port {port}: there is no interface {name}"),
                ));
            }
            _ => {}
        }
    }

    let problem = ports.problem.as_ref()?;
    Some(failure(&problem.reason.to_string(), problem.to_string()))
}
