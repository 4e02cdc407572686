//! The control plane with 100,000 entries: time to `Ready`, one entry's way to the packet, and memory.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use kube::api::{Api, ApiResource, DynamicObject, GroupVersionKind, Patch, PatchParams, WatchEvent};
use p4k_tests::gate::{self, OPEN};
use p4k_tests::{Cluster, NODES, Pod, PodSpec, SYSTEM_NAMESPACE, edit, kubectl};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

const ENTRIES_PER_OBJECT: u32 = 2500;
const EDITS: usize = 200;
const PROBE_PERIOD: Duration = Duration::from_micros(500);
const WAIT_LIMIT: Duration = Duration::from_secs(120);

struct EntryClient {
    runtime: Runtime,
    api: Api<DynamicObject>,
}

impl EntryClient {
    fn of(namespace: &str) -> Self {
        let runtime = Runtime::new().unwrap();
        let client = runtime.block_on(kube::Client::try_default()).unwrap();
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("p4k.dev", "v1alpha1", "TableEntry"));
        Self { runtime, api: Api::namespaced_with(client, namespace, &resource) }
    }

    async fn apply(&self, object: &Value) {
        let name = object["metadata"]["name"].as_str().unwrap();
        self.api.patch(name, &PatchParams::apply("benchmark"), &Patch::Apply(object)).await.unwrap();
    }

    /// Applies the objects. Returns how long it took until all were stored, and until all were ready.
    fn converge(&self, objects: &[Value]) -> (Duration, Duration) {
        let both = async {
            let mut events = self.api.watch(&Default::default(), "0").await.unwrap().boxed();
            let start = Instant::now();
            let written = async {
                stream::iter(objects).for_each_concurrent(2, |object| self.apply(object)).await;
                start.elapsed()
            };

            let ready = async {
                let mut ready = BTreeSet::new();
                while ready.len() < objects.len() {
                    if let WatchEvent::Modified(object) = events.try_next().await.unwrap().unwrap()
                        && object.data["status"]["conditions"][0]["status"] == "True"
                    {
                        ready.insert(object.metadata.name);
                    }
                }
                start.elapsed()
            };

            tokio::time::timeout(WAIT_LIMIT, futures::future::join(written, ready)).await.unwrap()
        };
        self.runtime.block_on(both)
    }
}

fn bulk(kind: &str, count: u32) -> Vec<Value> {
    let entry = |number: u32| {
        let network = Ipv4Addr::from((0x0010_0000 + number * 7) << 8);
        let length = 24 + number % 8;
        let source = if kind == "exact" { network.to_string() } else { format!("{network}/{length}") };
        json!({"match": {"src": source}, "action": "allow"})
    };

    let object = |first: u32| {
        gate::entries(&format!("bulk-{first}"), (first..first + ENTRIES_PER_OBJECT).map(entry).collect())
    };

    (0..count).step_by(ENTRIES_PER_OBJECT as usize).map(object).collect()
}

fn pipeline(kind: &str) -> Value {
    let mut pipeline = gate::pipeline();
    let spec = &mut pipeline["spec"];
    spec["source"]["inline"] =
        edit(gate::SOURCE, "ternary; meta.service: range;", &format!("{kind};")).into();
    spec["source"]["defines"] = json!({"SIZE": 110_000});
    spec["nodeSelector"] = json!({"matchLabels": {"kubernetes.io/hostname": NODES[0].name}});
    pipeline
}

/// Sends probes until one is delivered, if `arrives`, and otherwise until 40 in a row are lost.
fn probe_until(sender: &UdpSocket, receiver: &UdpSocket, arrives: bool) {
    let start = Instant::now();
    let mut missed = 0;
    while receiver.recv(&mut [0; 8]).is_ok() {}

    while arrives || missed < 40 {
        assert!(start.elapsed() < WAIT_LIMIT, "the entry never took effect");
        sender.send(b"probe").ok();
        match receiver.recv(&mut [0; 8]) {
            Ok(_) if arrives => return,
            Ok(_) => missed = 0,
            Err(_) => missed += 1,
        }
        std::thread::sleep(PROBE_PERIOD);
    }
}

/// The sorted times from a write that allows `client` to the first datagram that gets through.
fn latencies(entries: &EntryClient, client: &Pod, server: &Pod) -> Vec<Duration> {
    let sender = client.udp(0);
    let receiver = server.udp(OPEN);
    sender.connect((server.ip, OPEN)).unwrap();
    receiver.set_nonblocking(true).unwrap();

    let set = |action| {
        let entry = json!({"match": {"src": client.ip}, "action": action});
        entries.runtime.block_on(entries.apply(&gate::entries("one", json!([entry]))));
    };

    let once = |_| {
        set("deny");
        probe_until(&sender, &receiver, false);
        // Lets the agent's report and the operator's status for that edit finish, so that they are not timed.
        std::thread::sleep(Duration::from_millis(150));

        let start = Instant::now();
        std::thread::scope(|scope| {
            scope.spawn(|| set("allow"));
            probe_until(&sender, &receiver, true);
            start.elapsed()
        })
    };

    let mut times: Vec<Duration> = (0..EDITS).map(once).collect();
    times.sort();
    times
}

#[test]
#[ignore = "needs a cluster"]
fn a_hundred_thousand_entries() {
    let cluster = Cluster::exclusive();
    let agent = NODES[0].agent();
    let operator =
        Pod::find(&kubectl(&format!("-n {SYSTEM_NAMESPACE} get pod {} -o json", cluster.leader())).json());

    let mebibytes = |pod: &Pod, field| pod.memory(field) / 1024;
    println!(
        "idle: agent {} MiB, operator {} MiB",
        mebibytes(&agent, "VmRSS"),
        mebibytes(&operator, "VmRSS")
    );

    for kind in ["exact", "lpm", "ternary"] {
        let namespace = cluster.namespace(&format!("entries-{kind}"));
        let entries = EntryClient::of(&namespace.name);
        namespace.converge(&[&pipeline(kind)]);
        let [client, server] =
            namespace.start([gate::pod("client", NODES[0]), PodSpec::new("server", NODES[0])]);

        for count in [10_000, 100_000] {
            namespace.kubectl("delete tableentries --all --wait=false").ok();
            let (written, ready) = entries.converge(&bulk(kind, count));
            println!("{kind}, {count} entries: stored after {written:.2?}, Ready after {ready:.2?}");
        }

        let times = latencies(&entries, &client, &server);
        println!(
            "{kind}, one entry among them: p50 {:.1?}, p99 {:.1?}",
            times[EDITS / 2 - 1],
            times[EDITS * 99 / 100 - 1]
        );

        for (name, pod) in [("agent", &agent), ("operator", &operator)] {
            println!("{kind}, {name}: {} MiB, peak {} MiB", mebibytes(pod, "VmRSS"), mebibytes(pod, "VmHWM"));
        }
    }
}
