//! A node in a sandbox, with one pipeline named `filter`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use p4k_artifact::Artifact;
use p4k_compiler::{Options, frontend};
use p4k_crds::release::{ArtifactRef, Revision};
use p4k_crds::{Kind, Object, PipelineReport};
use p4k_datapath::sandbox::{Namespace, Sandbox, Tap};
use p4k_datapath::{Datapath, DropReason};
use p4k_node_agent::engine::{DesiredPipeline, Engine, KnownPod, World};
use p4k_plan::{PipelineName, Pod};
use serde_json::{Value, json};

pub static BLOCKED: LazyLock<Arc<Artifact>> = LazyLock::new(|| build("blocked"));
/// The same program, with another name for its table.
pub static DENIED: LazyLock<Arc<Artifact>> = LazyLock::new(|| build("denied"));

fn build(table: &str) -> Arc<Artifact> {
    let files = BTreeMap::from([("filter.p4".to_owned(), include_str!("filter.p4"))]);
    let program = frontend::compile(&files, "filter.p4", &[("TABLE".into(), table.into())]).unwrap().program;
    Arc::new(p4k_compiler::build(&program, &Options { xdp: false }).unwrap())
}

pub fn name() -> PipelineName {
    PipelineName::new("shop", "filter")
}

pub fn pod_ports() -> Value {
    json!([{"name": "pods", "podSelector": {"matchLabels": {"guarded": "yes"}}}])
}

/// Entries that deny the pods which have the label `bad`.
pub fn deny_bad_pods(table: &str) -> Value {
    let entry = json!({"forEachPod": {"matchLabels": {"bad": "yes"}}, "match": {"ingress_port": "$(pod.port)"}, "action": "deny"});
    json!({"pipeline": "filter", "table": table, "entries": [entry]})
}

#[derive(Debug, PartialEq, Eq)]
pub enum FrameOutcome {
    Unseen,
    Passed,
    Dropped,
}

pub struct TestNode {
    pub sandbox: Sandbox,
    pub engine: Engine,
    generation: i64,
}

impl TestNode {
    pub fn new() -> Self {
        let sandbox = Sandbox::enter().unwrap();
        let mut engine = Engine::new(Datapath::open(&sandbox.pin_folder()).unwrap()).unwrap();
        engine.guard_host_interfaces();
        engine.world.is_complete = true;
        Self { sandbox, engine, generation: 0 }
    }

    /// The new engine has the old one's world, which it does not know to be complete.
    pub fn restart(self) -> Self {
        let Self { sandbox, mut engine, generation } = self;
        engine.run_periodic_tasks();
        let world = std::mem::take(&mut engine.world);
        drop(engine);

        // A process that another test is starting holds a copy of the lock until it has been executed.
        let deadline = Instant::now() + Duration::from_secs(20);
        let mut attempts = std::iter::repeat_with(|| Datapath::open(&sandbox.pin_folder()));
        let datapath = attempts.find(|opened| opened.is_ok() || Instant::now() > deadline).unwrap().unwrap();

        let mut engine = Engine::new(datapath).unwrap();
        engine.guard_host_interfaces();
        engine.world = World { is_complete: false, ..world };
        Self { sandbox, engine, generation }
    }

    /// Releases a revision of the pipeline, as the operator would. Returns its id.
    pub fn release(&mut self, artifact: &Arc<Artifact>, ports: Value) -> String {
        let (reference, _) = ArtifactRef::publish(&artifact.to_bytes().unwrap(), String::new(), 0);
        self.engine.world.artifacts.insert(reference.digest.clone(), Ok(artifact.clone()));

        let spec = serde_json::from_value(json!({"source": {}, "ports": ports})).unwrap();
        let revision = Revision::new(reference, &spec);
        let id = revision.id.clone();

        let pipeline = DesiredPipeline { uid: "first".into(), revision: Some(revision), declared: None };
        self.engine.world.pipelines.insert(name(), pipeline);
        id
    }

    pub fn set_entries(&mut self, spec: Value) {
        self.generation += 1;
        self.engine.world.catalog.apply(Object {
            kind: Kind::TableEntry,
            namespace: "shop".into(),
            name: "entries".into(),
            uid: "entries".into(),
            generation: self.generation,
            created: 0,
            spec: (&spec).into(),
        });
    }

    /// Adds or replaces a Pod object. Each of `labels` has the value `yes`.
    pub fn set_pod(&mut self, name: &str, labels: &[&str], ip: Option<IpAddr>) {
        let labels = labels.iter().map(|&label| (label.into(), "yes".into())).collect();
        let pod = Pod {
            namespace: "shop".into(),
            name: name.into(),
            uid: name.into(),
            labels,
            ips: Vec::from_iter(ip),
            ..Pod::default()
        };

        let known = KnownPod { pod, is_local: true, runtime_uid: name.into() };
        self.engine.world.pods.entry("shop".into()).or_default().insert(name.into(), known);
    }

    /// A pod that was started without the CNI plugin.
    pub fn running_pod(&mut self, name: &str, labels: &[&str], ip: IpAddr) -> Tap {
        let namespace = self.sandbox.namespace(name).unwrap();
        self.set_pod(name, labels, Some(ip));
        self.add_veth(&namespace, name, "eth0", ip)
    }

    pub fn add_veth(&self, namespace: &Namespace, veth: &str, interface: &str, ip: IpAddr) -> Tap {
        self.sandbox.veth_into(veth, namespace, interface).unwrap();
        namespace.add_address(interface, ip, 24).unwrap();
        namespace.run(|| Tap::open(interface).unwrap()).unwrap()
    }

    pub fn reconcile(&mut self) -> PipelineReport {
        self.engine.reconcile();
        self.report()
    }

    pub fn report(&self) -> PipelineReport {
        self.engine.status().unwrap().pipelines.pop().unwrap_or_default()
    }

    /// Sends a frame, and says what the pipeline did with it.
    ///
    /// A veth delivers the frame before `send` returns, unless the CPU is very busy.
    pub fn send_frame(&self, tap: &Tap) -> FrameOutcome {
        let counts = || {
            self.engine
                .datapath()
                .stats(&name())
                .map_or((0, 0), |stats| (stats.packets, stats.drops[&DropReason::Program]))
        };

        let (packets_before, drops_before) = counts();
        tap.send(&[2; 64]).unwrap();
        std::thread::sleep(Duration::from_millis(50));
        let (packets, drops) = counts();

        match (packets > packets_before, drops > drops_before) {
            (false, _) => FrameOutcome::Unseen,
            (true, false) => FrameOutcome::Passed,
            (true, true) => FrameOutcome::Dropped,
        }
    }
}

pub fn ip(last: u8) -> IpAddr {
    [10, 0, 0, last].into()
}
