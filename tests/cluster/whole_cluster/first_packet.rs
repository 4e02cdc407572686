//! The CNI plugin, under a real kubelet and containerd.

use std::collections::BTreeSet;
use std::net::{IpAddr, TcpListener};
use std::time::Duration;

use nix::sys::signal::Signal;
use p4k_tests::gate::{self, CLOSED, OPEN};
use p4k_tests::{Capture, Cluster, NODES, Namespace, Node, Pod, PodSpec, eventually, eventually_within};
use serde_json::{Value, json};

const CONFLIST: &str = "/etc/cni/net.d/10-pods.conflist";

/// The destination of "eager" pods, which send as soon as they start. Each connects to the closed port, and sends
/// one ping that only its own entry allows. Once that is answered, it connects to the open port.
pub struct Sink {
    pub pod: Pod,
    arrivals: Capture,
    answered: BTreeSet<IpAddr>,
    _listener: TcpListener,
}

impl Sink {
    pub fn start(namespace: &Namespace) -> Self {
        let [pod] = namespace.start([PodSpec::new("sink", NODES[0])]);
        let listener = pod.inside(|| TcpListener::bind((pod.ip, OPEN))).unwrap();

        Self { arrivals: pod.capture(), answered: BTreeSet::new(), _listener: listener, pod }
    }

    /// The pipeline, and the entries that allow each eager pod and the sink.
    pub fn resources(&self) -> [Value; 2] {
        let from = |source: Value| json!({"match": {"src": source, "service": format!("0..{OPEN}")}, "priority": 1, "action": "allow"});
        let mut each_pod = from("$(pod.ip)".into());
        each_pod["forEachPod"] = gate::selector();

        [gate::pipeline(), gate::entries("open", json!([each_pod, from(self.pod.ip.to_string().into())]))]
    }

    pub fn eager_pod(&self, number: usize, node: Node) -> Value {
        let script =
            format!("nc {0} {CLOSED} & ping -c 1 -W 60 {0} && nc {0} {OPEN}; sleep 3600", self.pod.ip);

        gate::pod(&format!("eager-{number}"), node).script(&script).manifest()
    }

    /// How many pods have had their ping answered. It fails if any has leaked a packet.
    pub fn answered(&mut self) -> usize {
        for (source, destination) in self.arrivals.syns() {
            assert_eq!(destination.port(), OPEN, "{source} leaked a packet");
            self.answered.insert(source);
        }
        self.answered.len()
    }

    pub fn await_answered(&mut self, count: usize) {
        eventually_within(Duration::from_secs(400), "every pod's first ping is answered", || {
            self.answered() == count
        });
    }

    pub fn forget_answered(&mut self) {
        self.answered();
        self.answered.clear();
    }
}

pub fn assert_first_packets_meet_the_pipeline(namespace: &Namespace, nodes: &[Node], count: usize) {
    let mut sink = Sink::start(namespace);
    namespace.converge(&sink.resources().each_ref());

    let placements = nodes.iter().cycle().take(count).enumerate();
    let pods: Vec<_> = placements.map(|(number, node)| sink.eager_pod(number, *node)).collect();
    namespace.apply(&pods.iter().collect::<Vec<_>>());

    sink.await_answered(count);
}

/// The configuration as the primary CNI would write it.
pub fn read_primary(node: Node) -> Value {
    let mut config = node.run("cat").arg(CONFLIST).json();
    config["plugins"].as_array_mut().unwrap().truncate(1);
    config
}

pub fn write_primary(node: Node, config: &Value) {
    node.run("tee").arg(CONFLIST).input(config).ok();
}

pub fn rewrite_primary(node: Node, config: &Value) {
    write_primary(node, config);
    eventually("the agent chains its plugin again", || {
        node.shell(&format!("cat {CONFLIST}")).contains("p4k-cni")
    });
}

#[test]
#[ignore = "needs a cluster"]
fn pods_that_send_at_once_leak_nothing_after_bridge_or_ptp() {
    let cluster = Cluster::exclusive();
    let node = NODES[2];
    let namespace = cluster.namespace("first-packet");
    let rewrite = |config: &Value| rewrite_primary(node, config);
    let mut config = read_primary(node);
    let original = config.clone();
    config["plugins"][0] = json!({"type": "ptp", "ipam": original["plugins"][0]["ipam"]});

    rewrite(&config);

    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        assert_first_packets_meet_the_pipeline(&namespace, &NODES, 18);
        assert!(
            node.shell("ip route").lines().any(|route| route.contains("dev veth")),
            "ptp made no interface"
        );
    }));

    rewrite(&original);
    outcome.unwrap();
}

#[test]
#[ignore = "needs a cluster"]
fn only_pods_beside_a_pipeline_wait_for_a_stuck_agent_even_across_a_rewrite() {
    let cluster = Cluster::exclusive();
    let node = NODES[1];
    let gated = cluster.namespace("held");
    let free = cluster.namespace("free");
    gated.converge(&[&gate::pipeline(), &gate::open(&[OPEN])]);

    let agent = node.agent();
    agent.signal(Signal::SIGSTOP);
    write_primary(node, &read_primary(node));
    gated.apply(&[&gate::pod("client", node).manifest()]);
    let [server] = free.start([PodSpec::new("server", node)]);

    let is_held = || {
        node.shell(
            "grep -ls K8S_POD_NAME=client /proc/[0-9]*/environ | sed s/environ/comm/ | xargs -r cat || true",
        )
        .contains("p4k-cni")
    };

    let phase = || gated.get("pod/client")["status"]["phase"].clone();
    eventually("the pod is held, or runs", || is_held() || phase() != "Pending");
    let phase = phase();

    agent.kill();
    assert_eq!(phase, "Pending");

    gated.await_ready("pod/client");
    gated.pod("client").assert_filtered(&server, OPEN, CLOSED);
}
