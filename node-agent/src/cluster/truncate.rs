//! Keeps a node's report small enough to store, so that one tenant's mistakes cannot silence the others'.
//!
//! The room is divided equally among the namespaces that need some, and then among each one's pipelines. If `noisy`
//! has 32 pipelines with problems and `quiet` has one, each of `noisy`'s gets 8 KiB, and `quiet`'s gets 256 KiB.

use p4k_crds::{ObjectProblem, PipelineReport};

/// A third of what etcd takes. Escaping may double it.
const MAX_PROBLEM_BYTES: usize = 512 << 10;
/// What a problem takes besides its name and its message.
const OVERHEAD_BYTES: usize = 100;
const SHORTEST_MESSAGE_BYTES: usize = 160;
/// Each takes about a kilobyte at most.
const MAX_UNCOVERED_PODS: usize = 128;

pub fn truncate_reports(reports: &mut [PipelineReport]) {
    share_out(reports, MAX_PROBLEM_BYTES, |report| !report.problems.is_empty(), fit_problems);

    let has_uncovered =
        |report: &PipelineReport| report.coverage.iter().any(|coverage| !coverage.uncovered.is_empty());
    share_out(reports, MAX_UNCOVERED_PODS, has_uncovered, |report, share| {
        if let Some(coverage) = &mut report.coverage {
            coverage.uncovered.truncate(share);
        }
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

/// Shortens the problems' messages, and leaves out the problems that still do not fit in `room` bytes.
fn fit_problems(report: &mut PipelineReport, mut room: usize) {
    let count = report.problems.len();
    let room_for_each = room / count;

    report.problems.retain_mut(|ObjectProblem { name, message, .. }| {
        let fixed = OVERHEAD_BYTES + name.len();
        let longest = room_for_each.saturating_sub(fixed).max(SHORTEST_MESSAGE_BYTES);

        // JSON would spend six bytes on each control character.
        *message = message.replace(char::is_control, " ");
        message.truncate(message.floor_char_boundary(longest));

        let Some(left) = room.checked_sub(fixed + message.len()) else { return false };
        room = left;
        true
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

        truncate_reports(&mut reports);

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

        truncate_reports(&mut reports);

        let listed =
            reports.iter().flat_map(|report| &report.coverage).flat_map(|coverage| &coverage.uncovered);
        assert!(listed.count() <= MAX_UNCOVERED_PODS);
        assert_eq!(reports[64], uncovered("quiet"));
    }
}
