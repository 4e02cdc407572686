//! Nodes that can run no pipeline. They are Node objects with no machine behind them.

use p4k_tests::{Cluster, assert_mentions, eventually, gate, kubectl, run};
use serde_json::json;

/// Deletes the nodes, also if the test fails.
struct Strangers;

impl Drop for Strangers {
    fn drop(&mut self) {
        kubectl("delete nodes --selector=stranger").result().ok();
    }
}

#[test]
#[ignore = "needs a cluster"]
fn windows_and_old_kernels_are_named_and_hold_nothing_up() {
    let cluster = Cluster::exclusive();
    let namespace = cluster.namespace("unsupported");
    let pipeline = gate::pipeline();
    namespace.converge(&[&pipeline]);

    // The controller manager would soon notice that they have no kubelet.
    let _outage = cluster.stop("controller-manager");
    let _strangers = Strangers;
    for (name, system, kernel) in
        [("windows", "windows", "10.0.20348.2031"), ("old", "linux", "5.4.0-1103-aws")]
    {
        let node = json!({
            "apiVersion": "v1",
            "kind": "Node",
            "metadata": {"name": name, "labels": {"stranger": "yes"}},
            "status": {
                "conditions": [{"type": "Ready", "status": "True"}],
                "nodeInfo": {"operatingSystem": system, "kernelVersion": kernel},
            },
        });
        kubectl("create --validate=false --filename=-").input(node).ok();
    }

    namespace.converge(&[&gate::open(&[gate::OPEN])]);
    let causes = ["kernel 5.4.0-1103-aws is older than 6.1", "it runs windows"];
    eventually("the pipeline is ready, and names both nodes", || {
        let shown = namespace.kubectl("get p4pipeline gate --output=wide").ok();
        ["3/3", "True", "SomeNodesUnsupported"].iter().chain(&causes).all(|words| shown.contains(words))
    });
    assert_mentions(&run("p4k doctor --cluster").ok(), &causes);
}
