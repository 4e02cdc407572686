//! The nodes, and what their agents report.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use p4k_crds::release::Revision;
use p4k_crds::{Failure, NodeReport, PipelineReport};
use p4k_plan::PipelineName;
use p4k_service::watch::Change;

use super::NodeFacts;

#[derive(Default)]
pub struct Fleet {
    nodes: BTreeMap<String, NodeFacts>,
    /// By node, then by the pipeline's UID.
    reports: HashMap<String, HashMap<String, PipelineReport>>,
    /// The boot that each node's report is about; empty if its agent does not say.
    boots: HashMap<String, String>,
    /// The nodes whose reports say that the CNI plugin holds new pods.
    holding: HashSet<String>,
    /// The nodes that have changed, or whose reports have, since `take_started`.
    touched: BTreeSet<String>,
}

/// One node, as it concerns one pipeline.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub facts: &'a NodeFacts,
    pub report: Option<&'a PipelineReport>,
}

impl Fleet {
    /// Returns whether anything that matters has changed, which a heartbeat has not.
    pub fn update_nodes(&mut self, change: Change<NodeFacts>) -> bool {
        match change {
            Change::Listed(nodes) => {
                self.nodes = nodes.into_iter().map(|facts| (facts.node.name.clone(), facts)).collect();
                self.touched.extend(self.nodes.keys().cloned());
                true
            }
            Change::Applied(facts) => {
                self.touched.insert(facts.node.name.clone());
                self.nodes.insert(facts.node.name.clone(), facts.clone()) != Some(facts)
            }
            Change::Deleted(facts) => self.nodes.remove(&facts.node.name).is_some(),
        }
    }

    /// Returns the pipelines whose reports have changed.
    pub fn update_reports(&mut self, change: Change<(String, NodeReport)>) -> Vec<PipelineName> {
        match change {
            Change::Listed(reports) => {
                self.holding.clear();
                let mut changed: Vec<_> = self
                    .reports
                    .drain()
                    .flat_map(|(_, old)| old.into_values())
                    .map(|old| name(&old))
                    .collect();
                changed.extend(
                    reports.into_iter().flat_map(|report| self.update_reports(Change::Applied(report))),
                );
                changed
            }
            Change::Applied((node, report)) => {
                self.touched.insert(node.clone());
                self.holding.remove(&node);
                self.holding.extend(report.holds_new_pods.then(|| node.clone()));

                let mut old = self.reports.remove(&node).unwrap_or_default();
                let has_rebooted =
                    self.boots.insert(node.clone(), report.boot_id.clone()) != Some(report.boot_id);
                let differs =
                    |new: &&PipelineReport| old.remove(&new.uid).as_ref() != Some(new) || has_rebooted;
                let mut changed: Vec<_> = report.pipelines.iter().filter(differs).map(name).collect();
                changed.extend(old.values().map(name));
                self.reports
                    .insert(node, report.pipelines.into_iter().map(|new| (new.uid.clone(), new)).collect());
                changed
            }
            Change::Deleted((node, _)) => {
                self.boots.remove(&node);
                self.holding.remove(&node);
                self.reports.remove(&node).unwrap_or_default().values().map(name).collect()
            }
        }
    }

    /// Every node, in order of name.
    pub fn members(&self, pipeline_uid: &str) -> Vec<Member<'_>> {
        let report = |facts: &NodeFacts| {
            let reports = self.reports.get(&facts.node.name).filter(|_| self.has_current_report(facts));
            reports?.get(pipeline_uid)
        };
        self.nodes.values().map(|facts| Member { facts, report: report(facts) }).collect()
    }

    /// Of the nodes with news since the last call, those whose agents have started to hold new pods.
    pub fn take_started(&mut self) -> Vec<&NodeFacts> {
        let touched = std::mem::take(&mut self.touched);
        let holding = touched.iter().filter(|node| self.holding.contains(*node));

        holding
            .filter_map(|node| self.nodes.get(node))
            .filter(|facts| self.has_current_report(facts))
            .collect()
    }

    /// A reboot has detached whatever an earlier report lists.
    fn has_current_report(&self, facts: &NodeFacts) -> bool {
        self.boots.get(&facts.node.name).is_some_and(|boot| boot.is_empty() || *boot == facts.boot_id)
    }

    /// The digests of the artifacts that nodes run.
    pub fn artifacts(&self) -> impl Iterator<Item = &str> {
        self.reports.values().flat_map(HashMap::values).map(|report| report.artifact.as_str())
    }
}

fn name(report: &PipelineReport) -> PipelineName {
    PipelineName::new(&report.namespace, &report.name)
}

impl<'a> Member<'a> {
    pub fn name(&self) -> &'a String {
        &self.facts.node.name
    }

    pub fn is_selected(&self, revision: &Revision) -> bool {
        self.facts.node.is_selected_by(revision.spec.node_selector.as_ref())
    }

    /// Whether the node does as `revision` says: it runs it on all its ports, or is not selected and runs nothing.
    pub fn has_reached(&self, revision: &Revision) -> bool {
        match (self.is_selected(revision), self.report) {
            (true, Some(report)) => {
                report.revision == revision.id && report.waiting.is_none() && self.failure(revision).is_none()
            }
            (selected, report) => !selected && report.is_none(),
        }
    }

    pub fn failure(&self, revision: &Revision) -> Option<&'a Failure> {
        self.report?.failure.as_ref().filter(|failure| failure.revision == revision.id)
    }
}
