//! One pass: plan every pipeline, make the kernel equal the plans, and report.

use std::collections::BTreeSet;
use std::mem;

use p4k_crds::{P4PipelineSpec, PipelineReport};
use p4k_datapath::{self as datapath, Desired, Error, PortStatus, Report};
use p4k_plan::PipelineName;

use super::coverage::CoverageCheck;
use super::desired::{self, Proposals};
use super::tracker::{Proposal, Tracker};
use super::world::DesiredPipeline;
use super::{Engine, report};

impl Engine {
    pub(super) fn pass(&mut self) -> Result<Vec<PipelineReport>, Error> {
        self.locate_pods()?;
        self.survey_host()?;
        self.controllers.survey_ports(&mut self.datapath)?;

        // A pipeline that was deleted and created again is removed first, so that the new one inherits nothing.
        let any_recreated = self.forget_deleted();
        if any_recreated {
            self.converge()?;
        }

        self.track_new();
        self.converge()
    }

    fn locate_pods(&mut self) -> Result<(), Error> {
        let namespaces = self.namespaces_to_locate();
        if namespaces.is_empty() {
            return Ok(());
        }

        let survey = self.datapath.survey();
        let interfaces = survey.interfaces()?;
        let addresses =
            |peer: &_| survey.addresses(peer).inspect_err(|error| tracing::warn!(%error)).unwrap_or_default();

        self.locator.update(&self.world, &namespaces, &interfaces, addresses);
        self.locator.add_detours(&interfaces, survey)
    }

    /// Returns whether a deleted pipeline has been replaced by another of the same name.
    fn forget_deleted(&mut self) -> bool {
        let here: Vec<_> = self.world.pipelines_here().collect();
        let is_here = |name: &PipelineName, tracker: &Tracker| {
            here.iter().any(|(other, desired)| *other == name && desired.uid == tracker.uid)
        };

        let deleted: Vec<_> = self.trackers.extract_if(.., |name, tracker| !is_here(name, tracker)).collect();
        deleted.iter().any(|(name, _)| here.iter().any(|(other, _)| *other == name))
    }

    fn track_new(&mut self) {
        let released = self.world.pipelines_here().filter(|(_, desired)| desired.revision.is_some());

        for (name, desired) in released {
            self.trackers.entry(name.clone()).or_insert_with(|| Tracker::new(desired.uid.clone()));
        }
    }

    /// Makes the kernel run the tracked pipelines, and no others.
    fn converge(&mut self) -> Result<Vec<PipelineReport>, Error> {
        let names: Vec<_> = self.trackers.keys().cloned().collect();
        let mut proposals: Proposals =
            names.into_iter().map(|name| (name.clone(), self.propose(&name))).collect();
        self.preload_new_revisions(&mut proposals)?;
        self.load_new_revisions(&mut proposals)?;

        for (name, tracker) in &mut self.trackers {
            let planned = proposals[name].planned.as_ref();
            tracker.ports = planned.map(|planned| planned.ports.clone()).unwrap_or_default();
            tracker.numbers = tracker.ports.numbers.clone();
        }

        // A change may cut the node off at once, so its trial is started and saved before it is made.
        self.put_changes_on_trial();
        self.save_overview();

        let desired = self.desired(&proposals);
        let outcomes = self.datapath.apply(&desired);

        // Freeing the last state takes a while if it is large, so the kernel comes first.
        for (name, tracker) in &mut self.trackers {
            let planned = proposals.get_mut(name).and_then(|proposal| proposal.planned.as_mut());
            tracker.declared = planned.map(|planned| mem::take(&mut planned.plan.state)).unwrap_or_default();
        }

        let outcomes = outcomes?;
        self.world.cluster.services.ids.recycle();

        Ok(self.record_outcomes(proposals, outcomes))
    }

    fn propose(&mut self, name: &PipelineName) -> Proposal {
        let may_select_namespaces = self.world.host_access.contains(&name.namespace)
            || self.specs(name).any(P4PipelineSpec::is_platform);
        let pods = if may_select_namespaces {
            self.locator.all_pods(&self.world)
        } else {
            self.locator.pods_in(&self.world, &name.namespace)
        };

        match (self.trackers.get_mut(name), self.world.pipelines.get(name)) {
            (Some(tracker), Some(desired)) => tracker.propose(name, desired, &self.world, &pods),
            _ => Proposal::default(),
        }
    }

    /// Leaves the verifier's work to other threads. Meanwhile the running revisions follow pods and entries.
    fn preload_new_revisions(&mut self, proposals: &mut Proposals) -> Result<(), Error> {
        let names: BTreeSet<_> = new_revisions(proposals).into_iter().map(|(name, _)| name).collect();
        let Some(on_loaded) = self.on_loaded.as_ref().filter(|_| !names.is_empty()) else {
            self.datapath.cancel_preloads();
            return Ok(());
        };

        let desired = self.desired(proposals);
        let loading = self.datapath.preload(&desired, &names, on_loaded)?;

        for (_, proposal) in proposals.iter_mut().filter(|(name, _)| loading.contains(name)) {
            proposal.wait_for_load();
        }
        Ok(())
    }

    /// Loads the new revisions without switching to them. Where one does not load, its proposal is replaced by
    /// one for the running revision, so that the pipeline keeps its old ports as well as its old program.
    fn load_new_revisions(&mut self, proposals: &mut Proposals) -> Result<(), Error> {
        let new_revisions = new_revisions(proposals);
        if new_revisions.is_empty() {
            return Ok(());
        }

        let desired = self.desired(proposals);
        let errors = self.datapath.load(&desired)?;

        for (name, revision) in new_revisions {
            let Some(tracker) = self.trackers.get_mut(&name) else { continue };

            if let Some(error) = errors.get(&name) {
                tracker.load_failure = Some(report::load_failure(revision, error));
                proposals.insert(name.clone(), self.propose(&name));
            } else {
                tracker.promote();
            }
        }
        Ok(())
    }

    /// The datapath's input: the proposals, with what P4Runtime controllers have written laid over them.
    fn desired(&self, proposals: &Proposals) -> Desired {
        let mut desired = desired::from_proposals(proposals);

        for (name, tracker) in &self.trackers {
            let planned = proposals.get(name).and_then(|proposal| proposal.planned.as_ref());
            if let Some((planned, pipeline)) = planned.zip(desired.get_mut(name)) {
                self.controllers.overlay(&tracker.uid, &planned.spec, pipeline);
            }
        }
        desired
    }

    /// Updates each tracker with what the datapath did, and returns the reports.
    fn record_outcomes(&mut self, proposals: Proposals, mut outcomes: Report) -> Vec<PipelineReport> {
        let local_pods = self.locator.local_pods(&self.world);
        let plugin_problem = self.plugin_problem.as_deref();

        let mut reports = Vec::new();
        for (name, proposal) in proposals {
            let outcome = outcomes.remove(&name).unwrap_or_default();
            let Some(tracker) = self.trackers.get_mut(&name) else { continue };

            let planned = proposal.planned.as_ref();
            let desired_spec = self.world.pipelines.get(&name).and_then(DesiredPipeline::spec);
            let check = match planned {
                Some(planned) => Some(CoverageCheck::running(&planned.spec, &planned.ports, &outcome.ports)),
                None => desired_spec.map(|spec| CoverageCheck::not_running(&name.namespace, spec)),
            };
            let is_same_revision = planned.is_some_and(|planned| planned.new_revision.is_none());
            let previous = tracker.coverage.take().filter(|_| is_same_revision);
            tracker.coverage = check.and_then(|check| check.assess(&local_pods, previous.as_ref()));

            reports.push(report::pipeline_report(&name, tracker, proposal, &outcome, plugin_problem));
            log_new_tc_fallbacks(&name, tracker, &outcome);

            tracker.is_state_applied = outcome.program_error.is_none() && outcome.state_error.is_none();
            tracker.statuses = outcome.ports;
        }
        reports
    }
}

/// The pipelines that are to change revision, each with the id of its new one.
fn new_revisions(proposals: &Proposals) -> Vec<(PipelineName, String)> {
    let id = |proposal: &Proposal| proposal.planned.as_ref()?.new_revision.clone();

    proposals.iter().filter_map(|(name, proposal)| Some((name.clone(), id(proposal)?))).collect()
}

fn log_new_tc_fallbacks(name: &PipelineName, tracker: &Tracker, outcome: &datapath::PipelineReport) {
    for (id, status) in &outcome.ports {
        if let PortStatus::Tc { why_not_xdp: Some(why) } = status
            && tracker.statuses.get(id) != Some(status)
        {
            tracing::info!(pipeline = %name, port = id.0, why, "running in TC, not XDP");
        }
    }
}
