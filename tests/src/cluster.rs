//! Access to the test cluster, and the disruptions that only one test at a time may cause.

use std::path::PathBuf;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::{env, fs};

use serde_json::Value;

use crate::{NODES, Namespace, eventually, kubectl, run};

pub const SYSTEM_NAMESPACE: &str = "p4k-system";

static USE: RwLock<()> = RwLock::new(());

/// One test's lock on the cluster, shared or exclusive. Take it once, at the start of the test.
pub struct Cluster {
    _shared: Option<RwLockReadGuard<'static, ()>>,
    exclusive: Option<RwLockWriteGuard<'static, ()>>,
}

/// A write that one of p4k's service accounts made.
#[derive(Debug)]
pub struct Write {
    pub account: String,
    pub verb: String,
    /// Such as `tableentries/status`.
    pub resource: String,
    pub name: String,
}

/// A part of the cluster that is down until this is dropped.
#[must_use]
pub struct Outage(String);

/// Chart values that are in effect until this is dropped.
#[must_use]
pub struct Upgrade<'a> {
    cluster: &'a Cluster,
    revision_before: u32,
}

impl Cluster {
    /// For a test that stays within its namespaces, and runs beside others.
    pub fn shared() -> Self {
        Self { _shared: Some(USE.read().unwrap_or_else(PoisonError::into_inner)), exclusive: None }
    }

    /// For a test that disturbs or measures the whole cluster. It starts with p4k healthy and no pipeline.
    pub fn exclusive() -> Self {
        let cluster =
            Self { _shared: None, exclusive: Some(USE.write().unwrap_or_else(PoisonError::into_inner)) };
        cluster.await_p4k();
        cluster.await_no_pipelines();

        cluster
    }

    /// Like [`Self::exclusive`], where p4k is the pod network and so always has a pipeline.
    pub fn exclusive_with_network() -> Self {
        Self { _shared: None, exclusive: Some(USE.write().unwrap_or_else(PoisonError::into_inner)) }
    }

    pub fn namespace(&self, purpose: &str) -> Namespace<'_> {
        Namespace::create(purpose)
    }

    /// The one namespace whose pipelines may use host interfaces.
    pub fn system_namespace(&self) -> Namespace<'_> {
        self.assert_exclusive();
        Namespace::existing(SYSTEM_NAMESPACE)
    }

    /// Kills `apiserver` or `controller-manager`, or cuts a node's power.
    pub fn stop(&self, part: &str) -> Outage {
        self.assert_exclusive();
        run(&format!("cluster-ctl stop {part}")).ok();
        Outage(part.into())
    }

    pub fn helm(&self, arguments: &str) -> String {
        self.assert_exclusive();
        run(&format!("helm {arguments} --namespace {SYSTEM_NAMESPACE}")).ok()
    }

    /// Adds to the chart's values, and waits for p4k's pods.
    pub fn upgrade(&self, values: &Value) -> Upgrade<'_> {
        self.assert_exclusive();
        let command = format!("helm upgrade p4k charts/p4k --namespace {SYSTEM_NAMESPACE} --reuse-values");
        let output = run(&format!("{command} --values /dev/stdin")).input(values).ok();
        let revision = output.lines().find_map(|line| line.strip_prefix("REVISION: ")).unwrap();

        let upgrade = Upgrade { cluster: self, revision_before: revision.parse::<u32>().unwrap() - 1 };
        self.await_p4k();
        upgrade
    }

    /// Waits until every agent and operator is up to date and ready.
    pub fn await_p4k(&self) {
        let rollouts = "rollout status deployment/p4k-operator daemonset/p4k-agent --timeout=3m";
        kubectl(&format!("-n {SYSTEM_NAMESPACE} {rollouts}")).ok();
    }

    pub fn await_no_pipelines(&self) {
        eventually("no node reports a pipeline", || {
            let states = kubectl("get p4nodestates").items();
            states.len() >= NODES.len()
                && states.iter().all(|state| state["status"]["pipelines"][0].is_null())
        });
    }

    /// The name of the operator's pod that holds the lease.
    pub fn leader(&self) -> String {
        kubectl(&format!("-n {SYSTEM_NAMESPACE} get lease p4k-operator -o jsonpath={{.spec.holderIdentity}}"))
            .ok()
    }

    /// Every write by p4k since the cluster started, oldest first.
    pub fn writes(&self) -> Vec<Write> {
        let log = fs::read_to_string(self.folder().join("logs/audit.log")).unwrap();

        let write = |line: &str| {
            let event: Value = serde_json::from_str(line).ok()?;
            let account =
                event["user"]["username"].as_str()?.strip_prefix("system:serviceaccount:p4k-system:")?;
            let parts = ["resource", "subresource"].map(|part| event["objectRef"][part].as_str());
            let resource = parts.into_iter().flatten().collect::<Vec<_>>().join("/");
            let name = event["objectRef"]["name"].as_str().unwrap_or_default().into();
            Some(Write { account: account.into(), verb: event["verb"].as_str()?.into(), resource, name })
        };

        log.lines().filter_map(write).collect()
    }

    /// The tag of the images that the nodes have.
    pub fn image_tag(&self) -> String {
        fs::read_to_string(self.folder().join("image-tag")).unwrap()
    }

    /// The path, without `.crt` or `.key`, of the CA whose client certificates the API server accepts.
    pub fn client_authority(&self) -> PathBuf {
        self.folder().join("client-ca")
    }

    fn folder(&self) -> PathBuf {
        env::var_os("P4K_CLUSTER_DIR").expect("run this test with `cargo xtask test`").into()
    }

    fn assert_exclusive(&self) {
        assert!(self.exclusive.is_some(), "this disturbs other tests; use Cluster::exclusive");
    }
}

impl Drop for Upgrade<'_> {
    fn drop(&mut self) {
        let command = format!("helm rollback p4k {} --namespace {SYSTEM_NAMESPACE}", self.revision_before);
        let rolled_back = run(&command).result();

        if !std::thread::panicking() {
            rolled_back.unwrap();
            self.cluster.await_p4k();
        }
    }
}

impl Outage {
    /// Ends the outage, and passes these further arguments to `cluster-ctl start`.
    pub fn end_with(mut self, arguments: &str) {
        self.0 = format!("{} {arguments}", self.0);
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        let started = run(&format!("cluster-ctl start {}", self.0)).result();
        assert!(started.is_ok() || std::thread::panicking(), "{} did not start again: {started:?}", self.0);
    }
}
