//! Takes one P4Pipeline from its spec to a release.
//!
//! A spec becomes the release's target once it is valid, has compiled, is within its namespace's quotas, and fits
//! the objects that are in effect. Until then the release stays as it is, so a bad edit never reaches a node.

use p4k_artifact::Interface;
use p4k_crds::release::{Release, Revision};
use p4k_crds::{Mode, Object, P4PipelineSpec, Port, Source};
use p4k_plan::{
    EntriesDoNotFit, HostAccess, Objects, PipelineName, Plan, PlanContext, Planner, PortNumbers, Ports,
    Problem,
};

use super::messages::{BuildRequest, Effect, ObjectRef, Program, Write};
use super::nodes::NodeView;
use super::outbox::Outbox;
use super::readiness::{Readiness, State};
use super::{ranges, rollout};

/// A revision must fit in a ConfigMap.
const MAX_REVISION_BYTES: usize = 1_000_000;

pub struct Pipeline {
    pub name: PipelineName,
    pub object: Object,
    pub spec: Result<P4PipelineSpec, Problem>,
    pub release: Option<Release>,
    access: HostAccess,
    build: Option<Build>,
    target_planner: TargetPlanner,
    held_back: Option<HeldBackRevision>,
    /// Whether an earlier leader made the release, and this one has yet to load and build its program.
    resuming: bool,
}

struct Build {
    inputs: BuildInputs,
    id: u64,
    outcome: Result<Program, Readiness>,
}

/// A change to any of these needs a new build.
#[derive(PartialEq)]
struct BuildInputs {
    source: Source,
    tc_only: bool,
    config_map_version: Option<String>,
}

/// The planner for the release's target. A new leader must read the artifact back before it has one.
enum TargetPlanner {
    NotLoaded,
    Loading,
    Unreadable,
    Loaded(Box<Planner>),
}

/// A revision that the objects do not fit yet. Its planner is kept so that the next try can use its caches.
struct HeldBackRevision {
    id: String,
    planner: Planner,
}

/// What the rest of the cluster means for one pipeline.
pub struct Context<'a> {
    pub objects: &'a Objects,
    pub nodes: &'a [NodeView<'a>],
    pub config_map_version: Option<&'a String>,
    /// An error if the namespace has too many pipelines to run this one.
    pub count_quota: Result<(), Readiness>,
    /// Fails if the namespace has no room for a program that takes so many bytes of kernel memory.
    pub check_memory_quota: &'a dyn Fn(u64) -> Result<(), Readiness>,
}

pub struct Decision {
    /// Why the spec is not the release's target.
    pub blocker: Option<Readiness>,
    /// The objects, planned for the release's target.
    pub plan: Option<Plan>,
    /// The objects, planned for the revision that is held back.
    pub held_back_plan: Option<Plan>,
}

impl Decision {
    /// Whether the spec is only waiting for its program.
    pub fn is_compiling(&self) -> bool {
        self.blocker.as_ref().is_some_and(|blocker| blocker.state == State::Reconciling)
    }
}

impl Pipeline {
    pub fn new(object: Object, access: HostAccess) -> Self {
        Self {
            name: PipelineName::new(&object.namespace, &object.name),
            spec: p4k_plan::check_pipeline(&object, access),
            object,
            release: None,
            access,
            build: None,
            target_planner: TargetPlanner::NotLoaded,
            held_back: None,
            resuming: false,
        }
    }

    pub fn edit(&mut self, object: Object, access: HostAccess) {
        self.spec = p4k_plan::check_pipeline(&object, access);
        self.object = object;
    }

    /// Carries on from an earlier leader's release. Ports that need host access go at once if the namespace has
    /// lost it.
    pub fn adopt(&mut self, mut release: Release, access: HostAccess) {
        if access == HostAccess::Denied {
            let superseded = release.superseded.iter_mut().map(|(revision, _)| revision);
            for revision in [&mut release.target].into_iter().chain(&mut release.previous).chain(superseded) {
                remove_privileged_ports(revision);
            }
        }

        self.release = Some(release);
        self.resuming = true;
    }

    pub fn is_resuming(&self) -> bool {
        self.resuming
    }

    /// The namespace and the name of the ConfigMap that holds its source.
    pub fn config_map(&self) -> Option<(String, String)> {
        let config_map = self.spec.as_ref().ok()?.source.config_map.as_ref()?;
        Some((self.name.namespace.clone(), config_map.name.clone()))
    }

    pub fn has_links(&self) -> bool {
        self.spec.iter().flat_map(|spec| &spec.ports).any(|port| port.link.is_some())
    }

    /// The spec that other pipelines' links are checked against.
    pub fn last_valid_spec(&self) -> Option<&P4PipelineSpec> {
        self.spec.as_ref().ok().or(self.target().map(|target| &target.spec))
    }

    /// The most kernel memory that it takes on any node.
    pub fn map_bytes(&self) -> u64 {
        self.revisions().map(|revision| revision.artifact.map_bytes).max().unwrap_or(0)
    }

    /// The program that the spec compiles to, released or not.
    pub fn program(&self) -> Option<&Program> {
        self.build.as_ref()?.outcome.as_ref().ok()
    }

    fn target(&self) -> Option<&Revision> {
        self.release.as_ref().map(|release| &release.target)
    }

    fn revisions(&self) -> impl Iterator<Item = &Revision> {
        self.release.iter().flat_map(Release::revisions)
    }

    fn is_loading(&self) -> bool {
        matches!(self.target_planner, TargetPlanner::Loading)
    }

    /// The result of any build but the latest is dropped.
    pub fn finish_build(&mut self, id: u64, outcome: Result<Program, Readiness>) {
        if let Some(build) = self.build.as_mut().filter(|build| build.id == id) {
            build.outcome = outcome;
        }
    }

    pub fn finish_load(&mut self, digest: &str, interface: Option<Interface>) {
        let is_target = self.target().is_some_and(|target| target.artifact.digest == digest);
        if !self.is_loading() || !is_target {
            return;
        }

        self.target_planner = match interface {
            Some(interface) => TargetPlanner::Loaded(new_planner(interface, self.access).into()),
            None => TargetPlanner::Unreadable,
        };
    }

    /// Makes the next pass ask for a new build.
    pub fn discard_build(&mut self) {
        self.build = None;
    }

    /// Brings the release as near to the spec as it can go now.
    pub fn decide(&mut self, context: &Context, out: &mut Outbox) -> Decision {
        let plan = self.plan_target(context.objects, out);
        let mut decision = Decision { blocker: None, plan, held_back_plan: None };

        decision.blocker = self
            .request_build(context, out)
            .and_then(|()| self.release_program(context, &mut decision, out))
            .err();

        if decision.held_back_plan.is_none() {
            self.held_back = None;
        }
        if !decision.is_compiling() && !self.is_loading() {
            self.resuming = false;
        }

        self.advance_rollout(context.nodes);
        decision
    }

    fn advance_rollout(&mut self, nodes: &[NodeView]) {
        let Some(release) = &mut self.release else { return };
        let selected = nodes.iter().filter(|node| node.is_selected(&release.target)).count();

        // An invalid spec does not say how fast to go, so the rollout goes on one node at a time.
        let spec = self.spec.as_ref().ok();
        let max_unavailable = spec.and_then(|spec| p4k_plan::max_unavailable(spec, selected)).unwrap_or(1);

        rollout::advance(release, nodes, max_unavailable);
        ranges::close_gaps(release, nodes);
    }

    /// Plans the objects for the release's target, or asks for its artifact if that has not been read yet.
    fn plan_target(&mut self, objects: &Objects, out: &mut Outbox) -> Option<Plan> {
        let target = &self.release.as_ref()?.target;

        match &mut self.target_planner {
            TargetPlanner::Loaded(planner) => {
                let ports = bind_without_pods(&self.name, &target.spec);
                Some(planner.plan(objects, on_no_node(&ports)))
            }
            TargetPlanner::NotLoaded => {
                self.target_planner = TargetPlanner::Loading;
                out.push(Effect::Load(self.name.clone(), target.artifact.clone()));
                None
            }
            TargetPlanner::Loading | TargetPlanner::Unreadable => None,
        }
    }

    /// Asks for a build, unless the latest one has the same inputs.
    fn request_build(&mut self, context: &Context, out: &mut Outbox) -> Result<(), Readiness> {
        let spec = self.spec.as_ref().map_err(Readiness::from)?;
        context.count_quota.clone()?;

        let inputs = BuildInputs {
            source: spec.source.clone(),
            tc_only: spec.mode == Mode::Tc,
            config_map_version: context.config_map_version.cloned(),
        };
        if self.build.as_ref().is_some_and(|build| build.inputs == inputs) {
            return Ok(());
        }

        let released = self.revisions().map(|revision| &revision.artifact);
        let built = self.program().map(|program| &program.artifact);
        let request = BuildRequest {
            pipeline: self.name.clone(),
            id: out.next_build_id(),
            spec: spec.clone(),
            published: released.chain(built).cloned().collect(),
        };

        self.build = Some(Build { inputs, id: request.id, outcome: Err(compiling()) });
        out.push(Effect::Build(Box::new(request)));
        Ok(())
    }

    /// Makes the built program the release's target, if it passes every check.
    fn release_program(
        &mut self,
        context: &Context,
        decision: &mut Decision,
        out: &mut Outbox,
    ) -> Result<(), Readiness> {
        let (Ok(spec), Some(build)) = (&self.spec, &self.build) else { return Err(compiling()) };
        if self.is_loading() {
            return Err(compiling());
        }

        let program = build.outcome.as_ref().map_err(Readiness::clone)?;
        let revision = Revision::new(program.artifact.clone(), spec);
        let current = self.release.as_ref().map(|release| &release.target);

        let is_checked = decision.plan.is_some() && current.is_some_and(|current| current.id == revision.id);
        if !is_checked {
            check_limits(&revision, current, context)?;
            p4k_plan::exported_counters(spec, &program.interface)
                .map_err(|problem| Readiness::from(&problem))?;

            let mut planner = match self.held_back.take() {
                Some(held_back) if held_back.id == revision.id => held_back.planner,
                _ => new_planner(program.interface.clone(), self.access),
            };
            let ports = bind_without_pods(&self.name, spec);
            let (plan, unfit) = match &self.target_planner {
                TargetPlanner::Loaded(old) => planner.plan_after(old, context.objects, on_no_node(&ports)),
                _ => (planner.plan(context.objects, on_no_node(&ports)), None),
            };

            if let Some(unfit) = unfit {
                self.held_back = Some(HeldBackRevision { id: revision.id, planner });
                decision.held_back_plan = Some(plan);
                return Err(Readiness::stalled(EntriesDoNotFit::REASON, unfit.to_string()));
            }
            self.target_planner = TargetPlanner::Loaded(planner.into());
            decision.plan = Some(plan);

            if current.is_none_or(|current| current.artifact != program.artifact) {
                report_warnings(&self.object, program, out);
            }
        }

        match &mut self.release {
            Some(release) => rollout::retarget(release, revision, context.nodes),
            None => self.release = Some(first_release(&self.object, revision)),
        }
        Ok(())
    }
}

fn check_limits(revision: &Revision, current: Option<&Revision>, context: &Context) -> Result<(), Readiness> {
    if serde_json::json!(revision).to_string().len() > MAX_REVISION_BYTES {
        let message = format!("apart from its source, a spec has at most {MAX_REVISION_BYTES} bytes");
        return Err(Readiness::stalled("LimitExceeded", message));
    }

    // Only growth is checked, so that a namespace that is over its quota can still shrink its programs.
    let map_bytes = revision.artifact.map_bytes;
    if current.is_none_or(|current| map_bytes > current.artifact.map_bytes) {
        (context.check_memory_quota)(map_bytes)?;
    }
    Ok(())
}

fn report_warnings(object: &Object, program: &Program, out: &mut Outbox) {
    if !program.warnings.is_empty() {
        out.write(Write::Event {
            object: ObjectRef::of(object),
            warning: true,
            reason: "CompileWarning".into(),
            message: program.warnings.clone(),
        });
    }
}

fn remove_privileged_ports(revision: &mut Revision) {
    let needs_access = |port: &Port| port.host_interface.is_some() || port.namespace_selector.is_some();

    if revision.spec.ports.iter().any(needs_access) {
        revision.spec.ports.retain(|port| !needs_access(port));
        // The id must change with the spec.
        *revision = Revision::new(revision.artifact.clone(), &revision.spec);
    }
}

fn compiling() -> Readiness {
    Readiness::reconciling("Compiling", "the program is being compiled")
}

fn new_planner(interface: Interface, access: HostAccess) -> Planner {
    let mut planner = Planner::new(interface);
    planner.set_host_access(access);
    planner
}

fn bind_without_pods(name: &PipelineName, spec: &P4PipelineSpec) -> Ports {
    Ports::bind(name, spec, [], &PortNumbers::default())
}

/// The operator does not watch pods, so it plans for no node in particular.
fn on_no_node(ports: &Ports) -> PlanContext<'_> {
    PlanContext { node: None, ports, pods: &[] }
}

fn first_release(object: &Object, target: Revision) -> Release {
    Release {
        namespace: object.namespace.clone(),
        name: object.name.clone(),
        uid: object.uid.clone(),
        target,
        previous: None,
        admitted: [].into(),
        superseded: Vec::new(),
        ranges: None,
    }
}
