//! What an agent costs in a cluster whose other nodes have many pods that no object selects.

use std::env;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use p4k_tests::gate;
use p4k_tests::{Cluster, NODES, Namespace, Node, PodSpec, SYSTEM_NAMESPACE, eventually, kubectl, run};
use serde_json::{Value, json};

const NODE: Node = NODES[0];
const PODS_PER_NODE: usize = 100;
/// The most operations that etcd takes in one transaction.
const PODS_PER_WRITE: usize = 128;

/// Pods of nodes that do not exist. They are written straight to the local cluster's etcd, which takes a fraction of
/// the time, and go when this is dropped.
struct SimulatedPods {
    key_prefix: String,
}

impl SimulatedPods {
    fn create(namespace: &Namespace, count: usize) -> Self {
        let create = namespace.kubectl("create --dry-run=server -o json -f -");
        let mut pod = create.input(PodSpec::new("template", NODE).label("app", "other").manifest()).json();
        let pods = Self { key_prefix: format!("/registry/pods/{}/simulated-", namespace.name) };

        let mut put = |number: usize| {
            let ip = std::net::Ipv4Addr::from_bits(0x0a80_0000 + number as u32);
            pod["metadata"]["name"] = format!("simulated-{number}").into();
            pod["metadata"]["uid"] = format!("simulated-{number}").into();
            pod["spec"]["nodeName"] = format!("simulated-{}", number / PODS_PER_NODE).into();
            pod["status"] = json!({"phase": "Running", "podIP": ip, "podIPs": [{"ip": ip}]});

            let key = STANDARD.encode(format!("{}{number}", pods.key_prefix));
            json!({"request_put": {"key": key, "value": STANDARD.encode(pod.to_string())}})
        };
        for first in (0..count).step_by(PODS_PER_WRITE) {
            let puts: Vec<_> = (first..count.min(first + PODS_PER_WRITE)).map(&mut put).collect();
            etcd("txn", &json!({"success": puts})).unwrap();
        }

        // Version 0 reads the API server's cache, which has then caught up.
        let last =
            format!("/api/v1/namespaces/{}/pods/simulated-{}?resourceVersion=0", namespace.name, count - 1);
        eventually("the API server has the pods", || kubectl(&format!("get --raw {last}")).result().is_ok());
        pods
    }
}

impl Drop for SimulatedPods {
    fn drop(&mut self) {
        let [key, range_end] = ["0", ":"].map(|digit| STANDARD.encode(self.key_prefix.clone() + digit));
        let _ = etcd("deleterange", &json!({"key": key, "range_end": range_end}));
    }
}

fn etcd(method: &str, request: &Value) -> Result<String, String> {
    run(&format!("curl -fsS --noproxy * -d @- http://127.0.0.1:2379/v3/kv/{method}")).input(request).result()
}

/// Restarts the agent. Returns the peak KiB of the new one's memory, and the bytes that it read to become ready.
fn cost_of_starting() -> [u64; 2] {
    let old = NODE.agent();
    let restarts = || {
        let pod = kubectl(&format!("-n {SYSTEM_NAMESPACE} get pod {} -o json", old.name)).json();
        pod["status"]["containerStatuses"][0]["restartCount"].as_u64().unwrap()
    };
    let before = restarts();
    old.kill();
    eventually("the agent has restarted", || restarts() > before);
    let agent = NODE.agent();

    // Its idle connections stay open for a minute and a half, so none has closed yet.
    let sockets = NODE.run("ss --tcp --info --processes --no-header --oneline dport = :443").ok();
    let ours = sockets.lines().filter(|line| line.contains("\"p4k-agent\"")).flat_map(str::split_whitespace);
    let bytes = ours.filter_map(|field| field.strip_prefix("bytes_received:")?.parse::<u64>().ok()).sum();
    assert!(bytes > 0, "{sockets}");

    [agent.memory("VmHWM"), bytes]
}

/// P4K_SIMULATED_PODS changes their number. They share a namespace with an entry that follows other pods.
#[test]
#[ignore = "needs a cluster"]
fn an_agents_cost_with_pods_that_nothing_selects() {
    let count = env::var("P4K_SIMULATED_PODS").map_or(50_000, |count| count.parse().unwrap());
    let cluster = Cluster::exclusive();
    let namespace = cluster.namespace("elsewhere");

    let mut entry = gate::rule(gate::OPEN, 1, "allow");
    entry["match"]["src"] = "$(pod.ip)".into();
    entry["forEachPod"] = gate::selector();
    namespace.converge(&[&gate::pipeline(), &gate::entries("open", [entry].into())]);
    namespace.start([gate::pod("here", NODE), gate::pod("there", NODES[1])]);

    // The controller manager would delete the pods of nodes that do not exist.
    let _outage = cluster.stop("controller-manager");
    let without = cost_of_starting();
    let _pods = SimulatedPods::create(&namespace, count);
    let with = cost_of_starting();

    for (index, what) in ["peak memory in KiB", "bytes read from the API server"].into_iter().enumerate() {
        let ratio = with[index] as f64 / without[index] as f64;
        println!(
            "an agent's {what}: {} with no other pods, {} with {count}: {ratio:.2}",
            without[index], with[index]
        );
    }
}
