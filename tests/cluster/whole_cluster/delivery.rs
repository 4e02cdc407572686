//! However a frame is delivered to a pod, it meets the pod's pipelines once each, and `trace` says the same.

use p4k_tests::delivery::{self, Way, firewall_verdicts, received};
use p4k_tests::{
    Cluster, NODES, Namespace, Node, Pod, PodSpec, SYSTEM_NAMESPACE, assert_mentions, eventually, kubectl,
    run,
};
use serde_json::{Value, json};

const PROBES: usize = 5;

fn app(name: &str, node: Node) -> PodSpec {
    PodSpec::new(name, node).label("app", name)
}

fn pod_port(app: &str) -> Value {
    json!({"name": app, "podSelector": {"matchLabels": {"app": app}}})
}

fn p4(namespace: &Namespace, arguments: &str) -> Value {
    kubectl(&format!("p4 {arguments} -n {} -o json", namespace.name)).json()
}

fn veth_index(pod: &Pod) -> String {
    pod.exec("cat /sys/class/net/eth0/iflink").ok().trim().to_owned()
}

fn send_probes(from: &Pod, to: &Pod, port: u16) {
    let socket = from.udp(0);
    for _ in 0..PROBES {
        socket.send_to(b"probe", (to.ip, port)).unwrap();
    }
}

/// Undoes, when dropped, what the test sets up besides p4k resources: pods in p4k's namespace, a qdisc and a netns.
struct MatrixCleanup<'a>(&'a Cluster, Node);

impl Drop for MatrixCleanup<'_> {
    fn drop(&mut self) {
        let Self(cluster, node) = self;
        let _ = kubectl(&format!("-n {SYSTEM_NAMESPACE} delete pods web near far --wait=false")).result();

        cluster.await_no_pipelines();
        let _ = node.run("tc qdisc delete dev eth0 clsact").result();
        let _ = node.run("ip netns delete lan").result();
    }
}

/// Gives the node our network namespace. Its uplink is a veth, and runs XDP only if the agent can reach the peer,
/// which is here.
fn share_lan_namespace(node: Node) {
    let script = "touch /run/netns/lan; mount --bind /proc/self/fd/0 /run/netns/lan";
    run("sh -ec").arg(format!("cluster-ctl exec {} sh -ec '{script}' </proc/self/ns/net", node.name)).ok();
}

fn redirect_into(web: &Pod, node: Node, near: &Pod) {
    let folder = tempfile::tempdir().unwrap();
    let object = folder.path().join("redirect.o");
    delivery::redirect_object(&veth_index(web), &object);
    let veth =
        node.shell(&format!("ip -o link | awk -F '[:@] ?' '$1 == {} {{ print $2 }}'", veth_index(near)));

    for interface in [veth.trim(), "eth0"] {
        node.shell(&format!("tc qdisc replace dev {interface} clsact"));
        let filter = format!("tc filter add dev {interface} ingress prio 100 bpf da obj /dev/stdin sec tc");
        run("sh -ec").arg(format!("cluster-ctl exec {} {filter} <{}", node.name, object.display())).ok();
    }
}

#[test]
#[ignore = "needs a cluster"]
fn every_way_of_delivery_meets_the_firewall_once() {
    let cluster = Cluster::exclusive();
    let node = NODES[0];
    let _cleanup = MatrixCleanup(&cluster, node);
    let namespace = cluster.system_namespace();
    share_lan_namespace(node);

    let [web, near, far] = namespace.start([app("web", node), app("near", node), app("far", NODES[1])]);
    for client in [&near, &far] {
        eventually("the pods know each other's addresses", || client.reaches(&web, 9));
    }
    redirect_into(&web, node, &near);

    let arrivals = |pipeline: &str| {
        let cells = p4(&namespace, &format!("counter {pipeline} arrivals"));
        cells[0]["packets"].as_u64().unwrap_or(0) as usize
    };

    for mode in ["TC", "XDP"] {
        let uplink = json!({"name": "uplink", "hostInterface": "eth0"});
        let [mut sender, session] = delivery::sender(mode, pod_port("web"), &[pod_port("near"), uplink]);
        sender["spec"]["nodeSelector"] = json!({"matchLabels": {"kubernetes.io/hostname": node.name}});
        namespace.converge(&[&delivery::firewall(mode, json!([pod_port("web")])), &sender, &session]);
        assert_eq!(node.report(&namespace.name, "sender")[format!("{}Ports", mode.to_lowercase())], 3);

        // `trace` cannot know which interface a node receives on, so it is told.
        for (client, entrance) in [(&near, ""), (&far, "--port uplink")] {
            for way in Way::MATRIX {
                let cell = format!("{way:?} from {} in {mode}", client.name);
                let before = ["firewall", "sender"].map(arrivals);

                for (port, expected, verdict) in [(way.closed(), 0, "drop"), (way.open(), PROBES, "passOn")] {
                    let socket = web.udp(port);
                    send_probes(client, &web, port);
                    assert_eq!(received(&socket, expected), expected, "{cell}");

                    let frame = format!("--from {} --to web:{port} --protocol udp", client.name);
                    let trace = p4(&namespace, &format!("trace sender {frame} {entrance}"));
                    assert_eq!(firewall_verdicts(&trace), [verdict], "{cell}: {trace:#}");
                }

                // The sender comes after the firewall in the chain, and does not see frames that it has sent itself.
                let unsent = if matches!(way, Way::Stack | Way::Redirect) { PROBES } else { 0 };
                let after = ["firewall", "sender"].map(arrivals);
                assert_eq!(after, [before[0] + 2 * PROBES, before[1] + unsent], "{cell}");
            }
        }
    }

    let trace = p4(&namespace, &format!("trace firewall --from far --to web:{}", Way::Stack.open()));
    assert_mentions(&trace["legs"][0]["assumptions"].to_string(), &["Services", "pod web"]);
}

/// The destination ports of the probes that a pod has been sent.
fn probe_ports(frames: Vec<Vec<u8>>) -> Vec<u16> {
    let is_probe = |frame: &Vec<u8>| frame.len() > 37 && frame[23] == 17 && frame[36] == 0x70;
    frames.into_iter().filter(is_probe).map(|frame| u16::from_be_bytes([frame[36], frame[37]])).collect()
}

#[test]
#[ignore = "needs a cluster"]
fn a_tenant_cannot_get_round_the_platform() {
    let cluster = Cluster::exclusive();
    let system = cluster.system_namespace();
    let [hostile, other] = ["hostile", "other"].map(|purpose| cluster.namespace(purpose));
    kubectl(&format!("label namespace {} {} tenant=yes", hostile.name, other.name)).ok();

    let [client, own, decoy] = hostile.start(["client", "own", "decoy"].map(|name| app(name, NODES[0])));
    let [neighbour, remote] = other.start([app("neighbour", NODES[0]), app("remote", NODES[1])]);
    let everyone =
        json!({"name": "pods", "podSelector": {}, "namespaceSelector": {"matchLabels": {"tenant": "yes"}}});
    let victims = [&own, &neighbour, &remote];

    for mode in ["TC", "XDP"] {
        let [mut sender, session] =
            delivery::sender(mode, pod_port("own"), &[pod_port("client"), pod_port("decoy")]);
        // The tenant tries a priority on each side of the platform's.
        sender["spec"]["priority"] = if mode == "TC" { 0 } else { 5000 }.into();
        hostile.converge(&[&sender, &session]);
        system.converge(&[&delivery::firewall(mode, json!([everyone]))]);
        for pod in victims.into_iter().chain([&decoy]) {
            eventually("the pods know each other's addresses", || client.reaches(pod, 9));
        }
        let captures = victims.map(Pod::capture);

        let mut attempts = vec![(&decoy, Way::Divert)];
        attempts.extend(victims.map(|victim| (victim, Way::Stack)));
        attempts.extend([Way::Send, Way::Clone, Way::Flood, Way::Link].map(|way| (&own, way)));
        for (pod, way) in &attempts {
            // A clone is of the frame as it came, and so has no rewritten port.
            let disguised = (*way != Way::Clone).then(|| way.disguised());
            for port in [way.closed()].into_iter().chain(disguised).chain([way.open()]) {
                send_probes(&client, pod, port);
            }
        }

        let own_ways = &[Way::Stack, Way::Send, Way::Clone, Way::Flood, Way::Link, Way::Divert][..];
        for (capture, ways) in captures.iter().zip([own_ways, &[Way::Stack], &[Way::Stack]]) {
            let expected: Vec<u16> = ways.iter().flat_map(|way| [way.open(); PROBES]).collect();
            let mut arrived = Vec::new();
            eventually("the open probes arrive", || {
                arrived.extend(probe_ports(capture.frames()));
                arrived.len() >= expected.len()
            });

            arrived.sort_unstable();
            assert_eq!(arrived, expected, "{mode}");
        }

        let frame = format!("--from client --to own:{} --protocol udp", Way::Send.disguised());
        let trace = p4(&hostile, &format!("trace sender {frame}"));
        let last = trace["legs"].as_array().unwrap().last().unwrap();
        assert_eq!(
            (&last["pipeline"], &last["verdicts"][0]["verdict"]),
            (&json!("firewall"), &json!("drop"))
        );
    }
}
