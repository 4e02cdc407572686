//! What the status says of the pods that a pipeline selects, and of what it does to them.

use p4k_tests::gate::{self, CLOSED, OPEN};
use p4k_tests::{Cluster, NODES, PodSpec, assert_mentions, eventually, run};

#[test]
#[ignore = "needs a cluster"]
fn a_misspelt_pod_interface_is_never_ready_and_its_pods_are_named() {
    let (cluster, node) = (Cluster::shared(), NODES[0]);
    let namespace = cluster.namespace("misspelt");
    let [a, _b, _c, server] = namespace.start([
        gate::pod("a", node),
        gate::pod("b", node),
        gate::pod("c", node),
        PodSpec::new("server", node),
    ]);
    let mut pipeline = gate::pipeline();
    pipeline["spec"]["ports"][0]["podInterface"] = "eht0".into();

    namespace.apply(&[&pipeline, &gate::open(&[OPEN])]);
    assert_mentions(
        &namespace.await_stalled(&pipeline),
        &["3 of 3", node.name, "pod a", "eht0", "only eth0"],
    );

    // A new pod is kept from starting. It is one more than a message names.
    namespace.apply(&[&gate::pod("late", node).manifest()]);
    namespace.await_pods("p4pipeline/gate", "0/4");
    assert_mentions(&namespace.kubectl("get p4pipeline gate").ok(), &["PODS", "0/4", "PodsUncovered"]);
    let listed = run(&format!("p4k status --namespace {}", namespace.name)).ok();
    assert_mentions(&listed, &["pod a:", "pod b:", "pod c:", "pod late:"]);
    eventually("the metrics count them", || {
        let count = |metric| node.metric(metric, &[("namespace", &namespace.name)]);
        count("p4k_pipeline_pods_selected") == Some(4) && count("p4k_pipeline_pods_covered") == Some(0)
    });
    assert_eq!(namespace.get("pod/late")["status"]["phase"], "Pending");

    pipeline["spec"]["ports"][0]["podInterface"] = "eth0".into();
    namespace.converge(&[&pipeline]);
    namespace.await_ready("pod/late");
    namespace.await_pods("p4pipeline/gate", "4/4");
    a.assert_filtered(&server, OPEN, CLOSED);
}
