//! The cluster's nodes: their agents, their reports and their BPF objects.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::{Pod, Run, SYSTEM_NAMESPACE, eventually, kubectl, run};

pub const NODES: [Node; 3] = [Node { name: "node1" }, Node { name: "node2" }, Node { name: "node3" }];

#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub name: &'static str,
}

/// BPF objects, each as its kind and its id.
#[derive(Debug, Default, PartialEq)]
pub struct KernelObjects(pub BTreeSet<(&'static str, u64)>);

impl Node {
    /// A command in the node's namespaces.
    pub fn run(self, line: &str) -> Run {
        run(&format!("cluster-ctl exec {} {line}", self.name))
    }

    #[track_caller]
    pub fn shell(self, script: &str) -> String {
        self.run("sh -ec").arg(script).ok()
    }

    /// The node's agent, once it is ready.
    pub fn agent(self) -> Pod {
        let selectors =
            format!("-l app.kubernetes.io/component=agent --field-selector=spec.nodeName={}", self.name);
        let mut ready = None;

        eventually(&format!("the agent of {} is ready", self.name), || {
            let agents = kubectl(&format!("-n {SYSTEM_NAMESPACE} get pods {selectors}")).items();
            ready = agents
                .iter()
                .filter(|agent| agent["status"]["containerStatuses"][0]["ready"] == true)
                .find_map(Pod::try_find);
            ready.is_some()
        });

        ready.unwrap()
    }

    /// What the node reports of a pipeline; null if nothing.
    pub fn report(self, namespace: &str, pipeline: &str) -> Value {
        let state = kubectl(&format!("get p4nodestate {} --output=json", self.name)).json();
        let mut reports = state["status"]["pipelines"].as_array().into_iter().flatten();
        reports.find(|it| it["namespace"] == namespace && it["name"] == pipeline).cloned().unwrap_or_default()
    }

    /// The value of the agent's first series of this name that has these labels.
    pub fn metric(self, name: &str, labels: &[(&str, &str)]) -> Option<u64> {
        let path =
            format!("/api/v1/namespaces/{SYSTEM_NAMESPACE}/pods/{}:9464/proxy/metrics", self.agent().name);
        let metrics = kubectl(&format!("get --raw {path}")).ok();

        let is_wanted = |line: &&str| {
            line.starts_with(&format!("{name}{{"))
                && labels.iter().all(|(label, value)| line.contains(&format!("{label}=\"{value}\"")))
        };
        metrics.lines().find(is_wanted)?.rsplit(' ').next()?.parse().ok()
    }

    /// The paths of all that is pinned.
    pub fn pins(self) -> BTreeSet<String> {
        retry_listing(|| self.run("find /sys/fs/bpf -type f ! -name *.debug"))
            .lines()
            .map(String::from)
            .collect()
    }

    /// What the node's pins keep alive.
    pub fn kernel_objects(self) -> KernelObjects {
        let mut objects = BTreeSet::new();

        for kind in KINDS {
            for object in listed(|| self.run("bpftool --bpffs"), kind)
                .iter()
                .filter(|it| it["pinned"].as_array().is_some_and(|pins| !pins.is_empty()))
            {
                objects.extend(object["id"].as_u64().map(|id| (kind, id)));
                objects.extend(object["prog_id"].as_u64().map(|id| ("prog", id)));
            }
        }

        KernelObjects(objects)
    }
}

const KINDS: [&str; 3] = ["prog", "map", "link"];

impl KernelObjects {
    /// Those that the kernel still has.
    pub fn alive(&self) -> Self {
        let of_kind = |kind| {
            listed(|| run("bpftool"), kind).into_iter().filter_map(move |it| Some((kind, it["id"].as_u64()?)))
        };
        Self(KINDS.into_iter().flat_map(of_kind).filter(|object| self.0.contains(object)).collect())
    }
}

fn listed(bpftool: impl Fn() -> Run, kind: &str) -> Vec<Value> {
    serde_json::from_str(&retry_listing(|| bpftool().arg("--json").arg(kind).arg("show")))
        .expect("a list from bpftool")
}

/// The output of a listing command. It is retried, since it fails if an object is removed while it runs.
fn retry_listing(listing: impl Fn() -> Run) -> String {
    let mut output = None;
    eventually("a listing runs to its end", || {
        output = listing().result().ok();
        output.is_some()
    });
    output.unwrap()
}
