//! Deleting a pipeline, or p4k itself, leaves the nodes as they were.

use p4k_tests::gate::{self, CLOSED, OPEN};
use p4k_tests::{Cluster, NODES, Namespace, Pod, PodSpec, SYSTEM_NAMESPACE, eventually, kubectl, run};

/// Runs the gate in XDP, which changes the most settings, and asserts that `remove` undoes it all.
fn assert_removed_cleanly(namespace: &Namespace, remove: impl FnOnce()) -> [Pod; 2] {
    let node = NODES[0];
    let [client, server] = namespace.start([gate::pod("client", node), PodSpec::new("server", NODES[1])]);
    let peer = client.on_network("ip -json link show eth0").json()[0]["link_index"].clone();

    let settings = || {
        let veth = format!("$(ip -o link | sed -n 's/^{peer}: \\([^@]*\\)@.*/\\1/p')");
        let outside = node.shell(&format!(
            "ethtool -k {veth}; ip -details link show {veth} | head -1; tc qdisc show dev {veth}"
        ));
        (outside, client.on_network("ethtool -k eth0").ok())
    };

    let before = settings();
    let pins_before = node.pins();
    let baseline = node.kernel_objects();

    let mut pipeline = gate::pipeline();
    pipeline["spec"]["mode"] = "XDP".into();
    namespace.converge(&[&pipeline, &gate::open(&[OPEN])]);
    client.assert_filtered(&server, OPEN, CLOSED);
    let mut added = node.kernel_objects();
    added.0.retain(|object| !baseline.0.contains(object));
    assert!(!added.0.is_empty() && settings() != before, "the pipeline should have changed something");

    remove();
    eventually("the pod is let go", || client.reaches(&server, CLOSED));
    eventually("the pins are gone", || node.pins().is_subset(&pins_before));
    eventually("the programs, maps and links are gone", || added.alive().0.is_empty());
    assert_eq!(settings(), before);

    [client, server]
}

#[test]
#[ignore = "needs a cluster"]
fn a_deleted_pipeline_leaves_nothing() {
    let cluster = Cluster::exclusive();
    let namespace = cluster.namespace("deleted");
    assert_removed_cleanly(&namespace, || namespace.delete(&gate::pipeline()));

    eventually("its release is gone", || {
        kubectl(&format!("-n {SYSTEM_NAMESPACE} get configmaps -l p4k.dev/role=release")).items().is_empty()
    });
}

#[test]
#[ignore = "needs a cluster"]
fn uninstalling_leaves_nodes_clean_and_the_packaged_chart_takes_over() {
    let cluster = Cluster::exclusive();
    let namespace = cluster.namespace("uninstalled");
    let [client, server] = assert_removed_cleanly(&namespace, || drop(cluster.helm("uninstall p4k")));

    for node in NODES {
        assert_eq!(
            node.shell("find /sys/fs/bpf /opt/cni/bin /etc/cni -name '*p4k*'; find /run/p4k -mindepth 1"),
            ""
        );
        assert!(!node.shell("cat /etc/cni/net.d/*").contains("p4k"));
    }

    let [newcomer] = namespace.start([gate::pod("newcomer", NODES[2])]);
    assert_eq!(kubectl("get p4nodestates -o name").ok(), "");
    eventually("nothing of ours is left", || {
        let kinds = "pods,configmaps,leases,jobs,serviceaccounts,roles,clusterroles,clusterrolebindings";
        !kubectl(&format!("-n {SYSTEM_NAMESPACE} get {kinds} -o name")).ok().contains("p4k")
    });

    let folder = tempfile::tempdir().unwrap();
    run("helm package charts/p4k --destination").arg(folder.path()).ok();
    let package = folder.path().join(format!("p4k-{}.tgz", env!("CARGO_PKG_VERSION")));
    cluster.helm(&format!("install p4k {} --set image.tag={}", package.display(), cluster.image_tag()));

    // The resources outlived the uninstall.
    client.await_filtered(&server, OPEN, CLOSED);
    newcomer.await_filtered(&server, OPEN, CLOSED);
}
