//! Tells the cut-off guard of changes and probes, and carries out what it decides.
//!
//! A pipeline is *guarded* if it could cut the node off. That is one that sees a host interface's frames, or a
//! platform pipeline with a pod here, since the way to the API server may lead through a pod such as a tunnel's.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use p4k_plan::PipelineName;

use super::guard::{CutOffGuard, GuardAction, ProbeOutcome};
use super::tracker::{self, Rollback, Snapshot};
use super::{Engine, desired};

/// How long an agent that died during a trial waits for the API server before it suspects the change.
const SILENCE_LIMIT_AFTER_RESTART: Duration = Duration::from_secs(15);

pub type Snapshots = BTreeMap<PipelineName, Snapshot>;

impl Engine {
    /// Turns the cut-off guard on. The caller must then probe the API server whenever [`Self::wants_probe`].
    pub fn guard_host_interfaces(&mut self) {
        // What ran before a restart is a state to go back to, unless it was itself on trial.
        if !self.checkpoint.overview.on_trial.is_empty() {
            self.unguarded.clear();
        }

        self.guard = Some(CutOffGuard::new(Snapshots::new()));
    }

    /// Whether the caller should probe the API server now, and pass the outcome to [`Self::record_probe`].
    pub fn wants_probe(&self) -> bool {
        let died_during_trial = !self.world.is_complete && !self.checkpoint.overview.on_trial.is_empty();

        died_during_trial || self.guard.as_ref().is_some_and(CutOffGuard::wants_probe)
    }

    /// Takes the outcome of an attempt to reach the API server, and rolls a change back if that is called for.
    pub fn record_probe(&mut self, outcome: ProbeOutcome, started: Instant, ended: Instant) {
        if !self.world.is_complete {
            if outcome != ProbeOutcome::Answered && ended > self.started + SILENCE_LIMIT_AFTER_RESTART {
                self.bypass_interrupted_trial();
            }
            return;
        }

        match self.guard.as_mut().and_then(|guard| guard.record_probe(outcome, started, ended)) {
            Some(GuardAction::RollBack { from, to }) => {
                let names: BTreeSet<_> = from.keys().chain(to.keys()).collect();
                for name in names {
                    let target = to.get(name).or(self.unguarded.get(name)).cloned();
                    self.roll_back(name, target);
                }
                self.reconcile_without_trial();
            }
            Some(GuardAction::Reapply) => {
                tracing::warn!(
                    "the API server is still silent, so the change was not the cause; applying it again"
                );
                for name in std::mem::take(&mut self.rolled_back) {
                    self.trackers.entry(name).and_modify(|tracker| tracker.rollback = None);
                }
                self.reconcile_without_trial();
            }
            None if self.wants_probe() => {}
            None => {
                self.rolled_back.clear();
                self.save_overview();
            }
        }
    }

    /// Starts a trial if a guarded pipeline has changed.
    pub(super) fn put_changes_on_trial(&mut self) {
        if self.guard.is_none() {
            return;
        }

        let guarded = self.guarded_snapshots();

        self.unguarded.retain(|name, _| self.trackers.contains_key(name));
        for (name, tracker) in &self.trackers {
            if !guarded.contains_key(name)
                && let Some(snapshot) = tracker.snapshot()
            {
                self.unguarded.insert(name.clone(), snapshot);
            }
        }

        if let Some(guard) = &mut self.guard {
            guard.observe(guarded, Instant::now());
        }
    }

    pub(super) fn interfaces_on_trial(&self) -> BTreeSet<String> {
        if !self.guard.as_ref().is_some_and(CutOffGuard::is_on_trial) {
            return BTreeSet::new();
        }

        self.trackers.values().flat_map(|tracker| desired::host_interfaces(&tracker.ports)).cloned().collect()
    }

    /// Without a `target`, the pipeline is taken off the node.
    fn roll_back(&mut self, name: &PipelineName, target: Option<Snapshot>) {
        let Some(desired) = self.world.pipelines.get(name) else { return };
        let Some(tracker) = self.trackers.get_mut(name) else { return };
        if tracker.snapshot() == target {
            return;
        }

        tracing::error!(pipeline = %name, "the API server has been silent since a change; undoing it");
        let fingerprint = tracker::fingerprint(desired, self.world.catalog.objects(name));
        tracker.rollback = Some(Rollback::new(fingerprint, target));
        self.rolled_back.insert(name.clone());
    }

    /// The guard's own changes must not start a trial, so it is taken away for the pass. That pass must then make
    /// the whole change, and so waits for the verifier.
    fn reconcile_without_trial(&mut self) {
        let mut guard = self.guard.take();
        let on_loaded = self.on_loaded.take();
        self.reconcile();
        self.on_loaded = on_loaded;

        if let Some(guard) = &mut guard {
            guard.accept(self.guarded_snapshots());
        }
        self.guard = guard;
    }

    fn guarded_snapshots(&self) -> Snapshots {
        let ports = self.trackers.iter().map(|(name, tracker)| (name, &tracker.ports)).collect();
        let platform = self.trackers.iter().filter(|(_, tracker)| tracker.is_platform_with_pods());

        desired::pipelines_seeing_host_frames(&ports)
            .into_iter()
            .chain(platform.map(|(name, _)| name))
            .filter_map(|name| Some((name.clone(), self.trackers.get(name)?.snapshot()?)))
            .collect()
    }

    /// A restarted agent that cannot read the resources has nothing to roll back to. It lets the frames of the
    /// interfaces that were on trial bypass their pipelines instead.
    fn bypass_interrupted_trial(&mut self) {
        for interface in std::mem::take(&mut self.checkpoint.overview.on_trial) {
            tracing::error!(
                interface,
                "the API server has been silent since a change; bypassing the pipelines"
            );
            if let Err(error) = self.datapath.bypass(&interface) {
                tracing::error!(interface, %error, "cannot bypass the pipelines");
            }
        }
    }
}
