//! `p4k doctor` against a cluster.

use p4k_tests::{Cluster, assert_mentions, eventually, kubectl, run};

#[test]
#[ignore = "needs a cluster"]
fn every_node_of_a_sound_installation_passes() {
    let _cluster = Cluster::shared();

    eventually("the doctor finds nothing lacking", || {
        run("p4k doctor --cluster").result().is_ok_and(|text| text.matches("ok     plugin").count() == 3)
    });
    assert_mentions(&run("p4k doctor --node node9").fails(), &["no node node9"]);
}

#[test]
#[ignore = "needs a cluster"]
fn before_installing_a_probe_tries_the_node_and_is_deleted() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("doctor");
    let doctor = format!("p4k doctor --node node3 --p4k-namespace {}", namespace.name);

    let text = run(&format!("{doctor} --probe localhost/p4k-agent:{}", cluster.image_tag())).ok();
    assert_mentions(
        &text,
        &["not installed", "node node3", "ok     BPF", "ok     bpffs", "the chart's defaults"],
    );
    assert!(namespace.kubectl("get pods").items().is_empty());

    kubectl(&format!("label namespace {} pod-security.kubernetes.io/enforce=baseline", namespace.name)).ok();
    assert_mentions(&run(&doctor).fails(), &["lacking on: cluster"]);
}
