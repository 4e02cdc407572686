//! Idle pods, in whose network namespaces the benchmark opens its own sockets.

use std::fs::{self, File};
use std::net::IpAddr;
use std::path::PathBuf;
use std::thread;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};
use serde_json::{Value, json};

use crate::api::Api;
use crate::process::{join, wait_until};
use crate::{image, interrupt};

const PODS: &str = "/api/v1/namespaces/default/pods";

pub fn create(api: &Api, name: &str, node: &str, host_network: bool) -> Result<()> {
    let spec = json!({
        "nodeName": node,
        "hostNetwork": host_network,
        "dnsPolicy": "Default",
        "automountServiceAccountToken": false,
        "containers": [{"name": "main", "image": image::BUSYBOX}],
    });
    api.create(PODS, &json!({"metadata": {"name": name}, "spec": spec}))
}

pub struct Pod {
    pub ip: IpAddr,
    network: File,
}

impl Pod {
    pub fn wait_for(api: &Api, name: &str) -> Result<Self> {
        let mut pod = None;
        wait_until(&format!("the pod {name}"), || {
            interrupt::check()?;
            pod = Self::find(&api.get(&format!("{PODS}/{name}"))?["status"]);
            Ok(pod.is_some())
        })?;
        pod.context("the pod is not running")
    }

    /// Finds the container's process by its cgroup, which has the container's id in its name.
    fn find(status: &Value) -> Option<Self> {
        let container = &status["containerStatuses"][0];
        container["state"].get("running")?;
        let id = container["containerID"].as_str()?.trim_start_matches("containerd://");

        let is_its =
            |process: &PathBuf| fs::read_to_string(process.join("cgroup")).is_ok_and(|it| it.contains(id));
        let process =
            fs::read_dir("/proc").ok()?.filter_map(|entry| Some(entry.ok()?.path())).find(is_its)?;
        Some(Self {
            ip: status["podIP"].as_str()?.parse().ok()?,
            network: File::open(process.join("ns/net")).ok()?,
        })
    }

    /// Runs `work` on the pod's network. The sockets that it opens and the programs that it starts stay there.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let enter_and_work = || {
            setns(&self.network, CloneFlags::CLONE_NEWNET)?;
            work()
        };
        thread::scope(|scope| join(scope.spawn(enter_and_work)))
    }
}
