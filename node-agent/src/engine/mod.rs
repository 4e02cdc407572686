//! Makes the datapath equal a [`World`], and reports on it. It does no I/O but the datapath's.
//!
//! The engine is level-triggered, like a Kubernetes controller. Its owner edits [`Engine::world`] and asks for a
//! *pass*. A pass looks at the whole world, not at what has changed, so it is always safe to repeat one.
//!
//! # From a desired state to a swapped program
//!
//! Say that the pipeline `shop/firewall` runs revision A, and the operator releases revision B. The next pass
//! takes these steps:
//!
//! | Step | Module | What happens | Packets meet |
//! | --- | --- | --- | --- |
//! | Locate | `locator` | The selected pod `web` is found behind `veth17`. | A |
//! | Propose | `tracker` | B's ports are bound (port 1 is `veth17`), and the entries are planned for B's tables. | A |
//! | Load | `reconcile` | The datapath loads B beside A and fills its tables. Nothing leads to B yet. | A |
//! | Record | `checkpoint` | The engine saves that B runs, so that a restarted agent knows. | A |
//! | Apply | `reconcile` | The datapath points the hook of `veth17` at B in one write, and retires A. | B |
//! | Report | `report`, `coverage` | The [`EngineStatus`] names B, and lists the selected pods that lack it. | B |
//!
//! If B's artifact has not arrived, the entries do not fit B's tables, or the kernel is still verifying B or rejects
//! it, the pass applies A instead, and the report says why. A keeps following pods and entries for as long as it runs.
//!
//! # The cut-off guard
//!
//! A pipeline on a node's uplink can drop the agent's own connection to the API server, and then no correction
//! could reach the node. So a change to such a pipeline is *on trial* for two minutes, during which the agent
//! probes the API server every second:
//!
//! ```text
//!  0 s  a new entry drops all TCP on the uplink
//!  1 s  the probes start to time out
//! 12 s  the engine rolls the pipeline back, and reports CutOffFromApiServer
//! 13 s  a probe is answered, so the rollback stays until the pipeline or one of its objects is edited
//! ```
//!
//! Had the probes failed for 12 more seconds, the entry would not have been the cause, and the engine would have
//! applied it again. `guard` makes these decisions, and `rollback` carries them out.

mod admission;
mod checkpoint;
mod controllers;
mod coverage;
mod deprecated;
mod desired;
mod guard;
mod handle;
mod host;
mod journal;
mod locator;
mod pass_metrics;
mod platform;
mod reconcile;
mod report;
mod rollback;
mod tracker;
mod world;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PortId};
use p4k_crds::release::Revision;
use p4k_crds::{Object, PipelineReport};
use p4k_datapath::{Datapath, Error, OnLoaded, PortStatus};
use p4k_plan::{Collection, NamespaceSet, PipelineName, Pod, Ports};
use tokio::sync::watch;

use self::checkpoint::Checkpoint;
use self::controllers::Controllers;
pub use self::controllers::{Device, Devices};
pub use self::coverage::Coverage;
#[allow(deprecated)]
pub use self::deprecated::{Contact, Status, Wanted};
pub(crate) use self::desired::{enforcement, tier};
use self::guard::CutOffGuard;
pub use self::guard::ProbeOutcome;
pub use self::handle::{Handle, Stopped};
use self::locator::PodLocator;
pub use self::pass_metrics::PassMetrics;
use self::rollback::Snapshots;
use self::tracker::Tracker;
pub use self::world::{ArtifactProblem, DesiredPipeline, KnownPod, World};

/// How often everything is checked again although nothing is known to have changed.
const RESYNC_INTERVAL: Duration = Duration::from_secs(30);
/// How soon a pass that left something undone is repeated.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// Owns a machine's datapath. [`Handle::spawn`] runs it on a thread of its own.
pub struct Engine {
    /// Call [`Self::request_pass`] after changing it.
    pub world: World,
    controllers: Controllers,
    metrics: PassMetrics,
    datapath: Datapath,
    trackers: BTreeMap<PipelineName, Tracker>,
    locator: PodLocator,
    checkpoint: Checkpoint,
    /// Absent under `p4k run`, which has no API server to lose.
    guard: Option<CutOffGuard<Snapshots>>,
    /// How each pipeline last ran while it could not cut the node off. A rollback of the change that first put
    /// it on a host interface returns to this.
    unguarded: Snapshots,
    /// The pipelines to restore if the rollback turns out not to help.
    rolled_back: BTreeSet<PipelineName>,
    status: watch::Sender<Option<EngineStatus>>,
    started: Instant,
    next_pass: Instant,
    next_resync: Instant,
    has_unsaved_objects: bool,
    follows_every_pod: bool,
    /// Why the CNI plugin would not hold new pods.
    plugin_problem: Option<String>,
    /// What the objects that were in effect before a restart ask for. Their latest versions may not.
    restored_collections: BTreeSet<Collection>,
    /// The pipeline without which no pod may start.
    required_pipeline: Option<PipelineName>,
    /// Asks for a pass. Without it, a pass waits for the verifier.
    on_loaded: Option<OnLoaded>,
}

/// The outcome of a pass.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EngineStatus {
    pub pipelines: Vec<PipelineReport>,
    /// The namespaces that have a pipeline for this node.
    pub namespaces: BTreeSet<String>,
    /// The namespaces that platform pipelines may select.
    pub reach: NamespaceSet,
    /// Whether nothing is known to keep the CNI plugin from holding new pods.
    pub holds_new_pods: bool,
    /// What keeps it from holding them.
    pub plugin_problem: Option<String>,
    /// Why this node can run no pipeline. An engine never says so, since none is started there.
    pub unsupported: Option<String>,
}

/// A pipeline as it runs.
#[derive(Clone, Copy, Debug)]
pub struct Running<'a> {
    pub uid: &'a str,
    /// What the resources ask for, without what controllers add.
    pub declared: &'a PipelineState,
    pub revision: &'a Revision,
    pub artifact: &'a Arc<Artifact>,
    pub ports: &'a Ports,
    pub statuses: &'a BTreeMap<PortId, PortStatus>,
}

impl Engine {
    /// Carries on from where the last engine on this datapath stopped.
    pub fn new(datapath: Datapath) -> Result<Self, Error> {
        let checkpoint = Checkpoint::load(&datapath)?;

        let mut trackers = BTreeMap::new();
        let mut unguarded = Snapshots::new();
        for (name, restored) in checkpoint.restore_pipelines(&datapath) {
            if let Some(snapshot) = restored.snapshot {
                unguarded.insert(name.clone(), snapshot);
            }
            trackers.insert(name, restored.tracker);
        }

        let mut locator = PodLocator::default();
        locator.owners = checkpoint.overview.owners.clone();

        let mut world = World::default();
        world.cluster.services.ids = checkpoint.service_ids.clone();

        let objects = unguarded.values().flat_map(|snapshot| &snapshot.objects);
        let restored_collections = objects.flat_map(|object| Collection::asked_by(object)).collect();

        let now = Instant::now();
        Ok(Self {
            world,
            restored_collections,
            required_pipeline: None,
            on_loaded: None,
            controllers: Controllers::default(),
            metrics: PassMetrics::default(),
            datapath,
            trackers,
            locator,
            checkpoint,
            guard: None,
            unguarded,
            rolled_back: BTreeSet::new(),
            status: watch::Sender::new(None),
            started: now,
            next_pass: now,
            next_resync: now + RESYNC_INTERVAL,
            has_unsaved_objects: false,
            follows_every_pod: false,
            plugin_problem: None,
        })
    }

    /// Has new programs verified on other threads, so that a large one holds up neither pods nor entries. Each
    /// thread calls `on_loaded` as it ends, and the caller must then ask for a pass.
    pub fn load_in_background(&mut self, on_loaded: impl Fn() + Send + Sync + 'static) {
        self.on_loaded = Some(Arc::new(on_loaded));
    }

    /// Every version of an object that is in effect, or that a rollback could put back. Some come more than once.
    pub(crate) fn objects_in_use(&self) -> impl Iterator<Item = &Arc<Object>> {
        let guarded = self.guard.iter().flat_map(CutOffGuard::states);
        let snapshots = guarded.chain([&self.unguarded]).flat_map(Snapshots::values);
        let tracked = self.trackers.iter().flat_map(|(name, tracker)| tracker.objects(name));

        snapshots.flat_map(|snapshot| &snapshot.objects).chain(tracked).chain(self.checkpoint.objects())
    }

    /// While the CNI plugin has a problem, no pipeline that selects pods is reported as fully in effect.
    pub(crate) fn set_plugin_problem(&mut self, problem: Option<String>) {
        if problem == self.plugin_problem {
            return;
        }

        let state = if problem.is_some() { "not in place" } else { "in place" };
        tracing::info!(problem, "the CNI plugin is {state}");

        self.plugin_problem = problem;
        self.request_pass();
    }

    /// Has the engine's thread make a pass once it has served the requests that are waiting.
    pub fn request_pass(&mut self) {
        self.next_pass = Instant::now();
    }

    /// Makes a pass now, unless the world is incomplete.
    pub fn reconcile(&mut self) {
        let started = Instant::now();
        self.next_pass = self.next_resync;
        if !self.world.is_complete {
            return;
        }

        let pipelines = self.pass().unwrap_or_else(|error| self.report_failed_pass(&error));
        if pipelines.iter().any(|report| report.waiting.is_some()) {
            self.next_pass = Instant::now() + RETRY_DELAY;
        }

        self.has_unsaved_objects = true;
        self.follows_every_pod = self.trackers.values().any(Tracker::selects_namespaces);
        self.sync_devices();

        self.metrics.seconds.observe(started.elapsed().as_secs_f64());
        tracing::debug!(took = ?started.elapsed(), "made a pass");

        let status = Some(EngineStatus {
            pipelines,
            namespaces: self.world.namespaces_here(),
            reach: self.reach(),
            holds_new_pods: self.plugin_problem.is_none(),
            plugin_problem: self.plugin_problem.clone(),
            unsupported: None,
        });
        self.status.send_if_modified(|known| std::mem::replace(known, status) != *known);
    }

    pub fn datapath(&self) -> &Datapath {
        &self.datapath
    }

    pub fn datapath_mut(&mut self) -> &mut Datapath {
        &mut self.datapath
    }

    /// Absent until the first pass.
    pub fn status(&self) -> Option<EngineStatus> {
        self.status.borrow().clone()
    }

    pub fn running(&self, name: &PipelineName) -> Option<Running<'_>> {
        let tracker = self.trackers.get(name)?;
        let running = tracker.running.as_ref()?;

        Some(Running {
            uid: &tracker.uid,
            declared: &tracker.declared,
            revision: &running.revision,
            artifact: &running.artifact,
            ports: &tracker.ports,
            statuses: &tracker.statuses,
        })
    }

    /// The pipeline's coverage of pods as of the last pass. Absent if no port selects pods.
    pub fn coverage(&self, name: &PipelineName) -> Option<&Coverage> {
        self.trackers.get(name)?.coverage.as_ref()
    }

    /// The cluster's pods in a namespace that has a pipeline, with their attachments if they are here.
    pub fn pods_in(&self, namespace: &str) -> Vec<&Pod> {
        self.locator.pods_in(&self.world, namespace)
    }

    /// Saves state, expires learnt entries and looks for drift. None of it is worth delaying a pass for.
    pub fn run_periodic_tasks(&mut self) {
        if std::mem::take(&mut self.has_unsaved_objects)
            && let Err(error) = self.checkpoint.save_objects(&self.datapath, &self.trackers)
        {
            tracing::warn!(%error, "cannot note the objects in effect");
        }
        self.controllers.save(&self.datapath);

        for state in self.datapath.pipelines().filter_map(|name| self.datapath.state(name)) {
            if let Err(error) = state.expire() {
                tracing::warn!(%error, "cannot expire learnt entries");
            }
        }

        if self.datapath.has_drifted().unwrap_or(false) {
            self.request_pass();
        }

        if self.next_resync <= Instant::now() {
            self.next_resync = Instant::now() + RESYNC_INTERVAL;
            for tracker in self.trackers.values_mut() {
                tracker.load_failure = None;
            }
            self.datapath.recheck();
            self.request_pass();
        }
    }

    fn save_overview(&mut self) {
        let on_trial = self.interfaces_on_trial();
        let owners = &self.locator.owners;

        let saved = self.checkpoint.save_overview(
            &self.datapath,
            &self.trackers,
            owners,
            on_trial,
            &self.rolled_back,
        );
        if let Err(error) = saved {
            tracing::warn!(%error, "cannot note the pipelines' revisions and port numbers");
        }

        let ids = &self.world.cluster.services.ids;
        if let Err(error) = self.checkpoint.save_service_ids(&self.datapath, &self.trackers, ids) {
            tracing::warn!(%error, "cannot note the Services' ids");
        }
    }

    /// Schedules a retry, and returns the last reports with `error` as what each pipeline waits for.
    fn report_failed_pass(&mut self, error: &Error) -> Vec<PipelineReport> {
        tracing::error!(%error, "cannot update the datapath; retrying");
        self.metrics.errors.inc();
        self.next_pass = Instant::now() + RETRY_DELAY;

        let last_reports = self.status().unwrap_or_default().pipelines;
        let mut reports = Vec::new();
        for (name, tracker) in &mut self.trackers {
            tracker.is_state_applied = false;

            let last = last_reports.iter().find(|report| report.uid == tracker.uid);
            reports.push(PipelineReport {
                namespace: name.namespace.clone(),
                name: name.name.clone(),
                uid: tracker.uid.clone(),
                waiting: Some(error.to_string()),
                ..last.cloned().unwrap_or_default()
            });
        }
        reports
    }
}
