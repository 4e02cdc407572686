//! Every decision of the operator, with no I/O and no clock: inputs go in, and effects come out.

mod board;
mod coverage;
mod fleet;
mod fold;
mod history;
mod intake;
mod messages;
mod pipeline;
mod policy;
mod published;
mod rollout;
#[cfg(test)]
mod tests;
mod verdict;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use p4k_artifact::names::NameError;
use p4k_crds::Kind;
use p4k_crds::release::Release;
use p4k_plan::{Catalog, PipelineName};

use self::board::{Board, Progress};
use self::fleet::Fleet;
use self::fold::Judge;
use self::history::History;
pub use self::messages::*;
use self::pipeline::{Context, Pipeline};
pub use self::policy::Policy;
use self::published::Published;
pub use self::verdict::{State, Verdict};

const SWEEP_PERIOD: SignedDuration = SignedDuration::from_secs(30);

#[derive(Default)]
pub struct Index {
    policy: Policy,
    /// The watches that have listed. Nothing is decided until all have.
    listed: HashSet<&'static str>,
    pipelines: BTreeMap<PipelineName, Pipeline>,
    catalog: Catalog,
    histories: HashMap<PipelineName, History>,
    fleet: Fleet,
    /// Resource versions, by namespace and name.
    config_maps: HashMap<(String, String), String>,
    published: Published,
    board: Board,
    dirty: BTreeSet<PipelineName>,
    removed: Vec<PipelineName>,
    alarms: HashMap<PipelineName, Timestamp>,
    next_sweep: Option<Timestamp>,
    tickets: u64,
}

/// Collects the effects of one pass.
struct Outbox {
    now: Timestamp,
    effects: Vec<Effect>,
    /// When the pipeline in hand wants to be looked at again.
    alarm: Option<Timestamp>,
    tickets: u64,
}

impl Index {
    pub fn new(policy: Policy) -> Self {
        Self { policy, ..Self::default() }
    }

    /// When to call `reconcile` even if no input comes.
    pub fn deadline(&self) -> Option<Timestamp> {
        self.alarms.values().copied().chain(self.next_sweep).min()
    }

    /// How many resources of each kind are in each state.
    pub fn census(&self) -> impl Iterator<Item = (Kind, State, i64)> {
        self.board.census()
    }

    /// Decides again about whatever the inputs since the last call concern.
    pub fn reconcile(&mut self, now: Timestamp) -> Vec<Effect> {
        if self.listed.len() < intake::WATCHES {
            return Vec::new();
        }
        let mut out = Outbox { now, effects: Vec::new(), alarm: None, tickets: self.tickets };
        if self.next_sweep.is_none() {
            self.adopt_releases();
        }
        self.remove_taints(&mut out);
        let sweep_is_due = self.next_sweep.is_none_or(|at| at <= now);
        if sweep_is_due || !self.removed.is_empty() {
            out.effects.extend(self.removed.drain(..).map(Effect::Forget));
            self.published
                .keep_releases(self.pipelines.values().map(|pipeline| &*pipeline.object.uid), &mut out);
        }
        if sweep_is_due {
            self.sweep(&mut out);
        }
        self.dirty.extend(self.alarms.extract_if(|_, at| *at <= now).map(|(name, _)| name));
        while let Some(name) = self.dirty.pop_first() {
            match self.pipelines.remove(&name) {
                Some(mut pipeline) => {
                    self.reconcile_pipeline(&mut pipeline, &mut out);
                    self.pipelines.insert(name.clone(), pipeline);
                }
                None => self.reconcile_orphans(&name, &mut out),
            }
            self.alarms.extend(out.alarm.take().map(|at| (name, at)));
        }
        self.tickets = out.tickets;
        out.effects
    }

    fn remove_taints(&mut self, out: &mut Outbox) {
        let started = self.fleet.take_started();
        let Some(key) = &self.policy.startup_taint else { return };

        for facts in started.into_iter().filter(|facts| facts.taints.contains(key)) {
            out.write(Write::RemoveTaint { node: facts.node.name.clone(), key: key.clone() });
        }
    }

    fn adopt_releases(&mut self) {
        for (name, pipeline) in &mut self.pipelines {
            if let Some(release) = self.published.release(&pipeline.object.uid) {
                pipeline.adopt(release.clone(), self.policy.access(&name.namespace));
            }
        }
    }

    /// `pipeline` is out of `self.pipelines` meanwhile.
    fn reconcile_pipeline(&mut self, pipeline: &mut Pipeline, out: &mut Outbox) {
        let (name, members) = (pipeline.name.clone(), self.fleet.members(&pipeline.object.uid));
        let neighbours: Vec<&Pipeline> = in_namespace(&self.pipelines, &name.namespace).collect();
        let objects = self.catalog.objects(&name);
        let context = Context {
            objects,
            members: &members,
            config_map_version: pipeline.config_map().and_then(|key| self.config_maps.get(&key)),
            too_many: self.policy.too_many(pipeline, &neighbours),
            check_memory: &|wanted| self.policy.check_memory(wanted, &neighbours),
        };
        let memory_before = pipeline.map_bytes();
        let decision = pipeline.decide(&context, out);
        if pipeline.map_bytes() < memory_before {
            self.dirty.extend(neighbours.iter().map(|neighbour| neighbour.name.clone()));
        }
        let release = pipeline.release.as_ref();
        release.inspect(|release| self.published.publish(release, out));

        // A new leader leaves what the last one wrote until it knows as much.
        let may_post = |board: &Board, object| !pipeline.is_resuming() || board.state(object).is_none();
        if may_post(&self.board, &pipeline.object) {
            let spec_of = |peer: &PipelineName| {
                if *peer == name { pipeline.linked_spec() } else { self.pipelines.get(peer)?.linked_spec() }
            };
            let links = || p4k_plan::check_links(&name, pipeline.spec.as_ref().ok()?, spec_of).err();
            let verdict = decision.obstacle.clone().or_else(|| links().as_ref().map(Verdict::from));
            let verdict = verdict.or_else(|| release.map(|release| fold::pipeline(release, &members)));
            let progress = release.map(|release| fold::progress(release, &members)).unwrap_or_default();
            verdict.inspect(|verdict| self.board.post(&pipeline.object, verdict, progress, out));
        }
        let Some(history) = self.histories.get(&name) else { return };
        let judge = release
            .zip(decision.plan.as_ref())
            .map(|(release, plan)| Judge::new(release, plan, &decision, &members, history));
        for object in objects.iter() {
            if may_post(&self.board, object) {
                let was_ready = self.board.state(object) == Some(State::Ready);
                let verdict = judge
                    .as_ref()
                    .map_or_else(fold::waiting_for_program, |judge| judge.verdict(object, was_ready));
                self.board.post(object, &verdict, Progress::default(), out);
            }
        }
    }

    /// The objects that name a pipeline which does not exist.
    fn reconcile_orphans(&mut self, name: &PipelineName, out: &mut Outbox) {
        let objects = self.catalog.objects(name);
        if objects.iter().len() == 0 {
            self.histories.remove(name);
            return;
        }
        let others =
            in_namespace(&self.pipelines, &name.namespace).map(|pipeline| pipeline.name.name.as_str());
        let message = format!("spec.pipeline: {}", NameError::unknown("P4Pipeline", &name.name, others));
        let verdict = Verdict::stalled("PipelineNotFound", message);
        objects.iter().for_each(|object| self.board.post(object, &verdict, Progress::default(), out));
    }

    /// Collects the artifacts that nothing uses, and publishes again those that someone has deleted.
    fn sweep(&mut self, out: &mut Outbox) {
        self.next_sweep = Some(out.now + SWEEP_PERIOD);
        let own = &self.policy.own_namespace;
        let released =
            self.pipelines.values().flat_map(|pipeline| &pipeline.release).flat_map(Release::revisions);
        let built = self.pipelines.values().filter_map(Pipeline::program).map(|program| &program.artifact);
        let wanted = released.map(|revision| &revision.artifact).chain(built);
        let used = wanted.map(|artifact| artifact.digest.as_str()).chain(self.fleet.artifacts()).collect();
        let stored = self.config_maps.keys().filter(|(namespace, _)| namespace == own).map(|(_, name)| name);
        self.published.sweep(stored, &used, out);
        for (name, pipeline) in &mut self.pipelines {
            let is_stored = |part| self.config_maps.contains_key(&(own.clone(), part));
            if pipeline.program().is_some_and(|program| !program.artifact.config_map_names().all(is_stored)) {
                pipeline.build_again();
                self.dirty.insert(name.clone());
            }
        }
    }
}

fn in_namespace<'a>(
    pipelines: &'a BTreeMap<PipelineName, Pipeline>,
    namespace: &'a str,
) -> impl Iterator<Item = &'a Pipeline> {
    let from = pipelines.range(PipelineName::new(namespace, "")..);
    from.take_while(move |(name, _)| name.namespace == namespace).map(|(_, pipeline)| pipeline)
}

impl Outbox {
    fn push(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    fn write(&mut self, write: Write) {
        self.push(Effect::Write(write));
    }

    fn ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    /// Whether `wait` has passed `since`. If not, sets the alarm for then.
    fn has_passed(&mut self, since: Timestamp, wait: SignedDuration) -> bool {
        let due = since + wait;
        if due > self.now {
            self.alarm = Some(self.alarm.map_or(due, |alarm| alarm.min(due)));
        }
        due <= self.now
    }
}
