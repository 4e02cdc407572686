//! The operator and the API server, with thousands of simulated agents that repeat what a real one reports.

use std::env;
use std::sync::LazyLock;
use std::time::Instant;

use futures::{StreamExt, stream};
use kube::api::{
    Api, ApiResource, DeleteParams, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams,
};
use p4k_tests::gate::{self, OPEN, SPARE};
use p4k_tests::{Cluster, NODES, Pod, SYSTEM_NAMESPACE, eventually, kubectl};
use serde_json::{Value, json};

static SIMULATED: LazyLock<usize> =
    LazyLock::new(|| env::var("P4K_SIMULATED_NODES").map_or(5000, |count| count.parse().unwrap()));
const LABEL: &str = "simulated";

struct Simulator {
    runtime: tokio::runtime::Runtime,
    nodes: Api<DynamicObject>,
    states: Api<DynamicObject>,
}

impl Simulator {
    fn start() -> Self {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let client = runtime.block_on(kube::Client::try_default()).unwrap();

        let api = |group, version, kind| {
            Api::all_with(
                client.clone(),
                &ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind)),
            )
        };

        let simulator =
            Self { nodes: api("", "v1", "Node"), states: api("p4k.dev", "v1alpha1", "P4NodeState"), runtime };

        let ready = json!({"conditions": [{"type": "Ready", "status": "True"}]});
        simulator.create_all(&simulator.nodes, &json!({"apiVersion": "v1", "kind": "Node", "status": ready}));
        simulator.create_all(
            &simulator.states,
            &json!({"apiVersion": "p4k.dev/v1alpha1", "kind": "P4NodeState", "spec": {}}),
        );

        simulator
    }

    fn for_each(&self, work: impl AsyncFn(String)) {
        let names = stream::iter((0..*SIMULATED).map(|number| format!("{LABEL}-{number}")));
        self.runtime.block_on(names.for_each_concurrent(32, |name| work(name)));
    }

    fn create_all(&self, api: &Api<DynamicObject>, template: &Value) {
        self.for_each(async |name| {
            let mut object = template.clone();
            object["metadata"] = json!({"name": name, "labels": {LABEL: "yes"}});
            api.create(&Default::default(), &serde_json::from_value(object).unwrap()).await.unwrap();
        });
    }

    fn report(&self, pipeline: &Value) {
        let patch = Patch::Merge(json!({"status": {"pipelines": [pipeline]}}));
        self.for_each(async |name| {
            drop(self.states.patch_status(&name, &PatchParams::default(), &patch).await.unwrap())
        });
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        let simulated = ListParams::default().labels(LABEL);
        for api in [&self.nodes, &self.states] {
            let _ = self.runtime.block_on(api.delete_collection(&DeleteParams::default(), &simulated));
        }
    }
}

/// P4K_SIMULATED_NODES changes their number.
#[test]
#[ignore = "needs a cluster"]
fn thousands_of_nodes_cost_one_write_each() {
    let cluster = Cluster::exclusive();
    let namespace = cluster.namespace("scale");
    let bulk = gate::entries("bulk", (6000..7000).map(|port| gate::rule(port, 1, "allow")).collect());
    namespace.converge(&[&gate::pipeline(), &bulk, &gate::open(&[OPEN])]);

    let leader =
        Pod::find(&kubectl(&format!("-n {SYSTEM_NAMESPACE} get pod {} -o json", cluster.leader())).json());
    let memory_before = leader.memory("VmRSS");

    // The controller manager would mark the simulated nodes, which have no kubelet, as not ready.
    let _outage = cluster.stop("controller-manager");
    let simulator = Simulator::start();
    let real_report = || NODES[0].report(&namespace.name, "gate");
    let old_report = real_report();
    simulator.report(&old_report);

    let everyone = format!("{0}/{0}", *SIMULATED + NODES.len());
    eventually("all nodes are counted", || namespace.get("p4pipeline/gate")["status"]["nodes"] == everyone);
    namespace.await_ready("p4k --all");

    let writes_before = cluster.writes().len();
    let start = Instant::now();
    namespace.apply(&[&gate::open(&[OPEN, SPARE])]);
    eventually("a real node applies it", || real_report() != old_report);
    namespace.kubectl("wait --for=condition=Ready --timeout=0 tableentry/open").fails();
    simulator.report(&real_report());
    let reported = start.elapsed();
    namespace.await_ready("tableentry/open");
    let ready = start.elapsed() - reported;

    let writes = cluster.writes().into_iter().skip(writes_before);
    let by_operator =
        writes.filter(|write| write.account == "p4k-operator" && write.resource != "leases").count();
    println!(
        "one entry change on {everyone} nodes: all had reported after {reported:.1?}, and it was Ready {ready:.1?} later"
    );
    println!(
        "the operator made {by_operator} writes; its memory was {memory_before} KiB, and peaked at {} KiB",
        leader.memory("VmHWM")
    );
    assert!(by_operator < *SIMULATED / 10);
}
