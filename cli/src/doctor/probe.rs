//! Runs `p4k-agent doctor` on a node, in a pod that is deleted afterwards.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, LogParams, PostParams};
use kube::{Api, ResourceExt};
use p4k_node_agent::doctor::{Finding, Level};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::node::why_waiting;

/// Long enough to pull the image.
const TIMEOUT: Duration = Duration::from_secs(180);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Waiting longer would not help with these.
const HOPELESS: [&str; 3] = ["ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull"];

pub async fn run(pods: &Api<Pod>, node: &str, image: &str) -> Vec<Finding> {
    let probe = async {
        let name = pods.create(&PostParams::default(), &pod(node, image)?).await?.name_any();
        let findings = await_findings(pods, &name).await;

        pods.delete(&name, &DeleteParams::default().grace_period(0)).await?;
        findings
    };

    probe.await.unwrap_or_else(|error| vec![Level::Lacks.of("probe", format!("{error:#}"))])
}

async fn await_findings(pods: &Api<Pod>, name: &str) -> Result<Vec<Finding>> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let pod = pods.get(name).await?;
        let status = pod.status.clone().unwrap_or_default();
        if let Some("Succeeded" | "Failed") = status.phase.as_deref() {
            let log = pods.logs(name, &LogParams::default()).await.context("cannot read its log")?;
            let findings = log.lines().find_map(|line| serde_json::from_str(line).ok());

            return findings.with_context(|| format!("it failed: {}", status.message.unwrap_or(log).trim()));
        }

        let cause = why_waiting(&pod).unwrap_or_default();
        if Instant::now() > deadline || HOPELESS.iter().any(|reason| cause.starts_with(reason)) {
            bail!("it did not run: {cause}");
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// It has the agent's rights to load programs, and the node's files to read. It needs no pod network.
fn pod(node: &str, image: &str) -> Result<Pod> {
    let capabilities = ["BPF", "PERFMON", "NET_ADMIN", "SYS_ADMIN", "SYS_CHROOT", "DAC_OVERRIDE"];

    Ok(serde_json::from_value(json!({
        "metadata": {"generateName": "p4k-doctor-"},
        "spec": {
            "nodeName": node,
            "hostNetwork": true,
            "restartPolicy": "Never",
            "activeDeadlineSeconds": TIMEOUT.as_secs(),
            "automountServiceAccountToken": false,
            "tolerations": [{"operator": "Exists"}],
            "containers": [{
                "name": "doctor",
                "image": image,
                "args": ["doctor", "--root=/node"],
                "securityContext": {
                    "runAsUser": 0,
                    "readOnlyRootFilesystem": true,
                    "capabilities": {"drop": ["ALL"], "add": capabilities},
                    "seLinuxOptions": {"type": "spc_t"},
                },
                "volumeMounts": [{"name": "node", "mountPath": "/node", "readOnly": true}],
            }],
            "volumes": [{"name": "node", "hostPath": {"path": "/"}}],
        },
    }))?)
}
