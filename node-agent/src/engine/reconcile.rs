//! One pass: plan every pipeline, make the kernel equal the plans, and report.

use p4k_crds::{P4PipelineSpec, PipelineReport};
use p4k_datapath::{Desired, Error, PortStatus};
use p4k_plan::PipelineName;

use super::coverage::Cover;
use super::desired::{Proposals, desired};
use super::tracker::{Proposal, Tracker};
use super::{Engine, Wanted, report};

impl Engine {
    pub(super) fn pass(&mut self) -> Result<Vec<PipelineReport>, Error> {
        let namespaces = self.namespaces_to_locate();
        if !namespaces.is_empty() {
            let survey = self.datapath.survey();
            let interfaces = survey.interfaces()?;
            let addresses = |peer: &_| {
                survey.addresses(peer).inspect_err(|error| tracing::warn!(%error)).unwrap_or_default()
            };
            self.locator.update(&self.world, &namespaces, &interfaces, addresses);
        }
        if self.forget_deleted() {
            // One that was deleted and created again goes first, so that the new one inherits nothing.
            self.converge(false)?;
        }
        self.converge(true)
    }

    /// Returns whether a pipeline has given way to another of the same name.
    fn forget_deleted(&mut self) -> bool {
        let here: Vec<_> = self.world.pipelines_here().collect();
        let is_here = |name: &PipelineName, tracker: &Tracker| {
            here.iter().any(|(other, wanted)| *other == name && wanted.uid == tracker.uid)
        };
        let gone: Vec<_> = self.trackers.extract_if(.., |name, tracker| !is_here(name, tracker)).collect();
        gone.iter().any(|(name, _)| here.iter().any(|(other, _)| *other == name))
    }

    fn converge(&mut self, with_new: bool) -> Result<Vec<PipelineReport>, Error> {
        for (name, wanted) in
            self.world.pipelines_here().filter(|(_, wanted)| with_new && wanted.revision.is_some())
        {
            self.trackers.entry(name.clone()).or_insert_with(|| Tracker::new(wanted.uid.clone()));
        }
        let names: Vec<_> = self.trackers.keys().cloned().collect();
        let mut proposals: Proposals =
            names.into_iter().map(|name| (name.clone(), self.propose(&name))).collect();
        self.load_new_revisions(&mut proposals)?;
        for (name, tracker) in &mut self.trackers {
            tracker.ports = proposals[name].run.as_ref().map(|run| run.ports.clone()).unwrap_or_default();
            tracker.declared =
                proposals[name].run.as_ref().map(|run| run.plan.state.clone()).unwrap_or_default();
            tracker.numbers = tracker.ports.numbers.clone();
        }
        // A change may cut the node off at once, so it is on trial, and on record, before it is made.
        self.watch_exposure();
        self.remember_overview();
        let desired = self.desired(&proposals);
        let mut outcomes = self.datapath.apply(&desired)?;

        let local_pods = self.locator.local_pods(&self.world);
        let mut reports = Vec::new();
        for (name, proposal) in proposals {
            let outcome = outcomes.remove(&name).unwrap_or_default();
            let Some(tracker) = self.trackers.get_mut(&name) else { continue };

            let wanted = self.world.pipelines.get(&name).and_then(Wanted::spec);
            let cover = match &proposal.run {
                Some(run) => Some(Cover::running(&run.spec, &run.ports, &outcome.ports)),
                None => wanted.map(|spec| Cover::not_running(&name.namespace, spec)),
            };
            let is_same_revision = proposal.run.as_ref().is_some_and(|run| run.new_revision.is_none());
            let before = tracker.coverage.take().filter(|_| is_same_revision);
            tracker.coverage = cover.and_then(|cover| cover.assess(&local_pods, before.as_ref()));
            reports.push(report::report(&name, tracker, proposal, &outcome, self.plugin_problem.as_deref()));

            for (id, status) in
                outcome.ports.iter().filter(|(id, status)| tracker.statuses.get(id) != Some(status))
            {
                if let PortStatus::Tc { why_not_xdp: Some(why) } = status {
                    tracing::info!(pipeline = %name, port = id.0, why, "running in TC, not XDP");
                }
            }
            tracker.holds_its_state = outcome.program_error.is_none() && outcome.state_error.is_none();
            tracker.statuses = outcome.ports;
        }
        Ok(reports)
    }

    fn propose(&mut self, name: &PipelineName) -> Proposal {
        let may_select_namespaces = self.world.host_access.contains(&name.namespace)
            || self.specs(name).any(P4PipelineSpec::is_platform);
        let pods = if may_select_namespaces {
            self.locator.all_pods(&self.world)
        } else {
            self.locator.pods_in(&self.world, &name.namespace)
        };

        let found = self.trackers.get_mut(name).zip(self.world.pipelines.get(name));
        found.map(|(tracker, wanted)| tracker.propose(name, wanted, &self.world, &pods)).unwrap_or_default()
    }

    /// A revision that the kernel refuses gives way to the one that runs, ports and all.
    fn load_new_revisions(&mut self, proposals: &mut Proposals) -> Result<(), Error> {
        let new = |(name, proposal): (&PipelineName, &Proposal)| {
            Some((name.clone(), proposal.run.as_ref()?.new_revision.clone()?))
        };
        let new: Vec<_> = proposals.iter().filter_map(new).collect();
        if new.is_empty() {
            return Ok(());
        }
        let desired = self.desired(proposals);
        let errors = self.datapath.load(&desired)?;
        for (name, revision) in new {
            let Some(tracker) = self.trackers.get_mut(&name) else { continue };
            if let Some(error) = errors.get(&name) {
                tracker.refusal = Some(report::refusal(revision, error));
                proposals.insert(name.clone(), self.propose(&name));
            } else {
                tracker.promote();
            }
        }
        Ok(())
    }

    fn desired(&self, proposals: &Proposals) -> Desired {
        let mut desired = desired(proposals);
        for (name, tracker) in &self.trackers {
            let run = proposals.get(name).and_then(|proposal| proposal.run.as_ref());
            if let Some((run, pipeline)) = run.zip(desired.get_mut(name)) {
                self.controllers.overlay(&tracker.uid, &run.spec, pipeline);
            }
        }
        desired
    }
}
