//! A pipeline that selects pods by their namespaces.

use p4k_tests::gate::{self, CLOSED, OPEN};
use p4k_tests::{Cluster, NODES, PodSpec, SYSTEM_NAMESPACE, eventually, kubectl};
use serde_json::json;

use super::first_packet::Sink;

#[test]
#[ignore = "needs a cluster"]
fn a_platform_pipeline_follows_namespace_labels_and_spares_our_own_pods() {
    let cluster = Cluster::exclusive();
    let platform = cluster.system_namespace();
    let [tenant, outside] = ["tenant", "outside"].map(|purpose| cluster.namespace(purpose));
    let [running] = tenant.start([PodSpec::new("running", NODES[1])]);
    let mut sink = Sink::start(&outside);
    let label = |namespace: &str, label: &str| kubectl(&format!("label namespace {namespace} {label}")).ok();
    label(&tenant.name, "walled=yes");
    label(SYSTEM_NAMESPACE, "walled=yes --overwrite");

    let walled = json!({"matchLabels": {"walled": "yes"}});
    let [mut pipeline, mut entries] = sink.resources();
    pipeline["spec"]["ports"] = json!([{"name": "pods", "namespaceSelector": walled}]);
    entries["spec"]["entries"][0]["forEachPod"] = json!({"namespaceSelector": walled});
    platform.converge(&[&pipeline, &entries]);

    // The operators' two pods are in a selected namespace too.
    platform.await_pods("p4pipeline/gate", "1/1");
    running.assert_filtered(&sink.pod, OPEN, CLOSED);

    // The tenant has no pipeline of its own to make its pods wait.
    tenant.apply(&[&sink.eager_pod(0, NODES[2])]);
    sink.await_answered(1);
    platform.await_pods("p4pipeline/gate", "2/2");

    label(&tenant.name, "walled-");
    eventually("the namespace is let go", || running.reaches(&sink.pod, CLOSED));
    platform.await_pods("p4pipeline/gate", "0/0");

    platform.delete(&gate::pipeline());
    label(SYSTEM_NAMESPACE, "walled-");
}
