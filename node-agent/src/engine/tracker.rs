//! Follows one pipeline from the revision that runs to the one that is desired.
//!
//! In each pass a [`Tracker`] proposes what to ask of the datapath. That is the next revision if its artifact has
//! arrived, the objects fit it, and it has not just failed to load. Otherwise it is the running revision, planned
//! again for the present pods and objects. The next revision is the released one, except during a [`Rollback`].

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PortId};
use p4k_crds::release::Revision;
use p4k_crds::{Failure, Kind, Object, P4PipelineSpec};
use p4k_datapath::PortStatus;
use p4k_plan::{
    Binding, Catalog, Endpoint, EntriesDoNotFit, Objects, PipelineName, Plan, PlanContext, Planner, Pod,
    PortNumbers, Ports,
};

use super::coverage::Coverage;
use super::world::{ArtifactProblem, DesiredPipeline, World};

const CUT_OFF_MESSAGE: &str = "the last change cut this node off from the API server, so the agent undid it; \
                               it is not tried again until the pipeline or one of its objects changes";

/// What the engine knows of one pipeline between passes.
#[derive(Debug, Default)]
pub struct Tracker {
    pub uid: String,
    pub running: Option<RevisionState>,
    /// The next revision. It is kept between passes so that its planner's cache is too.
    candidate: Option<RevisionState>,
    /// Why the next revision did not load. It is not tried again until the resync clears this.
    pub load_failure: Option<Failure>,
    pub rollback: Option<Rollback>,
    /// Lets each pod keep its port number from pass to pass.
    pub numbers: PortNumbers,
    /// The ports as last applied.
    pub ports: Ports,
    /// The state that the resources ask for, without what controllers add.
    pub declared: PipelineState,
    pub statuses: BTreeMap<PortId, PortStatus>,
    /// Whether the last pass put both the program and all of its state in the kernel.
    pub is_state_applied: bool,
    pub coverage: Option<Coverage>,
}

/// A revision, its compiled program, and the planner that fits objects to that program.
#[derive(Debug)]
pub struct RevisionState {
    pub revision: Revision,
    pub artifact: Arc<Artifact>,
    pub planner: Planner,
}

/// All that it takes to run a pipeline as it once ran.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub revision: Revision,
    pub artifact: Arc<Artifact>,
    pub objects: Vec<Arc<Object>>,
}

/// Holds a pipeline at a snapshot, or off the node, until its resources change.
#[derive(Debug)]
pub struct Rollback {
    /// The [`fingerprint`] of the resources that cut the node off.
    pub fingerprint: String,
    /// Absent if the pipeline did not run before the change.
    program: Option<(Revision, Arc<Artifact>)>,
    catalog: Catalog,
}

/// What to ask of the datapath, and why that falls short of what is desired, if it does.
#[derive(Debug, Default)]
pub struct Proposal {
    /// Absent if nothing is to run.
    pub planned: Option<PlannedPipeline>,
    /// The running revision, if `planned` is the next one.
    fallback: Option<PlannedPipeline>,
    pub failure: Option<Failure>,
    pub waiting: Option<String>,
}

/// A revision with its ports bound and its tables planned for this node.
#[derive(Debug)]
pub struct PlannedPipeline {
    pub spec: P4PipelineSpec,
    pub artifact: Arc<Artifact>,
    pub ports: Ports,
    pub plan: Plan,
    /// The id of the revision, if it is not the one that runs.
    pub new_revision: Option<String>,
}

impl Proposal {
    /// Keeps to the running revision, since the kernel is still verifying the next one.
    pub fn wait_for_load(&mut self) {
        self.planned = self.fallback.take();
        self.waiting = Some("loading the compiled program".into());
    }
}

impl RevisionState {
    pub fn new(revision: Revision, artifact: Arc<Artifact>) -> Self {
        Self { revision, planner: Planner::new(artifact.interface.clone()), artifact }
    }

    fn planned(&self, ports: Ports, plan: Plan, new_revision: Option<String>) -> PlannedPipeline {
        PlannedPipeline {
            spec: self.revision.spec.clone(),
            artifact: self.artifact.clone(),
            ports,
            plan,
            new_revision,
        }
    }
}

impl Rollback {
    pub fn new(fingerprint: String, target: Option<Snapshot>) -> Self {
        let mut catalog = Catalog::default();
        for object in target.iter().flat_map(|snapshot| &snapshot.objects) {
            catalog.apply(Object::clone(object));
        }

        let program = target.map(|snapshot| (snapshot.revision, snapshot.artifact));
        Self { fingerprint, program, catalog }
    }
}

/// A text that changes when the pipeline or any of its objects does.
pub fn fingerprint(desired: &DesiredPipeline, objects: &Objects) -> String {
    let revision = desired.revision.iter().map(|revision| revision.id.clone());
    let kinds = Kind::ALL.iter().map(|kind| objects.fingerprint(*kind).to_string());

    Vec::from_iter(revision.chain(kinds)).join(" ")
}

impl Tracker {
    pub fn new(uid: String) -> Self {
        Self { uid, ..Self::default() }
    }

    pub fn propose(
        &mut self,
        name: &PipelineName,
        desired: &DesiredPipeline,
        world: &World,
        pods: &[&Pod],
    ) -> Proposal {
        let mut proposal = Proposal::default();
        let mut objects = world.catalog.objects(name);

        // Any edit ends a rollback, since it may be the correction.
        self.rollback.take_if(|rollback| {
            desired.revision.is_some() && rollback.fingerprint != fingerprint(desired, objects)
        });

        // Choose the revision to move to, if there is one.
        let mut next = None;
        if let Some(rollback) = &self.rollback {
            proposal.failure = Some(failure(desired, "CutOffFromApiServer", CUT_OFF_MESSAGE.into()));
            objects = rollback.catalog.objects(name);
            match &rollback.program {
                Some((revision, artifact)) if !self.runs(revision) => next = Some((revision, artifact)),
                Some(_) => {}
                None => self.running = None,
            }
        } else if let Some(revision) = desired.revision.as_ref().filter(|revision| !self.runs(revision)) {
            match world.artifacts.get(&revision.artifact.digest) {
                Some(Ok(artifact)) => next = Some((revision, artifact)),
                Some(Err(ArtifactProblem::Unreadable(why))) => {
                    proposal.failure = Some(failure(desired, "ArtifactUnreadable", why.clone()));
                }
                Some(Err(ArtifactProblem::Unavailable(why))) => proposal.waiting = Some(why.clone()),
                None => proposal.waiting = Some("fetching the compiled program".into()),
            }
        }

        let node = Some(&world.node);
        let cluster = &world.cluster;
        let host_access = world.host_access(&name.namespace);
        let bind_ports = |spec: &P4PipelineSpec| {
            Ports::bind_on(&cluster.host, name, spec, pods.iter().copied(), &self.numbers)
        };

        // The running revision is always planned, since it stays if the next one cannot run.
        if let Some(running) = &mut self.running {
            running.planner.set_host_access(host_access);
            let ports = bind_ports(&running.revision.spec);
            let plan = running.planner.plan_in(cluster, objects, PlanContext { node, ports: &ports, pods });
            proposal.planned = Some(running.planned(ports, plan, None));
        }

        // Forget what is known of a revision that is no longer next.
        let is_next = |id: &String| next.is_some_and(|(revision, _)| revision.id == *id);
        self.candidate.take_if(|candidate| !is_next(&candidate.revision.id));
        self.load_failure.take_if(|failure| !is_next(&failure.revision));

        let Some((revision, artifact)) = next.filter(|_| self.load_failure.is_none()) else {
            proposal.failure = proposal.failure.or(self.load_failure.clone());
            return proposal;
        };

        let candidate =
            self.candidate.get_or_insert_with(|| RevisionState::new(revision.clone(), artifact.clone()));
        candidate.planner.set_host_access(host_access);
        let ports = bind_ports(&candidate.revision.spec);
        let context = PlanContext { node, ports: &ports, pods };

        // A new revision must fit the objects that are in effect. A rollback's snapshot has already run with its own.
        let (plan, unfit) = match self.running.as_ref().filter(|_| self.rollback.is_none()) {
            Some(running) => candidate.planner.plan_after_in(cluster, &running.planner, objects, context),
            None => (candidate.planner.plan_in(cluster, objects, context), None),
        };

        match unfit {
            Some(unfit) => {
                proposal.failure = Some(failure(desired, EntriesDoNotFit::REASON, unfit.to_string()))
            }
            None => {
                let planned = candidate.planned(ports, plan, Some(revision.id.clone()));
                proposal.fallback = proposal.planned.replace(planned);
            }
        }
        proposal
    }

    /// The spec that runs, and the one that a rollback is going back to.
    pub fn specs(&self) -> impl Iterator<Item = &P4PipelineSpec> {
        let running = self.running.iter().map(|running| &running.revision.spec);
        let rollback = self.rollback.iter().flat_map(|rollback| &rollback.program);

        running.chain(rollback.map(|(revision, _)| &revision.spec))
    }

    /// The objects that are in effect, and those that a rollback is going back to.
    pub fn objects(&self, name: &PipelineName) -> impl Iterator<Item = &Arc<Object>> {
        let accepted = self.running.iter().flat_map(|running| running.planner.accepted());

        accepted.chain(self.rollback.iter().flat_map(|rollback| rollback.catalog.objects(name).iter()))
    }

    /// Whether this is a platform pipeline that has a pod on this node.
    pub fn is_platform_with_pods(&self) -> bool {
        let is_pod = |binding: &Binding| matches!(binding.endpoint, Endpoint::Interface { pod: Some(_), .. });

        self.running.as_ref().is_some_and(|running| running.revision.spec.is_platform())
            && self.ports.bindings.values().any(is_pod)
    }

    /// Whether an object has a `forEachPod` over other namespaces.
    pub fn selects_namespaces(&self) -> bool {
        self.running.iter().chain(&self.candidate).any(|state| state.planner.selects_namespaces())
    }

    /// Makes the proposed revision the running one, once the kernel has loaded it.
    pub fn promote(&mut self) {
        if let Some(candidate) = self.candidate.take() {
            self.running = Some(candidate);
        }
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        let running = self.running.as_ref()?;

        Some(Snapshot {
            revision: running.revision.clone(),
            artifact: running.artifact.clone(),
            objects: running.planner.accepted().cloned().collect(),
        })
    }

    fn runs(&self, revision: &Revision) -> bool {
        self.running.as_ref().is_some_and(|running| running.revision.id == revision.id)
    }
}

/// A failure of the desired revision.
fn failure(desired: &DesiredPipeline, reason: &str, message: String) -> Failure {
    let revision = desired.revision.as_ref().map(|revision| revision.id.clone()).unwrap_or_default();

    Failure { revision, reason: reason.into(), message }
}
