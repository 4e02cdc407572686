//! Parts of the cluster fail, and forwarding goes on.

use std::time::Duration;

use p4k_tests::gate::{self, CLOSED, OPEN, SPARE};
use p4k_tests::{Cluster, NODES, PodSpec, SYSTEM_NAMESPACE, Traffic, eventually, kubectl};
use serde_json::json;

/// With `delete_at_once`, the dead node is deleted without waiting for Kubernetes to notice its silence.
pub fn survive(api_server_down: Duration, delete_at_once: bool) {
    let cluster = Cluster::exclusive();
    let doomed = NODES[2];
    let namespace = cluster.namespace("outages");
    let mut pipeline = gate::pipeline();
    namespace.converge(&[&pipeline, &gate::open(&[OPEN])]);
    let [client, server] = namespace.start([gate::pod("client", NODES[0]), PodSpec::new("server", NODES[1])]);
    let traffic = Traffic::start(&client, &server, OPEN, CLOSED);

    traffic.through("the API server's outage", || {
        let outage = cluster.stop("apiserver");
        std::thread::sleep(api_server_down);
        drop(outage);
        namespace.converge(&[&gate::open(&[OPEN, SPARE])]);
        client.assert_filtered(&server, SPARE, 6000);
    });

    traffic.through("the leader's death", || {
        let leader = cluster.leader();
        let pod =
            p4k_tests::Pod::find(&kubectl(&format!("-n {SYSTEM_NAMESPACE} get pod {leader} -o json")).json());
        // The leader is stopped first, so that it cannot release the lease when it is deleted.
        pod.signal(nix::sys::signal::Signal::SIGSTOP);
        kubectl(&format!("-n {SYSTEM_NAMESPACE} delete pod {leader} --force --grace-period=0")).ok();
        pipeline["spec"]["source"]["defines"] = json!({"CLOSED_PORT": SPARE});
        namespace.converge(&[&pipeline]);
        assert_ne!(cluster.leader(), leader);
        assert!(!client.reaches(&server, SPARE));
    });

    traffic.through("a node's death", || {
        let outage = cluster.stop(doomed.name);
        if !delete_at_once {
            namespace.converge(&[&gate::open(&[OPEN, 6000])]);
        }

        kubectl(&format!("delete node {}", doomed.name)).ok();
        namespace.converge(&[&gate::open(&[OPEN, 6001])]);
        eventually("two nodes are counted", || namespace.get("p4pipeline/gate")["status"]["nodes"] == "2/2");

        let extra = gate::entries("extra", json!([gate::rule(6002, 1, "allow")]));
        namespace.converge(&[&extra]);
        namespace.delete(&extra);
        drop(outage);
    });
    drop(traffic);

    let [newcomer] = namespace.start([gate::pod("newcomer", doomed)]);
    newcomer.assert_filtered(&server, 6001, CLOSED);
    eventually("all three nodes are counted again", || {
        namespace.get("p4pipeline/gate")["status"]["nodes"] == "3/3"
    });
}

#[test]
#[ignore = "needs a cluster"]
fn forwarding_outlives_the_api_server_the_leader_and_a_node() {
    survive(Duration::from_secs(3), true);
}
