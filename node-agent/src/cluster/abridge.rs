//! Keeps a node's report small enough to store, so that one tenant's mistakes cannot silence the others'.

use p4k_crds::{ObjectProblem, PipelineReport};

/// A third of what etcd takes. Escaping may double it.
const MAX_PROBLEM_BYTES: usize = 512 << 10;
/// What a problem takes besides its name and its message.
const OVERHEAD_BYTES: usize = 100;
const SHORTEST_MESSAGE_BYTES: usize = 160;
/// Each takes about a kilobyte at most.
const MAX_UNCOVERED_PODS: usize = 128;

pub fn abridge(reports: &mut [PipelineReport]) {
    share_out(reports, MAX_PROBLEM_BYTES, |report| !report.problems.is_empty(), fit);

    let has_uncovered = |report: &PipelineReport| report.coverage.iter().any(|it| !it.uncovered.is_empty());
    share_out(reports, MAX_UNCOVERED_PODS, has_uncovered, |report, share| {
        report.coverage.iter_mut().for_each(|coverage| coverage.uncovered.truncate(share));
    });
}

/// Gives the namespaces that need some of `room` equal shares, and likewise the pipelines of each.
fn share_out(
    reports: &mut [PipelineReport],
    room: usize,
    needs_some: impl Fn(&PipelineReport) -> bool,
    fit: impl Fn(&mut PipelineReport, usize),
) {
    let mut needy: Vec<_> = reports.iter_mut().filter(|report| needs_some(report)).collect();
    needy.sort_by(|a, b| a.namespace.cmp(&b.namespace));
    let namespaces: Vec<_> = needy.chunk_by_mut(|a, b| a.namespace == b.namespace).collect();

    let count = namespaces.len();
    for pipelines in namespaces {
        let share = room / count / pipelines.len();
        pipelines.iter_mut().for_each(|report| fit(report, share));
    }
}

fn fit(report: &mut PipelineReport, mut room: usize) {
    let (count, each) = (report.problems.len(), room / report.problems.len());
    report.problems.retain_mut(|ObjectProblem { name, message, .. }| {
        let fixed = OVERHEAD_BYTES + name.len();
        // JSON spends six bytes on one of these.
        *message = message.replace(|c: char| c.is_control(), " ");
        message.truncate(message.floor_char_boundary(each.saturating_sub(fixed).max(SHORTEST_MESSAGE_BYTES)));
        room.checked_sub(fixed + message.len()).map(|left| room = left).is_some()
    });
    report.more_problems |= report.problems.len() < count;
}

#[cfg(test)]
mod tests {
    use p4k_crds::{Coverage, Kind, UncoveredPod};

    use super::*;

    fn report(namespace: &str, problems: usize) -> PipelineReport {
        let problem = ObjectProblem {
            kind: Kind::TableEntry,
            name: "entries".into(),
            generation: 1,
            reason: "InvalidSpec".into(),
            message: "€".repeat(1000),
        };
        PipelineReport {
            namespace: namespace.into(),
            problems: vec![problem; problems],
            ..PipelineReport::default()
        }
    }

    #[test]
    fn a_namespace_full_of_mistakes_shortens_only_its_own() {
        let mut reports = vec![report("noisy", 100); 32];
        reports.push(report("quiet", 3));
        abridge(&mut reports);
        assert!(serde_json::to_vec(&reports).unwrap().len() < MAX_PROBLEM_BYTES);
        assert!(reports[0].more_problems && !reports[0].problems.is_empty());
        assert_eq!(reports[32], report("quiet", 3));
    }

    #[test]
    fn a_namespace_full_of_uncovered_pods_shortens_only_its_own() {
        let uncovered = |namespace: &str| {
            let pod = UncoveredPod {
                namespace: namespace.into(),
                name: "web".into(),
                reason: "NoVeth".into(),
                message: "why".into(),
            };
            let coverage = Some(Coverage { selected: 9, covered: 0, uncovered: vec![pod; 3] });
            PipelineReport { coverage, ..report(namespace, 0) }
        };
        let mut reports = vec![uncovered("noisy"); 64];
        reports.push(uncovered("quiet"));

        abridge(&mut reports);

        let listed = reports.iter().flat_map(|report| &report.coverage).flat_map(|it| &it.uncovered);
        assert!(listed.count() <= MAX_UNCOVERED_PODS);
        assert_eq!(reports[64], uncovered("quiet"));
    }
}
