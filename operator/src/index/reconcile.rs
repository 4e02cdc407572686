//! One pass over the pipelines that have changed, or whose timers are due.

use std::collections::{BTreeMap, HashSet};

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use p4k_artifact::names::NameError;
use p4k_crds::Object;
use p4k_crds::release::Release;
use p4k_plan::PipelineName;

use super::messages::{Effect, Write};
use super::object_readiness::{ObjectEvaluator, waiting_for_program};
use super::outbox::Outbox;
use super::pipeline::{Context, Pipeline};
use super::readiness::{Readiness, State};
use super::status::{Progress, StatusTracker};
use super::{Index, pipeline_readiness, ranges, unsupported};

const SWEEP_PERIOD: SignedDuration = SignedDuration::from_secs(30);

impl Index {
    /// Decides again about whatever the inputs since the last call concern.
    pub fn reconcile(&mut self, now: Timestamp) -> Vec<Effect> {
        if !self.is_synced() {
            return Vec::new();
        }

        let is_first_pass = self.next_sweep.is_none();
        if is_first_pass {
            self.adopt_releases();
        }

        let mut out = Outbox::new(now, self.last_build_id);
        self.remove_taints(&mut out);
        self.collect_garbage(&mut out);

        let due = self.requeues.extract_if(|_, at| *at <= now);
        self.dirty.extend(due.map(|(name, _)| name));

        while let Some(name) = self.dirty.pop_first() {
            match self.pipelines.remove(&name) {
                Some(mut pipeline) => {
                    self.reconcile_pipeline(&mut pipeline, &mut out);
                    self.pipelines.insert(name.clone(), pipeline);
                }
                None => self.reconcile_orphans(&name, &mut out),
            }
            if let Some(at) = out.requeue_at.take() {
                self.requeues.insert(name, at);
            }
        }

        self.last_build_id = out.last_build_id;
        out.effects
    }

    /// Carries on from the releases that an earlier leader published.
    fn adopt_releases(&mut self) {
        for (name, pipeline) in &mut self.pipelines {
            if let Some(release) = self.published.release(&pipeline.object.uid) {
                let release = ranges::expand(release, &self.nodes.views(&pipeline.object.uid));
                pipeline.adopt(release, self.policy.access(&name.namespace));
            }
        }
    }

    fn remove_taints(&mut self, out: &mut Outbox) {
        let started = self.nodes.take_started();
        let Some(key) = &self.policy.startup_taint else { return };

        for facts in started.into_iter().filter(|facts| facts.taints.contains(key)) {
            out.write(Write::RemoveTaint { node: facts.node.name.clone(), key: key.clone() });
        }
    }

    /// The caller has taken `pipeline` out of `self.pipelines`, so that map holds only the others.
    fn reconcile_pipeline(&mut self, pipeline: &mut Pipeline, out: &mut Outbox) {
        let name = pipeline.name.clone();
        let nodes = self.nodes.views(&pipeline.object.uid);
        let objects = self.catalog.objects(&name);
        let neighbours: Vec<&Pipeline> = in_namespace(&self.pipelines, &name.namespace).collect();

        let context = Context {
            objects,
            nodes: &nodes,
            config_map_version: pipeline.config_map().and_then(|key| self.config_maps.get(&key)),
            count_quota: self.policy.check_count(pipeline, &neighbours),
            check_memory_quota: &|wanted| self.policy.check_memory(wanted, &neighbours),
        };
        let memory_before = pipeline.map_bytes();
        let decision = pipeline.decide(&context, out);

        // Another pipeline of the namespace may be waiting for the memory that this one has freed.
        if pipeline.map_bytes() < memory_before {
            self.dirty.extend(neighbours.iter().map(|neighbour| neighbour.name.clone()));
        }

        let release = pipeline.release.as_ref();
        if let Some(release) = release {
            self.published.publish(&ranges::compact(release, &nodes), out);
        }

        // A new leader leaves the last one's statuses alone until it has caught up with the build.
        let may_update = |statuses: &StatusTracker, object: &Object| {
            !pipeline.is_resuming() || statuses.state(object).is_none()
        };

        if may_update(&self.statuses, &pipeline.object)
            && let Some(readiness) =
                pipeline_readiness::evaluate(pipeline, &decision, &nodes, &self.pipelines)
        {
            let readiness = match release {
                Some(release) => unsupported::qualify(readiness, &release.target, &nodes, &self.nodes),
                None => readiness,
            };
            let progress = release.map(|release| pipeline_readiness::progress(release, &nodes));
            self.statuses.update(&pipeline.object, &readiness, progress.unwrap_or_default(), out);
        }

        let Some(history) = self.histories.get(&name) else { return };
        let evaluator = release.and_then(|release| ObjectEvaluator::new(release, &decision, &nodes, history));
        for object in objects.iter() {
            if !may_update(&self.statuses, object) {
                continue;
            }

            let was_ready = self.statuses.state(object) == Some(State::Ready);
            let readiness = match &evaluator {
                Some(evaluator) => evaluator.evaluate(object, was_ready),
                None => waiting_for_program(),
            };
            self.statuses.update(object, &readiness, Progress::default(), out);
        }
    }

    /// Stalls the objects that name a pipeline which does not exist.
    fn reconcile_orphans(&mut self, name: &PipelineName, out: &mut Outbox) {
        let objects = self.catalog.objects(name);
        if objects.iter().len() == 0 {
            self.histories.remove(name);
            return;
        }

        let others = in_namespace(&self.pipelines, &name.namespace).map(|other| other.name.name.as_str());
        let message = format!("spec.pipeline: {}", NameError::unknown("P4Pipeline", &name.name, others));
        let readiness = Readiness::stalled("PipelineNotFound", message);

        for object in objects.iter() {
            self.statuses.update(object, &readiness, Progress::default(), out);
        }
    }

    /// A deleted pipeline's build and release go at once. Artifacts wait for the periodic sweep.
    fn collect_garbage(&mut self, out: &mut Outbox) {
        let sweep_is_due = self.next_sweep.is_none_or(|at| at <= out.now);

        if sweep_is_due || !self.removed.is_empty() {
            out.effects.extend(self.removed.drain(..).map(Effect::CancelBuild));

            let uids = self.pipelines.values().map(|pipeline| pipeline.object.uid.as_str());
            self.published.retain_releases(uids, out);
        }

        if sweep_is_due {
            self.next_sweep = Some(out.now + SWEEP_PERIOD);
            self.delete_unused_artifacts(out);
            self.rebuild_missing_artifacts();
        }
    }

    fn delete_unused_artifacts(&mut self, out: &mut Outbox) {
        let mut used: HashSet<&str> = self.nodes.artifacts().collect();
        for pipeline in self.pipelines.values() {
            let released = pipeline.release.iter().flat_map(Release::revisions);
            used.extend(released.map(|revision| revision.artifact.digest.as_str()));
            used.extend(pipeline.program().map(|program| program.artifact.digest.as_str()));
        }

        let own = self.config_maps.keys().filter(|(namespace, _)| *namespace == self.policy.own_namespace);
        self.published.sweep_artifacts(own.map(|(_, name)| name), &used, out);
    }

    /// Builds again each program whose ConfigMaps someone has deleted.
    fn rebuild_missing_artifacts(&mut self) {
        let is_stored = |part| self.config_maps.contains_key(&(self.policy.own_namespace.clone(), part));

        for (name, pipeline) in &mut self.pipelines {
            if pipeline.program().is_some_and(|program| !program.artifact.config_map_names().all(is_stored)) {
                pipeline.discard_build();
                self.dirty.insert(name.clone());
            }
        }
    }
}

fn in_namespace<'a>(
    pipelines: &'a BTreeMap<PipelineName, Pipeline>,
    namespace: &'a str,
) -> impl Iterator<Item = &'a Pipeline> {
    pipelines
        .range(PipelineName::new(namespace, "")..)
        .take_while(move |(name, _)| name.namespace == namespace)
        .map(|(_, pipeline)| pipeline)
}
