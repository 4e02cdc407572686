//! Which pods a pipeline reaches, as pods and labels come and go.

use p4k_tests::gate::{self, CLOSED, OPEN};
use p4k_tests::{Cluster, NODES, Node, Pod, PodSpec, eventually};
use serde_json::{Value, json};

#[test]
#[ignore = "needs a cluster"]
fn running_and_relabelled_pods_are_picked_up_but_never_the_hosts_network() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("labels");
    let [running, later, host, server] = namespace.start([
        gate::pod("running", NODES[1]),
        PodSpec::new("later", NODES[1]),
        gate::pod("host", NODES[1]).host_network(),
        PodSpec::new("server", NODES[2]),
    ]);

    namespace.converge(&[&gate::open(&[OPEN]), &gate::pipeline()]);
    running.assert_filtered(&server, OPEN, CLOSED);
    eventually("the others are not filtered", || {
        later.reaches(&server, CLOSED) && host.reaches(&server, CLOSED)
    });

    namespace.kubectl("label pod later gated=yes").ok();
    namespace.kubectl("label pod running gated-").ok();
    later.await_filtered(&server, OPEN, CLOSED);
    eventually("the unlabelled pod is let go", || running.reaches(&server, CLOSED));
}

#[test]
#[ignore = "needs a cluster"]
fn an_entry_for_each_ready_pod_follows_its_readiness() {
    let cluster = Cluster::shared();
    let node = NODES[0];
    let namespace = cluster.namespace("readiness");
    let mut entry = gate::rule(OPEN, 1, "allow");
    entry["match"]["src"] = "$(pod.ip)".into();
    entry["forEachPod"] = json!({"matchLabels": {"gated": "yes"}, "ready": true});
    let mut client = gate::pod("client", node).manifest();
    client["spec"]["containers"][0]["readinessProbe"] = json!({"exec": {"command": ["sh", "-c", "test ! -e /unready"]}, "periodSeconds": 1, "failureThreshold": 1, "timeoutSeconds": 60});

    namespace.converge(&[&gate::pipeline(), &gate::entries("open", json!([entry])), &client]);
    let [server] = namespace.start([PodSpec::new("server", node)]);
    let client = namespace.pod("client");
    client.await_filtered(&server, OPEN, CLOSED);

    client.exec("echo >/unready").ok();
    eventually("the pod's entry goes", || !client.reaches(&server, OPEN));
    client.exec("rm /unready").ok();
    client.await_filtered(&server, OPEN, CLOSED);
}

/// Adds `net1` as Multus does: by running a second network's plugins on the pod's namespace.
fn add_second_interface(node: Node, pod: &Pod, address: &str, mut network: Value) {
    let netns = node.shell(&format!(
        "find /var/run/netns -type f -exec stat -c '%i %n' {{}} + | sed -n 's/^{} //p'",
        pod.network_inode()
    ));

    let plugin = |config: Value| {
        let arguments =
            format!("IgnoreUnknown=1;K8S_POD_NAMESPACE={};K8S_POD_NAME={}", pod.namespace, pod.name);
        let environment = format!(
            "CNI_COMMAND=ADD CNI_CONTAINERID={} CNI_NETNS={netns} CNI_IFNAME=net1 CNI_PATH=/opt/cni/bin CNI_ARGS={arguments}",
            pod.network_inode()
        );
        node.run(&format!("env {environment} /opt/cni/bin/{}", config["type"].as_str().unwrap()))
            .input(config)
            .json()
    };

    let ipam =
        json!({"type": "host-local", "subnet": "10.245.0.0/24", "rangeStart": address, "rangeEnd": address});
    let name = &pod.namespace;
    network["cniVersion"] = "1.0.0".into();
    network["name"] = name.as_str().into();
    network["ipam"] = ipam;

    let result = plugin(network);
    plugin(json!({"cniVersion": "1.0.0", "name": name, "type": "p4k-cni", "prevResult": result}));
}

#[test]
#[ignore = "needs a cluster"]
fn a_second_interface_is_attached_before_the_plugin_returns() {
    assert_second_interface_is_attached("second-interface", &json!({"type": "bridge", "bridge": "second0"}));
}

#[test]
#[ignore = "needs a cluster"]
fn a_macvlan_is_attached_before_the_plugin_returns() {
    NODES[2].shell("ip link show lan0 || ip link add lan0 up type veth peer lan1; ip link set lan1 up");

    assert_second_interface_is_attached("macvlan", &json!({"type": "macvlan", "master": "lan0"}));
}

fn assert_second_interface_is_attached(purpose: &str, network: &Value) {
    let cluster = Cluster::shared();
    let node = NODES[2];
    let namespace = cluster.namespace(purpose);
    namespace.converge(&[&gate::pipeline(), &gate::open(&[OPEN])]);
    let [client, server] = namespace.start([gate::pod("client", node), PodSpec::new("server", node)]);

    add_second_interface(node, &server, "10.245.0.3", network.clone());
    let arrivals = server.udp(CLOSED);
    add_second_interface(node, &client, "10.245.0.2", network.clone());

    client.udp(0).send_to(b"first", ("10.245.0.3", CLOSED)).unwrap();
    eventually("the open port is reached", || client.reaches_at(&server, ([10, 245, 0, 3], OPEN).into()));
    arrivals.set_nonblocking(true).unwrap();
    assert!(arrivals.recv(&mut [0; 8]).is_err(), "the first datagram leaked");

    drop(arrivals);
    client.assert_filtered(&server, OPEN, CLOSED);
}

#[test]
#[ignore = "needs a cluster"]
fn a_node_that_comes_to_be_selected_fetches_the_entries_and_the_pods_that_they_follow() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("arrival");
    let pipeline_on = |node: Node| {
        let mut pipeline = gate::pipeline();
        pipeline["spec"]["nodeSelector"] = json!({"matchLabels": {"kubernetes.io/hostname": node.name}});
        pipeline
    };

    let mut entry = gate::rule(OPEN, 1, "allow");
    entry["match"]["src"] = "$(pod.ip)".into();
    entry["forEachPod"] =
        json!({"matchExpressions": [{"key": "role", "operator": "In", "values": ["client"]}]});
    let [server, client] = namespace
        .start([gate::pod("server", NODES[0]), PodSpec::new("client", NODES[1]).label("role", "client")]);
    namespace.converge(&[&pipeline_on(NODES[2]), &gate::entries("clients", json!([entry]))]);

    namespace.converge(&[&pipeline_on(NODES[0])]);
    client.assert_filtered(&server, OPEN, CLOSED);

    namespace.kubectl("label pod client role=none --overwrite").ok();
    eventually("the entry has let go of the pod", || !client.reaches(&server, OPEN));
}
