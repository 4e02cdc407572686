//! One P4Pipeline on its way from a spec to a release: check, build, quota, fit.

use p4k_artifact::Interface;
use p4k_crds::release::{Release, Revision};
use p4k_crds::{Mode, Object, P4PipelineSpec, Port, Source};
use p4k_plan::{HostAccess, Misfit, Objects, PipelineName, Plan, Planner, PortNumbers, Ports, Problem, Site};

use super::fleet::Member;
use super::{BuildRequest, Effect, Outbox, Program, State, Subject, Verdict, Write, rollout};

/// It must fit a ConfigMap.
const MAX_REVISION_BYTES: usize = 1_000_000;

pub struct Pipeline {
    pub name: PipelineName,
    pub object: Object,
    pub spec: Result<P4PipelineSpec, Problem>,
    pub release: Option<Release>,
    access: HostAccess,
    build: Option<Build>,
    /// Plans for the release's target.
    running: Running,
    /// Plans for a revision that objects do not fit yet, by its id.
    candidate: Option<(String, Planner)>,
    /// An earlier leader released it, and this one has not caught up.
    resuming: bool,
}

struct Build {
    inputs: BuildInputs,
    ticket: u64,
    outcome: Result<Program, Verdict>,
}

#[derive(PartialEq)]
struct BuildInputs {
    source: Source,
    tc_only: bool,
    config_map_version: Option<String>,
}

enum Running {
    Unknown,
    Loading,
    /// The artifact cannot be read.
    Lost,
    Known(Box<Planner>),
}

/// What the rest of the cluster means for one pipeline.
pub struct Context<'a> {
    pub objects: &'a Objects,
    pub members: &'a [Member<'a>],
    pub config_map_version: Option<&'a String>,
    /// Why the namespace cannot have this pipeline at all.
    pub too_many: Option<Verdict>,
    /// Refuses a program that takes so many bytes of kernel memory.
    pub check_memory: &'a dyn Fn(u64) -> Result<(), Verdict>,
}

pub struct Decision {
    /// Why the spec is not the release's target.
    pub obstacle: Option<Verdict>,
    /// How the objects fare under the release's target.
    pub plan: Option<Plan>,
    /// How they would fare under the revision that is held back.
    pub held: Option<Plan>,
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
            running: Running::Unknown,
            candidate: None,
            resuming: false,
        }
    }

    pub fn edit(&mut self, object: Object, access: HostAccess) {
        (self.spec, self.object) = (p4k_plan::check_pipeline(&object, access), object);
    }

    /// Carries on from an earlier leader's release. Ports that need host access go at once if the namespace has
    /// lost it.
    pub fn adopt(&mut self, mut release: Release, access: HostAccess) {
        let needs_access = |port: &Port| port.host_interface.is_some() || port.namespace_selector.is_some();

        let superseded = release.superseded.iter_mut().map(|(revision, _)| revision);
        for revision in [&mut release.target].into_iter().chain(&mut release.previous).chain(superseded) {
            if access == HostAccess::Denied && revision.spec.ports.iter().any(needs_access) {
                revision.spec.ports.retain(|port| !needs_access(port));
                *revision = Revision::new(revision.artifact.clone(), &revision.spec);
            }
        }
        (self.release, self.resuming) = (Some(release), true);
    }

    pub fn is_resuming(&self) -> bool {
        self.resuming
    }

    /// The namespace and the name of the ConfigMap that holds its program.
    pub fn config_map(&self) -> Option<(String, String)> {
        Some((self.name.namespace.clone(), self.spec.as_ref().ok()?.source.config_map.as_ref()?.name.clone()))
    }

    /// The spec that other pipelines' links are checked against: the latest valid one.
    pub fn linked_spec(&self) -> Option<&P4PipelineSpec> {
        self.spec.as_ref().ok().or(self.release.as_ref().map(|release| &release.target.spec))
    }

    /// The most kernel memory that it takes on any node.
    pub fn map_bytes(&self) -> u64 {
        self.release
            .iter()
            .flat_map(Release::revisions)
            .map(|revision| revision.artifact.map_bytes)
            .max()
            .unwrap_or(0)
    }

    pub fn built(&mut self, ticket: u64, outcome: Result<Program, Verdict>) {
        if let Some(build) = self.build.as_mut().filter(|build| build.ticket == ticket) {
            build.outcome = outcome;
        }
    }

    pub fn loaded(&mut self, digest: &str, interface: Option<Interface>) {
        if matches!(self.running, Running::Loading)
            && self.release.as_ref().is_some_and(|release| release.target.artifact.digest == digest)
        {
            self.running = interface.map_or(Running::Lost, |interface| {
                Running::Known(new_planner(interface, self.access).into())
            });
        }
    }

    /// The program that the spec compiles to, released or not.
    pub fn program(&self) -> Option<&Program> {
        self.build.as_ref()?.outcome.as_ref().ok()
    }

    pub fn build_again(&mut self) {
        self.build = None;
    }

    pub fn decide(&mut self, context: &Context, out: &mut Outbox) -> Decision {
        let mut decision =
            Decision { obstacle: None, plan: self.plan_target(context.objects, out), held: None };
        decision.obstacle = self
            .request_build(context, out)
            .and_then(|()| self.release_program(context, &mut decision, out))
            .err();
        if decision.held.is_none() {
            self.candidate = None;
        }
        let is_busy = decision.obstacle.as_ref().is_some_and(|obstacle| obstacle.state == State::Reconciling);
        self.resuming &= is_busy || matches!(self.running, Running::Loading);
        if let Some(release) = &mut self.release {
            let selected =
                context.members.iter().filter(|member| member.is_selected(&release.target)).count();
            // While the spec is invalid nothing says how fast to go, so a rollout takes the safest pace.
            let pace = self.spec.as_ref().ok().and_then(|spec| p4k_plan::max_unavailable(spec, selected));
            rollout::advance(release, context.members, pace.unwrap_or(1));
        }
        decision
    }

    fn plan_target(&mut self, objects: &Objects, out: &mut Outbox) -> Option<Plan> {
        let target = &self.release.as_ref()?.target;
        match &mut self.running {
            Running::Known(planner) => {
                return Some(planner.plan(objects, anywhere(&bind(&self.name, &target.spec))));
            }
            Running::Unknown => {
                self.running = Running::Loading;
                out.push(Effect::Load(self.name.clone(), target.artifact.clone()));
            }
            Running::Loading | Running::Lost => {}
        }
        None
    }

    fn request_build(&mut self, context: &Context, out: &mut Outbox) -> Result<(), Verdict> {
        let spec = self.spec.as_ref().map_err(Verdict::from)?;
        context.too_many.clone().map_or(Ok(()), Err)?;
        let config_map_version = context.config_map_version.cloned();
        let inputs =
            BuildInputs { source: spec.source.clone(), tc_only: spec.mode == Mode::Tc, config_map_version };
        if self.build.as_ref().is_none_or(|build| build.inputs != inputs) {
            let released =
                self.release.iter().flat_map(Release::revisions).map(|revision| &revision.artifact);
            let published =
                released.chain(self.program().map(|program| &program.artifact)).cloned().collect();
            let ticket = out.ticket();
            out.push(Effect::Build(Box::new(BuildRequest {
                pipeline: self.name.clone(),
                ticket,
                spec: spec.clone(),
                published,
            })));
            self.build = Some(Build { inputs, ticket, outcome: Err(compiling()) });
        }
        Ok(())
    }

    fn release_program(
        &mut self,
        context: &Context,
        decision: &mut Decision,
        out: &mut Outbox,
    ) -> Result<(), Verdict> {
        let (Ok(spec), Some(build), false) =
            (&self.spec, &self.build, matches!(self.running, Running::Loading))
        else {
            return Err(compiling());
        };
        let program = build.outcome.as_ref().map_err(Verdict::clone)?;
        let revision = Revision::new(program.artifact.clone(), spec);
        let current = self.release.as_ref().map(|release| &release.target);
        if decision.plan.is_none() || current.is_none_or(|current| current.id != revision.id) {
            if serde_json::json!(revision).to_string().len() > MAX_REVISION_BYTES {
                let message = format!("apart from its source, a spec has at most {MAX_REVISION_BYTES} bytes");
                return Err(Verdict::stalled("LimitExceeded", message));
            }
            if current.is_none_or(|current| program.artifact.map_bytes > current.artifact.map_bytes) {
                (context.check_memory)(program.artifact.map_bytes)?;
            }
            p4k_plan::exported_counters(spec, &program.interface)
                .map_err(|problem| Verdict::from(&problem))?;
            let kept = self.candidate.take().filter(|(id, _)| *id == revision.id);
            let mut planner = kept
                .map_or_else(|| new_planner(program.interface.clone(), self.access), |(_, planner)| planner);
            let ports = bind(&self.name, spec);
            let (plan, misfit) = match &self.running {
                Running::Known(running) => planner.plan_after(running, context.objects, anywhere(&ports)),
                _ => (planner.plan(context.objects, anywhere(&ports)), None),
            };
            if let Some(misfit) = misfit {
                (self.candidate, decision.held) = (Some((revision.id, planner)), Some(plan));
                return Err(Verdict::stalled(Misfit::REASON, misfit.to_string()));
            }
            (self.running, decision.plan) = (Running::Known(planner.into()), Some(plan));
            if !program.warnings.is_empty()
                && current.is_none_or(|current| current.artifact != program.artifact)
            {
                let (reason, message) = ("CompileWarning".into(), program.warnings.clone());
                out.write(Write::Event {
                    subject: Subject::of(&self.object),
                    warning: true,
                    reason,
                    message,
                });
            }
        }
        match &mut self.release {
            Some(release) => rollout::retarget(release, revision, context.members),
            None => self.release = Some(first_release(&self.object, revision)),
        }
        Ok(())
    }
}

fn compiling() -> Verdict {
    Verdict::reconciling("Compiling", "the program is being compiled")
}

fn bind(name: &PipelineName, spec: &P4PipelineSpec) -> Ports {
    Ports::bind(name, spec, [], &PortNumbers::default())
}

fn new_planner(interface: Interface, access: HostAccess) -> Planner {
    let mut planner = Planner::new(interface);
    planner.set_host_access(access);
    planner
}

fn anywhere(ports: &Ports) -> Site<'_> {
    Site { node: None, ports, pods: &[] }
}

fn first_release(object: &Object, target: Revision) -> Release {
    let Subject { namespace, name, uid, .. } = Subject::of(object);
    Release { namespace, name, uid, target, previous: None, admitted: [].into(), superseded: Vec::new() }
}
