//! What p4k costs the API server, from its audit log.

use std::time::Duration;

use p4k_tests::gate::{self, OPEN};
use p4k_tests::{Cluster, NODES, Write, kubectl};

/// Leaves out the operator's sweep, which deletes the artifacts of earlier tests up to a minute after they ended.
fn writes_during(cluster: &Cluster, leftovers: &str, work: impl FnOnce()) -> Vec<Write> {
    let is_sweep = |write: &Write| {
        let object = format!("configmap/{}", write.name);
        write.verb == "delete" && leftovers.lines().any(|leftover| leftover == object)
    };

    let before = cluster.writes().len();
    work();
    cluster.writes().into_iter().skip(before).filter(|write| !is_sweep(write)).collect()
}

#[test]
#[ignore = "needs a cluster"]
fn idleness_costs_only_leases_and_an_entry_change_one_write_a_node() {
    let cluster = Cluster::exclusive();
    let leftovers = kubectl("--namespace p4k-system get configmaps --output name").ok();
    let namespace = cluster.namespace("writes");
    let many = |first: u16| {
        gate::entries("many", (first..first + 500).map(|port| gate::rule(port, 1, "allow")).collect())
    };
    let others: Vec<_> = (0..10)
        .map(|n| gate::entries(&format!("other-{n}"), [gate::rule(OPEN + n, 1, "allow")].into()))
        .collect();

    namespace.converge(&[&gate::pipeline(), &many(6000)].into_iter().chain(&others).collect::<Vec<_>>());

    let change = writes_during(&cluster, &leftovers, || namespace.converge(&[&many(7000)]));
    let costly: Vec<_> = change.iter().filter(|write| write.resource != "leases").collect();
    let reports = costly.iter().filter(|write| write.resource == "p4nodestates/status").count();
    assert_eq!(reports, NODES.len(), "{costly:#?}");
    assert!(costly.len() <= 2 * NODES.len() + 4, "{costly:#?}");

    std::thread::sleep(Duration::from_secs(1));
    let idle = writes_during(&cluster, &leftovers, || std::thread::sleep(Duration::from_secs(10)));
    assert!(!idle.is_empty() && idle.iter().all(|write| write.resource == "leases"), "{idle:#?}");
}
