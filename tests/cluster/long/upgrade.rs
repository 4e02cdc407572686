//! `helm upgrade` from the last release of format 1, under traffic.

use std::path::PathBuf;
use std::{env, fs};

use p4k_tests::gate::{self, CLOSED, OPEN, SPARE};
use p4k_tests::{Cluster, NODES, PodSpec, Traffic, edit, eventually, kubectl};
use serde_json::{Value, json};

/// Counts the test's datagrams to the open port twice: in a cell of its own, and in an entry's. Their eight bytes of
/// payload make them 36 bytes long.
const COUNTERS: &str = "
    Counter<bit<64>, bit<32>>(1, PSA_CounterType_t.PACKETS) indexed;
    DirectCounter<bit<64>>(PSA_CounterType_t.PACKETS) direct;
    action count() { indexed.count(0); direct.count(); }
    table counted {
        key = { hdr.ipv4.protocol: exact; hdr.ipv4.length: exact; hdr.l4.dst: exact; }
        actions = { count; NoAction; }
        psa_direct_counter = direct;
    }
    table rules";

fn counted_entry() -> Value {
    let key = json!({"protocol": 17, "length": 36, "dst": OPEN});
    let entries = json!([{"match": key, "action": "count"}]);
    gate::resource(
        "TableEntry",
        "counted",
        json!({"pipeline": "gate", "table": "counted", "entries": entries}),
    )
}

#[test]
#[ignore = "needs a cluster"]
fn an_upgrade_from_format_1_loses_nothing() {
    let released =
        PathBuf::from(env::var_os("P4K_FORMAT_1").expect("run this test with `cargo xtask test --long`"));
    let folder = released.display();

    let old_tag = fs::read_to_string(released.join("image-tag")).unwrap();

    let cluster = Cluster::exclusive();
    let node = NODES[0];

    cluster.helm("uninstall p4k");
    for node in NODES {
        // The released agent can write only to CNI folders that root owns.
        node.run("chown 0:0 /etc/cni/net.d /opt/cni/bin").ok();

        for image in ["p4k-operator", "p4k-agent"] {
            // A node does not see the machine's cache, so the archive comes on standard input.
            let import = format!(
                "cluster-ctl exec {} ctr --namespace=k8s.io images import - <{folder}/{image}.tar",
                node.name
            );
            p4k_tests::run("sh -ec").arg(import).ok();
        }
    }

    cluster.helm(&format!("install p4k {folder}/source/charts/p4k --set image.tag={old_tag}"));
    cluster.await_p4k();

    // A program that may shorten a frame is one for which format 1 turns the pod's offloads off.
    let namespace = cluster.namespace("upgrade");
    let mut pipeline = gate::pipeline();
    let shortens =
        "if (meta.service == SHORTEN_PORT) { hdr.l4.setInvalid(); } counted.apply(); rules.apply();";
    let source = edit(gate::SOURCE, "table rules", COUNTERS);
    pipeline["spec"]["source"]["inline"] = edit(&source, "rules.apply();", shortens).into();
    pipeline["spec"]["source"]["defines"] = json!({"SHORTEN_PORT": 2});
    namespace.converge(&[&pipeline, &gate::open(&[OPEN]), &counted_entry()]);

    let [client, server] = namespace.start([PodSpec::new("client", NODES[1]), gate::pod("server", node)]);
    let has_offloads = || server.on_network("ethtool -k eth0").ok().contains("tx-checksumming: on");
    assert!(!has_offloads());
    let old_artifact = node.report(&namespace.name, "gate")["artifact"].clone();
    let traffic = Traffic::start(&client, &server, OPEN, CLOSED);

    traffic.through("the upgrade", || {
        let values = format!("--set image.tag={} --set agent.maxUnavailable=100%", cluster.image_tag());
        cluster.helm(&format!("upgrade p4k charts/p4k {values}"));
        cluster.await_p4k();
        eventually("the node runs a new build", || {
            let artifact = node.report(&namespace.name, "gate")["artifact"].clone();
            artifact.is_string() && artifact != old_artifact
        });
        eventually("the pod has its offloads back", has_offloads);
        namespace.converge(&[&gate::open(&[OPEN, SPARE])]);
        namespace.await_ready("p4pipeline/gate");
    });
    assert!(client.reaches(&server, SPARE));

    let sent = traffic.stop();
    for counter in ["indexed", "direct"] {
        let cells = kubectl(&format!("p4 counter gate {counter} -n {} -o json", namespace.name)).json();
        let counted: u64 =
            cells.as_array().unwrap().iter().map(|cell| cell["packets"].as_u64().unwrap()).sum();
        assert_eq!(counted, sent, "the {counter} counter: {cells}");
    }
}
