//! Acts on the guard's verdicts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use p4k_plan::PipelineName;

use super::guard::{Contact, Verdict};
use super::tracker::{self, Freeze, Snapshot};
use super::{Engine, desired};

/// How long an agent that died during a trial waits for the API server before it suspects the change.
const PATIENCE_AFTER_RESTART: Duration = Duration::from_secs(15);

/// How the pipelines that could cut the node off run: those that see host interfaces' frames, and the platform's,
/// since the way to the API server may lead through another namespace's pod, such as a tunnel's.
pub type Exposure = BTreeMap<PipelineName, Snapshot>;

impl Engine {
    /// Whether [`Self::hear`] should be told about the API server now.
    pub fn wants_contact(&self) -> bool {
        let was_interrupted = !self.world.is_complete && !self.memory.overview.on_trial.is_empty();
        was_interrupted || self.guard.as_ref().is_some_and(|guard| guard.is_probing())
    }

    /// Takes the outcome of an attempt to reach the API server.
    pub fn hear(&mut self, contact: Contact, started: Instant, ended: Instant) {
        if !self.world.is_complete {
            if contact != Contact::Answered && ended > self.started + PATIENCE_AFTER_RESTART {
                self.bypass_interrupted_trial();
            }
            return;
        }
        match self.guard.as_mut().and_then(|guard| guard.hear(contact, started, ended)) {
            Some(Verdict::Undo { from, to }) => {
                let names: BTreeSet<_> = from.keys().chain(to.keys()).collect();
                for name in names {
                    self.undo(name, to.get(name).or(self.unexposed.get(name)).cloned());
                }
            }
            Some(Verdict::Redo) => {
                tracing::warn!(
                    "the API server is still silent, so the change was not the cause; applying it again"
                );
                for name in std::mem::take(&mut self.last_undone) {
                    self.trackers.entry(name).and_modify(|tracker| tracker.freeze = None);
                }
            }
            None => {
                if !self.wants_contact() {
                    self.last_undone.clear();
                    self.remember_overview();
                }
                return;
            }
        }
        // Neither is a change to put on trial.
        let guard = self.guard.take();
        self.reconcile();
        self.guard = guard.map(|mut guard| {
            guard.accept(self.exposure());
            guard
        });
    }

    fn undo(&mut self, name: &PipelineName, to: Option<Snapshot>) {
        if let Some(wanted) = self.world.pipelines.get(name)
            && let Some(tracker) = self.trackers.get_mut(name).filter(|tracker| tracker.snapshot() != to)
        {
            tracing::error!(pipeline = %name, "the API server has been silent since a change; undoing it");
            tracker.freeze =
                Some(Freeze::new(tracker::resources(wanted, self.world.catalog.objects(name)), to));
            self.last_undone.insert(name.clone());
        }
    }

    /// Puts what has changed on host interfaces on trial.
    pub(super) fn watch_exposure(&mut self) {
        if self.guard.is_none() {
            return;
        }
        let exposure = self.exposure();
        self.unexposed.retain(|name, _| self.trackers.contains_key(name));
        for (name, tracker) in self.trackers.iter().filter(|(name, _)| !exposure.contains_key(name)) {
            self.unexposed.extend(tracker.snapshot().map(|snapshot| (name.clone(), snapshot)));
        }
        self.guard.iter_mut().for_each(|guard| guard.observe(exposure.clone(), Instant::now()));
    }

    pub(super) fn interfaces_on_trial(&self) -> BTreeSet<String> {
        let on_trial = self.guard.as_ref().is_some_and(|guard| guard.awaits_an_answer());
        let trackers = self.trackers.values().filter(|_| on_trial);
        trackers.flat_map(|tracker| desired::host_interfaces(&tracker.ports)).cloned().collect()
    }

    fn exposure(&self) -> Exposure {
        let ports = self.trackers.iter().map(|(name, tracker)| (name, &tracker.ports)).collect();
        let snapshot = |name: &PipelineName| Some((name.clone(), self.trackers.get(name)?.snapshot()?));
        let platform = self.trackers.iter().filter(|(_, tracker)| tracker.is_platform_with_pods());

        desired::exposed(&ports)
            .into_iter()
            .chain(platform.map(|(name, _)| name))
            .filter_map(snapshot)
            .collect()
    }

    /// Without the resources there is nothing to go back to, so the frames go round the pipelines instead.
    fn bypass_interrupted_trial(&mut self) {
        for interface in std::mem::take(&mut self.memory.overview.on_trial) {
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
