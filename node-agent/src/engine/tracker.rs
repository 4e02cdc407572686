//! One pipeline's way from the revision that runs to the one that is wanted.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PortId};
use p4k_crds::release::Revision;
use p4k_crds::{Failure, Kind, Object, P4PipelineSpec};
use p4k_datapath::PortStatus;
use p4k_plan::{
    Binding, Catalog, Endpoint, Misfit, Objects, PipelineName, Plan, Planner, Pod, PortNumbers, Ports, Site,
};

use super::{ArtifactProblem, Coverage, Wanted, World};

#[derive(Debug, Default)]
pub struct Tracker {
    pub uid: String,
    pub running: Option<Stage>,
    /// Kept while it waits, for its planner's cache.
    candidate: Option<Stage>,
    /// The revision that the kernel would not take. It is tried again now and then.
    pub refusal: Option<Failure>,
    pub freeze: Option<Freeze>,
    pub numbers: PortNumbers,
    /// As last applied.
    pub ports: Ports,
    pub declared: PipelineState,
    pub statuses: BTreeMap<PortId, PortStatus>,
    pub holds_its_state: bool,
    pub coverage: Option<Coverage>,
}

#[derive(Debug)]
pub struct Stage {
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
pub struct Freeze {
    /// Identifies the resources that were undone.
    pub resources: String,
    program: Option<(Revision, Arc<Artifact>)>,
    catalog: Catalog,
}

/// What to ask of the datapath, and what stands between that and what is wanted.
#[derive(Debug, Default)]
pub struct Proposal {
    pub run: Option<Run>,
    pub failure: Option<Failure>,
    pub waiting: Option<String>,
}

#[derive(Debug)]
pub struct Run {
    pub spec: P4PipelineSpec,
    pub artifact: Arc<Artifact>,
    pub ports: Ports,
    pub plan: Plan,
    /// The id of the revision, if it is not the one that runs.
    pub new_revision: Option<String>,
}

impl Stage {
    pub fn new(revision: Revision, artifact: Arc<Artifact>) -> Self {
        Self { revision, planner: Planner::new(artifact.interface.clone()), artifact }
    }

    fn run(&self, ports: Ports, plan: Plan, new_revision: Option<String>) -> Run {
        Run { spec: self.revision.spec.clone(), artifact: self.artifact.clone(), ports, plan, new_revision }
    }
}

impl Freeze {
    pub fn new(resources: String, at: Option<Snapshot>) -> Self {
        let mut catalog = Catalog::default();
        for object in at.iter().flat_map(|snapshot| &snapshot.objects) {
            catalog.apply(Object::clone(object));
        }
        Self { resources, program: at.map(|snapshot| (snapshot.revision, snapshot.artifact)), catalog }
    }
}

/// Changes when the pipeline or any of its objects does.
pub fn resources(wanted: &Wanted, objects: &Objects) -> String {
    let revision = wanted.revision.iter().map(|revision| revision.id.clone());
    Vec::from_iter(revision.chain(Kind::ALL.iter().map(|kind| objects.fingerprint(*kind).to_string())))
        .join(" ")
}

impl Tracker {
    pub fn new(uid: String) -> Self {
        Self { uid, ..Self::default() }
    }

    pub fn propose(
        &mut self,
        name: &PipelineName,
        wanted: &Wanted,
        world: &World,
        pods: &[&Pod],
    ) -> Proposal {
        let mut proposal = Proposal::default();
        let mut objects = world.catalog.objects(name);
        let failure = |reason: &str, message: String| {
            let revision = wanted.revision.as_ref().map(|revision| revision.id.clone()).unwrap_or_default();
            Some(Failure { revision, reason: reason.into(), message })
        };
        self.freeze
            .take_if(|freeze| wanted.revision.is_some() && freeze.resources != resources(wanted, objects));
        let is_new =
            |revision: &Revision| self.running.as_ref().is_none_or(|stage| stage.revision.id != revision.id);
        let mut next = None;
        if let Some(freeze) = &self.freeze {
            let message = "the last change cut this node off from the API server, so the agent undid it; \
                           it is not tried again until the pipeline or one of its objects changes";
            proposal.failure = failure("CutOffFromApiServer", message.into());
            objects = freeze.catalog.objects(name);
            next = freeze
                .program
                .as_ref()
                .map(|(revision, artifact)| (revision, artifact))
                .filter(|(to, _)| is_new(to));
            self.running.take_if(|_| freeze.program.is_none());
        } else if let Some(revision) = wanted.revision.as_ref().filter(|revision| is_new(revision)) {
            match world.artifacts.get(&revision.artifact.digest) {
                Some(Ok(artifact)) => next = Some((revision, artifact)),
                Some(Err(ArtifactProblem::Unreadable(why))) => {
                    proposal.failure = failure("ArtifactUnreadable", why.clone())
                }
                Some(Err(ArtifactProblem::Unavailable(why))) => proposal.waiting = Some(why.clone()),
                None => proposal.waiting = Some("fetching the compiled program".into()),
            }
        }

        let bind =
            |stage: &Stage| Ports::bind(name, &stage.revision.spec, pods.iter().copied(), &self.numbers);
        let node = Some(&world.node);
        let host_access = world.host_access(&name.namespace);
        if let Some(stage) = &mut self.running {
            stage.planner.set_host_access(host_access);
            let ports = bind(stage);
            let plan = stage.planner.plan(objects, Site { node, ports: &ports, pods });
            proposal.run = Some(stage.run(ports, plan, None));
        }
        let is_next = |id: &String| next.is_some_and(|(revision, _)| revision.id == *id);
        self.candidate.take_if(|stage| !is_next(&stage.revision.id));
        self.refusal.take_if(|refusal| !is_next(&refusal.revision));
        let Some((revision, artifact)) = next.filter(|_| self.refusal.is_none()) else {
            proposal.failure = proposal.failure.or(self.refusal.clone());
            return proposal;
        };
        let stage = self.candidate.get_or_insert_with(|| Stage::new(revision.clone(), artifact.clone()));
        stage.planner.set_host_access(host_access);
        let ports = bind(stage);
        let site = Site { node, ports: &ports, pods };
        // A snapshot is known to work as it is.
        let (plan, misfit) = match self.running.as_ref().filter(|_| self.freeze.is_none()) {
            Some(running) => stage.planner.plan_after(&running.planner, objects, site),
            None => (stage.planner.plan(objects, site), None),
        };
        match misfit {
            Some(misfit) => proposal.failure = failure(Misfit::REASON, misfit.to_string()),
            None => proposal.run = Some(stage.run(ports, plan, Some(revision.id.clone()))),
        }
        proposal
    }

    /// The spec that runs, and the one that an undo is going back to.
    pub fn specs(&self) -> impl Iterator<Item = &P4PipelineSpec> {
        let frozen = self.freeze.iter().flat_map(|freeze| &freeze.program).map(|(revision, _)| revision);

        self.running.iter().map(|stage| &stage.revision).chain(frozen).map(|revision| &revision.spec)
    }

    /// Whether this is a platform pipeline that has a pod on this node.
    pub fn is_platform_with_pods(&self) -> bool {
        let is_pod = |binding: &Binding| matches!(binding.endpoint, Endpoint::Interface { pod: Some(_), .. });

        self.running.as_ref().is_some_and(|stage| stage.revision.spec.is_platform())
            && self.ports.bindings.values().any(is_pod)
    }

    /// Whether an object has a `forEachPod` over other namespaces.
    pub fn selects_namespaces(&self) -> bool {
        self.running.iter().chain(&self.candidate).any(|stage| stage.planner.selects_namespaces())
    }

    /// The kernel has taken the revision that was proposed.
    pub fn promote(&mut self) {
        self.running = self.candidate.take().or(self.running.take());
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        self.running.as_ref().map(|stage| Snapshot {
            revision: stage.revision.clone(),
            artifact: stage.artifact.clone(),
            objects: stage.planner.accepted().cloned().collect(),
        })
    }
}
