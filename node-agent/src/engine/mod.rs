//! Makes the datapath equal a [`World`], and reports on it. It does no I/O but the datapath's.

mod admission;
mod controllers;
mod coverage;
mod desired;
mod guard;
mod handle;
mod locator;
mod memory;
mod platform;
mod reconcile;
mod report;
mod tracker;
mod undo;
mod world;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use controllers::{Device, Devices};
pub use coverage::Coverage;
pub(crate) use desired::{enforcement, tier};
pub use guard::Contact;
pub use handle::{Handle, Stopped};
use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PortId};
use p4k_crds::PipelineReport;
use p4k_crds::release::Revision;
use p4k_datapath::{Datapath, Error, PortStatus};
use p4k_plan::{PipelineName, Pod, Ports, Reach};
use tokio::sync::watch;
pub use world::{ArtifactProblem, KnownPod, Wanted, World};

use self::controllers::Controllers;
use self::guard::Guard;
use self::locator::Locator;
use self::memory::Memory;
use self::tracker::Tracker;
use self::undo::Exposure;
use crate::metrics::Passes;

/// How often everything is looked at again although nothing is known to have changed.
const RESYNC: Duration = Duration::from_secs(30);
/// How soon a pass that left something undone is repeated.
const RETRY: Duration = Duration::from_secs(2);

pub struct Engine {
    /// Call [`Self::touch`] after changing it.
    pub world: World,
    controllers: Controllers,
    passes: Passes,
    datapath: Datapath,
    trackers: BTreeMap<PipelineName, Tracker>,
    locator: Locator,
    memory: Memory,
    guard: Option<Guard<Exposure>>,
    /// How each pipeline last ran while it saw no host interface's frames.
    unexposed: Exposure,
    last_undone: BTreeSet<PipelineName>,
    status: watch::Sender<Option<Status>>,
    started: Instant,
    next_pass: Instant,
    next_resync: Instant,
    has_objects_to_keep: bool,
    follows_every_pod: bool,
    /// Why new pods would not be held.
    plugin_problem: Option<String>,
}

/// The outcome of a pass.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub pipelines: Vec<PipelineReport>,
    /// The namespaces that have a pipeline for this node.
    pub namespaces: BTreeSet<String>,
    /// The namespaces that platform pipelines may select.
    pub reach: Reach,
    /// Whether nothing is known to keep the CNI plugin from holding new pods.
    pub holds_new_pods: bool,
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
        let memory = Memory::recall(&datapath)?;
        let (mut trackers, mut unexposed) = (BTreeMap::new(), Exposure::new());
        for (name, (tracker, snapshot)) in memory.trackers(&datapath) {
            unexposed.extend(snapshot.map(|snapshot| (name.clone(), snapshot)));
            trackers.insert(name, tracker);
        }
        let mut locator = Locator::default();
        locator.owners = memory.overview.owners.clone();
        let now = Instant::now();
        Ok(Self {
            world: World::default(),
            controllers: Controllers::default(),
            passes: Passes::default(),
            datapath,
            trackers,
            locator,
            memory,
            guard: None,
            unexposed,
            last_undone: BTreeSet::new(),
            status: watch::Sender::new(None),
            started: now,
            next_pass: now,
            next_resync: now + RESYNC,
            has_objects_to_keep: false,
            follows_every_pod: false,
            plugin_problem: None,
        })
    }

    /// Has changes on host interfaces undone when [`Self::hear`] reports silence after them.
    pub fn guard_host_interfaces(&mut self) {
        // What ran before a restart is a state to go back to, unless it was itself on trial.
        if !self.memory.overview.on_trial.is_empty() {
            self.unexposed.clear();
        }
        self.guard = Some(Guard::settled_at(Exposure::new()));
    }

    /// While there is one, no pipeline that selects pods is reported as fully in effect.
    pub(crate) fn set_plugin_problem(&mut self, problem: Option<String>) {
        if problem != self.plugin_problem {
            tracing::info!(
                problem,
                "the CNI plugin is {}",
                if problem.is_some() { "not in place" } else { "in place" }
            );
            self.plugin_problem = problem;
            self.touch();
        }
    }

    /// Asks for a pass.
    pub fn touch(&mut self) {
        self.next_pass = Instant::now();
    }

    /// Makes a pass now, unless the world is incomplete.
    pub fn reconcile(&mut self) {
        let started = Instant::now();
        self.next_pass = self.next_resync;
        if !self.world.is_complete {
            return;
        }
        let pipelines = self.pass().unwrap_or_else(|error| self.reports_after(&error));
        if pipelines.iter().any(|report| report.waiting.is_some()) {
            self.next_pass = Instant::now() + RETRY;
        }
        self.has_objects_to_keep = true;
        self.follows_every_pod = self.trackers.values().any(Tracker::selects_namespaces);
        self.follow_programs();
        self.passes.seconds.observe(started.elapsed().as_secs_f64());
        tracing::debug!(took = ?started.elapsed(), "made a pass");
        let status = Some(Status {
            pipelines,
            namespaces: self.world.namespaces_here(),
            reach: self.reach(),
            holds_new_pods: self.plugin_problem.is_none(),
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
    pub fn status(&self) -> Option<Status> {
        self.status.borrow().clone()
    }

    pub fn running(&self, name: &PipelineName) -> Option<Running<'_>> {
        let tracker = self.trackers.get(name)?;
        let (stage, ports, statuses) = (tracker.running.as_ref()?, &tracker.ports, &tracker.statuses);
        Some(Running {
            uid: &tracker.uid,
            declared: &tracker.declared,
            revision: &stage.revision,
            artifact: &stage.artifact,
            ports,
            statuses,
        })
    }

    /// As of the last pass. Absent if no port selects pods.
    pub fn coverage(&self, name: &PipelineName) -> Option<&Coverage> {
        self.trackers.get(name)?.coverage.as_ref()
    }

    /// The cluster's pods in a namespace that has a pipeline, with their attachments if they are here.
    pub fn pods_in(&self, namespace: &str) -> Vec<&Pod> {
        self.locator.pods_in(&self.world, namespace)
    }

    /// What is due by the clock, and is not worth holding up a pass for.
    pub fn do_chores(&mut self) {
        if std::mem::take(&mut self.has_objects_to_keep)
            && let Err(error) = self.memory.keep_objects(&self.datapath, &self.trackers)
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
            self.touch();
        }
        if self.next_resync <= Instant::now() {
            self.next_resync = Instant::now() + RESYNC;
            self.trackers.values_mut().for_each(|tracker| tracker.refusal = None);
            self.datapath.recheck();
            self.touch();
        }
    }

    fn remember_overview(&mut self) {
        let on_trial = self.interfaces_on_trial();
        if let Err(error) =
            self.memory.keep_overview(&self.datapath, &self.trackers, &self.locator.owners, on_trial)
        {
            tracing::warn!(%error, "cannot note the pipelines' revisions and port numbers");
        }
    }

    /// The last reports, each waiting for the pass that has just failed.
    fn reports_after(&mut self, error: &Error) -> Vec<PipelineReport> {
        tracing::error!(%error, "cannot update the datapath; retrying");
        self.passes.errors.inc();
        self.next_pass = Instant::now() + RETRY;
        let last = self.status().unwrap_or_default().pipelines;
        let report = |(name, tracker): (&PipelineName, &mut Tracker)| {
            tracker.holds_its_state = false;
            let known = last.iter().find(|report| report.uid == tracker.uid).cloned().unwrap_or_default();
            let (namespace, name, uid) = (name.namespace.clone(), name.name.clone(), tracker.uid.clone());
            PipelineReport { namespace, name, uid, waiting: Some(error.to_string()), ..known }
        };
        self.trackers.iter_mut().map(report).collect()
    }
}
