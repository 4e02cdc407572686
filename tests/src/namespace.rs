//! A namespace for one test, and the `kubectl` commands that act in it.

use std::marker::PhantomData;
use std::{process, thread};

use serde_json::{Value, json};

use crate::wait::WAIT_LIMIT;
use crate::{Cluster, Pod, PodSpec, Run, SYSTEM_NAMESPACE, eventually, kubectl};

/// A Kubernetes namespace that is emptied when the test ends, and described if the test fails.
pub struct Namespace<'a> {
    pub name: String,
    cluster: PhantomData<&'a Cluster>,
}

impl Namespace<'_> {
    pub(crate) fn create(purpose: &str) -> Self {
        let namespace = Self::existing(&format!("{purpose}-{}", process::id()));
        kubectl(&format!("create namespace {}", namespace.name)).ok();

        eventually("the namespace can have pods", || {
            namespace.kubectl("get serviceaccount default").result().is_ok()
        });

        namespace
    }

    pub(crate) fn existing(name: &str) -> Self {
        Self { name: name.into(), cluster: PhantomData }
    }

    pub fn kubectl(&self, arguments: &str) -> Run {
        kubectl(&format!("--namespace={} {arguments}", self.name))
    }

    #[track_caller]
    pub fn apply_yaml(&self, manifests: &str) {
        self.kubectl("apply -f -").input(manifests).ok();
    }

    /// Applies on the server, as GitOps controllers do.
    #[track_caller]
    pub fn apply(&self, objects: &[&Value]) {
        self.kubectl("apply --server-side -f -").input(list(objects)).ok();
    }

    /// Applies, and waits until all are `Ready`.
    #[track_caller]
    pub fn converge(&self, objects: &[&Value]) {
        self.apply(objects);
        self.await_ready(&objects.iter().map(|object| reference(object)).collect::<Vec<_>>().join(" "));
    }

    /// Waits for `Ready=True`. `objects` is written as for `kubectl wait`, such as `p4pipeline/gate`.
    #[track_caller]
    pub fn await_ready(&self, objects: &str) {
        self.await_condition("Ready", objects);
    }

    /// Waits for `Stalled=True` on the object's present generation, and returns the message.
    #[track_caller]
    pub fn await_stalled(&self, object: &Value) -> String {
        self.await_condition("Stalled", &reference(object));

        let stored = self.get(&reference(object));
        let conditions = stored["status"]["conditions"].as_array().unwrap();
        let condition = |kind: &str| conditions.iter().find(|condition| condition["type"] == kind).unwrap();

        assert_eq!(condition("Ready")["status"], "False");
        condition("Stalled")["message"].as_str().unwrap().into()
    }

    /// Waits for `Ready=False` with these words in its message, and returns the message.
    #[track_caller]
    pub fn await_unready(&self, object: &str, words: &str) -> String {
        let mut message = String::new();
        eventually(&format!("{object} is not ready, and says {words:?}"), || {
            let stored = self.get(object);
            let mut conditions = stored["status"]["conditions"].as_array().into_iter().flatten();
            let unready = conditions.find(|it| it["type"] == "Ready" && it["status"] == "False");

            message = unready.and_then(|it| it["message"].as_str()).unwrap_or_default().into();
            message.contains(words)
        });
        message
    }

    /// Waits until a pipeline counts these pods covered and selected, such as `3/4`.
    #[track_caller]
    pub fn await_pods(&self, pipeline: &str, pods: &str) {
        eventually(&format!("{pipeline} covers {pods} pods"), || {
            self.get(pipeline)["status"]["pods"] == pods
        });
    }

    #[track_caller]
    pub fn get(&self, object: &str) -> Value {
        self.kubectl(&format!("get {object} --output=json")).json()
    }

    #[track_caller]
    pub fn delete(&self, object: &Value) {
        self.kubectl(&format!("delete {} --timeout=1m", reference(object))).ok();
    }

    /// Starts pods, and waits until they run.
    #[track_caller]
    pub fn start<const N: usize>(&self, pods: [PodSpec; N]) -> [Pod; N] {
        let manifests = pods.each_ref().map(PodSpec::manifest);
        self.converge(&manifests.each_ref());
        pods.map(|pod| self.pod(pod.name()))
    }

    /// A pod that is running.
    #[track_caller]
    pub fn pod(&self, name: &str) -> Pod {
        Pod::find(&self.get(&format!("pod/{name}")))
    }

    #[track_caller]
    fn await_condition(&self, condition: &str, objects: &str) {
        self.kubectl(&format!(
            "wait --for=condition={condition} --timeout={}s {objects}",
            WAIT_LIMIT.as_secs()
        ))
        .ok();
    }

    fn describe(&self) {
        let conditions = "custom-columns=KIND:.kind,NAME:.metadata.name,STATUS:.status.conditions[0]";
        let reports = [
            self.kubectl(&format!("get p4k --output={conditions}")),
            self.kubectl("get pods --output=wide"),
            self.kubectl(
                "get events --field-selector=type=Warning,reason!=Unhealthy,reason!=MissingClusterDNS",
            ),
            kubectl("get p4nodestates --output=custom-columns=NODE:.metadata.name,REPORT:.status.pipelines"),
            kubectl(&format!("-n {SYSTEM_NAMESPACE} logs -l app.kubernetes.io/name=p4k --prefix --tail=10")),
        ];

        for report in reports {
            let (Ok(text) | Err(text)) = report.result();
            eprintln!("{text}\n");
        }
    }
}

impl Drop for Namespace<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.describe();
        }
        // The namespace controller would be slow to delete these.
        let _ = self.kubectl("delete p4k --all --wait=false").result();

        if self.name != SYSTEM_NAMESPACE {
            let _ = kubectl(&format!("delete namespace {} --wait=false", self.name)).result();
        }
    }
}

fn list(objects: &[&Value]) -> Value {
    json!({"apiVersion": "v1", "kind": "List", "items": objects})
}

fn reference(object: &Value) -> String {
    format!("{}/{}", object["kind"].as_str().unwrap(), object["metadata"]["name"].as_str().unwrap())
}
