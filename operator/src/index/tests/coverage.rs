use p4k_crds::{Coverage, UncoveredPod};

use super::*;

/// Has `node` report `covered` pods, and an uncovered one for each of `reasons`.
fn report_pods(cluster: &mut Cluster, node: &str, covered: i64, reasons: &[&str]) {
    let pod = |(number, reason): (usize, &&str)| UncoveredPod {
        namespace: "team".into(),
        name: format!("{node}{number}"),
        reason: reason.to_string(),
        message: format!("pod {node}{number}: {reason}"),
    };
    let uncovered: Vec<_> = reasons.iter().enumerate().map(pod).collect();

    let mut report = cluster.current_report(node);
    report.pipelines[0].waiting = uncovered.first().map(|pod| pod.message.clone());
    report.pipelines[0].coverage =
        Some(Coverage { selected: covered + uncovered.len() as i64, covered, uncovered });
    cluster.send(node, report);
}

fn pods(cluster: &Cluster) -> Option<&str> {
    cluster.stored["p"].1.pods.as_deref()
}

#[test]
fn uncovered_pods_withdraw_ready_and_the_first_are_named() {
    let mut cluster = Cluster::running(&["a", "b", "old-agent"]);
    assert_eq!(pods(&cluster), None);

    report_pods(&mut cluster, "a", 2, &[UncoveredPod::NO_VETH; 3]);
    cluster.wait(3);
    cluster.expect(
        "p",
        Reconciling,
        "PodsUncovered",
        "3 of 5 selected pods are not covered; on node a, pod a0",
    );

    report_pods(&mut cluster, "b", 1, &[UncoveredPod::INTERFACE_MISSING]);
    cluster.wait(3);
    let named = "on node b, pod b0: InterfaceMissing; on node a, pod a0: NoVeth; on node a, pod a1: NoVeth; `p4k status`";
    cluster.expect("p", Stalled, "PodsUncovered", named);
    assert_eq!(pods(&cluster), Some("3/7"));

    report_pods(&mut cluster, "a", 5, &[]);
    cluster.set_ready("b", false);
    assert!(cluster.is_ready("p"));
    assert_eq!(pods(&cluster), Some("5/5"));
}

#[test]
fn pods_that_come_and_go_share_writes() {
    let mut cluster = Cluster::running(&["a"]);

    for covered in 1..=20 {
        report_pods(&mut cluster, "a", covered, &[]);
        cluster.wait(1);
    }
    cluster.wait(5);

    assert!(cluster.writes.len() <= 5, "{:?}", cluster.writes);
    assert_eq!(pods(&cluster), Some("20/20"));
}
