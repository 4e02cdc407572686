//! Random changes and crashes, after which the kernel must equal the resources.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};
use std::{env, fs};

use p4k_tests::gate::{self, OPEN};
use p4k_tests::{
    Cluster, KernelObjects, NODES, Namespace, Node, Pod, PodSpec, SYSTEM_NAMESPACE, eventually, kubectl,
};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

const PORTS: [u16; 4] = [6000, 6001, 6002, 6003];
const POD_SLOTS: usize = 4;
/// Its agent is never killed, so that a slow leak has the time to show.
const STABLE_NODE: Node = NODES[0];

/// One namespace's resources, as last applied.
struct Tenant<'a> {
    namespace: Namespace<'a>,
    pipeline: Option<Value>,
    open: BTreeSet<u16>,
    /// Whether each pod is selected.
    pods: BTreeMap<String, bool>,
}

impl Tenant<'_> {
    fn change_at_random(&mut self, random: &mut StdRng) {
        match random.random_range(0..10) {
            0 => {
                if let Some(pipeline) = self.pipeline.take() {
                    self.namespace.delete(&pipeline);
                }
            }
            1..=2 => self.edit_pipeline(random),
            3..=5 => self.toggle_port(*PORTS.choose(random).unwrap()),
            _ => self.change_pod(random),
        }
    }

    fn edit_pipeline(&mut self, random: &mut StdRng) {
        let mut pipeline = gate::pipeline();
        pipeline["spec"]["mode"] = json!(["TC", "XDP"].choose(random));
        pipeline["spec"]["source"]["defines"] = json!({"SIZE": ([64, 128].choose(random))});
        self.namespace.apply(&[&pipeline]);
        self.pipeline = Some(pipeline);
    }

    fn toggle_port(&mut self, port: u16) {
        let entry = gate::entries(&format!("port-{port}"), json!([gate::rule(port, 1, "allow")]));
        if self.open.remove(&port) {
            self.namespace.delete(&entry);
        } else {
            self.namespace.apply(&[&entry]);
            self.open.insert(port);
        }
    }

    fn change_pod(&mut self, random: &mut StdRng) {
        let name = format!("pod-{}", random.random_range(0..POD_SLOTS));
        match self.pods.remove(&name) {
            None => {
                self.namespace.apply(&[&gate::pod(&name, *NODES.choose(random).unwrap()).manifest()]);
                self.pods.insert(name, true);
            }
            Some(is_selected) if random.random() => {
                let label = if is_selected { "no" } else { "yes" };
                self.namespace.kubectl(&format!("label pod {name} --overwrite gated={label}")).ok();
                self.pods.insert(name, !is_selected);
            }
            Some(_) => drop(self.namespace.kubectl(&format!("delete pod {name}")).ok()),
        }
    }

    fn assert_packets_meet_the_resources(&self, server: &Pod) {
        self.namespace.await_ready("p4k --all");
        for (name, is_selected) in &self.pods {
            self.namespace.await_ready(&format!("pod/{name}"));
            let pod = self.namespace.pod(name);
            let expected = PORTS.map(|port| !is_selected || self.open.contains(&port));
            eventually(&format!("{name} reaches {expected:?} of {PORTS:?}"), || {
                pod.reaches(server, OPEN) && PORTS.map(|port| pod.reaches(server, port)) == expected
            });
        }
    }
}

fn kill_at_random(random: &mut StdRng) {
    let pods = kubectl(&format!("-n {SYSTEM_NAMESPACE} get pods -l app.kubernetes.io/name=p4k")).items();
    let is_stable_agent =
        |pod: &&Value| pod["spec"]["nodeName"] == STABLE_NODE.name && pod["spec"]["hostNetwork"] == true;
    let victims: Vec<_> = pods.iter().filter(|pod| !is_stable_agent(pod)).filter_map(Pod::try_find).collect();

    if let Some(victim) = victims.choose(random) {
        victim.kill();
        // A new pod starts at once, where the kubelet would make a crashed one wait for minutes.
        kubectl(&format!("-n {SYSTEM_NAMESPACE} delete pod {} --wait=false", victim.name)).ok();
    }
}

/// How many files and how many sockets a process has open. Sockets come and go with its watches.
fn descriptors(pod: &Pod) -> (usize, usize) {
    let targets: Vec<_> =
        fs::read_dir(pod.proc("fd")).unwrap().filter_map(|fd| fs::read_link(fd.ok()?.path()).ok()).collect();
    let sockets = targets.iter().filter(|target| target.to_string_lossy().starts_with("socket:")).count();
    (targets.len() - sockets, sockets)
}

/// P4K_SOAK_SEED chooses another sequence.
pub fn soak(duration: Duration) {
    let seed = env::var("P4K_SOAK_SEED").map_or(1, |seed| seed.parse().unwrap());
    let cluster = Cluster::exclusive();
    let mut random = StdRng::seed_from_u64(seed);
    let agent = STABLE_NODE.agent();
    let pins = NODES.map(Node::pins);
    let (files, sockets) = descriptors(&agent);
    let baseline: BTreeSet<_> = NODES.into_iter().flat_map(|node| node.kernel_objects().0).collect();

    let mut tenants = ["soak-a", "soak-b"].map(|name| Tenant {
        namespace: cluster.namespace(name),
        pipeline: None,
        open: BTreeSet::new(),
        pods: BTreeMap::new(),
    });

    for tenant in &mut tenants {
        tenant.edit_pipeline(&mut random);
        tenant.namespace.apply(&[&gate::open(&[OPEN])]);
    }

    let [server] = tenants[0].namespace.start([PodSpec::new("server", STABLE_NODE)]);

    let start = Instant::now();
    let mut steps = 0;
    let mut seen = KernelObjects::default();
    let mut memory = Vec::new();
    while start.elapsed() < duration {
        steps += 1;
        tenants[random.random_range(0..2)].change_at_random(&mut random);

        if steps % 20 == 0 {
            seen.0.extend(NODES.choose(&mut random).unwrap().kernel_objects().0.difference(&baseline));
            kill_at_random(&mut random);
        }

        memory.push(agent.memory("RssAnon"));
        std::thread::sleep(Duration::from_millis(200));
    }

    for tenant in tenants.iter_mut().filter(|tenant| tenant.pipeline.is_none()) {
        tenant.edit_pipeline(&mut random);
    }

    cluster.await_p4k();
    tenants.iter().for_each(|tenant| tenant.assert_packets_meet_the_resources(&server));
    for node in NODES {
        seen.0.extend(node.kernel_objects().0.difference(&baseline));
    }

    drop(tenants);
    cluster.await_no_pipelines();
    eventually("no pin is left", || {
        NODES.iter().zip(&pins).all(|(node, before)| node.pins().is_subset(before))
    });
    eventually("no program, map or link is left", || seen.alive().0.is_empty());
    eventually("no descriptor is left", || {
        let (files_now, sockets_now) = descriptors(&agent);
        files_now <= files && sockets_now <= sockets + 4
    });

    let peaks: Vec<_> =
        memory.chunks(memory.len().div_ceil(3)).map(|third| third.iter().max().unwrap()).collect();
    println!("seed {seed}: {steps} changes, {} kills, {} kernel objects followed", steps / 20, seen.0.len());
    println!("the agent's peak heap in each third of the run, in KiB: {peaks:?}");
    // The heap takes minutes to reach its working size.
    if duration >= Duration::from_mins(10) {
        assert!(*peaks[2] <= peaks[1] + peaks[1] / 10, "the agent's heap is still growing");
    }
}

#[test]
#[ignore = "needs a cluster"]
fn a_short_soak_leaves_the_kernel_equal_to_the_resources() {
    soak(Duration::from_secs(20));
}
