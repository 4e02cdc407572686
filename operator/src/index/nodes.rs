//! The nodes, and what their agents report.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::mem;

use p4k_crds::release::Revision;
use p4k_crds::{Failure, NodeReport, PipelineReport};
use p4k_plan::PipelineName;
use p4k_service::watch::Change;

use super::messages::NodeFacts;

#[derive(Default)]
pub struct Nodes {
    by_name: BTreeMap<String, NodeFacts>,
    /// By node, then by the pipeline's UID.
    reports: HashMap<String, HashMap<String, PipelineReport>>,
    /// The boot that each node's report is about; empty if its agent does not say.
    reported_boot_ids: HashMap<String, String>,
    /// The nodes whose reports say that the CNI plugin holds new pods.
    holding_new_pods: HashSet<String>,
    /// The nodes whose agents understand a release's ranges.
    reading_ranges: HashSet<String>,
    /// Why each node whose report says so can run no pipeline.
    unsupported: HashMap<String, String>,
    /// The nodes that have changed, or whose reports have, since `take_started`.
    changed: BTreeSet<String>,
}

/// One node, with its agent's report on one pipeline.
#[derive(Clone, Copy)]
pub struct NodeView<'a> {
    pub facts: &'a NodeFacts,
    pub report: Option<&'a PipelineReport>,
    pub reads_ranges: bool,
}

impl Nodes {
    /// Returns whether any fact has changed. A heartbeat changes none.
    pub fn update_nodes(&mut self, change: Change<NodeFacts>) -> bool {
        match change {
            Change::Listed(nodes) => {
                self.by_name = nodes.into_iter().map(|facts| (facts.node.name.clone(), facts)).collect();
                self.changed.extend(self.by_name.keys().cloned());
                true
            }
            Change::Applied(facts) => {
                self.changed.insert(facts.node.name.clone());
                let old = self.by_name.insert(facts.node.name.clone(), facts.clone());
                old != Some(facts)
            }
            Change::Deleted(facts) => self.by_name.remove(&facts.node.name).is_some(),
        }
    }

    /// Returns the pipelines whose reports have changed.
    pub fn update_reports(&mut self, change: Change<(String, NodeReport)>) -> Vec<PipelineName> {
        match change {
            Change::Listed(reports) => {
                let mut changed: Vec<_> = self.pipeline_reports().map(pipeline_name).collect();
                self.reports.clear();
                self.holding_new_pods.clear();
                self.reading_ranges.clear();
                self.unsupported.clear();

                for (node, report) in reports {
                    changed.extend(self.apply_report(node, report));
                }
                changed
            }
            Change::Applied((node, report)) => self.apply_report(node, report),
            Change::Deleted((node, _)) => {
                self.reported_boot_ids.remove(&node);
                self.holding_new_pods.remove(&node);
                self.reading_ranges.remove(&node);
                self.unsupported.remove(&node);
                self.reports.remove(&node).unwrap_or_default().values().map(pipeline_name).collect()
            }
        }
    }

    fn apply_report(&mut self, node: String, report: NodeReport) -> Vec<PipelineName> {
        self.changed.insert(node.clone());
        set_membership(&mut self.holding_new_pods, &node, report.holds_new_pods);
        set_membership(&mut self.reading_ranges, &node, report.reads_node_ranges);

        match report.unsupported {
            Some(why) => self.unsupported.insert(node.clone(), why),
            None => self.unsupported.remove(&node),
        };

        let old_boot_id = self.reported_boot_ids.insert(node.clone(), report.boot_id.clone());
        let has_rebooted = old_boot_id != Some(report.boot_id);

        let mut old_reports = self.reports.remove(&node).unwrap_or_default();
        let mut changed = Vec::new();
        for new in &report.pipelines {
            let old = old_reports.remove(&new.uid);
            if has_rebooted || old.as_ref() != Some(new) {
                changed.push(pipeline_name(new));
            }
        }
        changed.extend(old_reports.values().map(pipeline_name));

        let by_uid = report.pipelines.into_iter().map(|new| (new.uid.clone(), new));
        self.reports.insert(node, by_uid.collect());
        changed
    }

    /// Every node that can run pipelines, with its report on this one, in order of name.
    pub fn views(&self, pipeline_uid: &str) -> Vec<NodeView<'_>> {
        let report = |facts: &NodeFacts| {
            let reports = self.reports.get(&facts.node.name).filter(|_| self.has_current_report(facts))?;
            reports.get(pipeline_uid)
        };

        let view = |(name, facts)| NodeView {
            facts,
            report: report(facts),
            reads_ranges: self.reading_ranges.contains(name),
        };
        self.by_name.iter().filter(|(_, facts)| self.why_unsupported(facts).is_none()).map(view).collect()
    }

    /// The nodes that can run no pipeline, each with the cause, in order of name.
    pub fn unsupported(&self) -> impl Iterator<Item = (&NodeFacts, &str)> {
        self.by_name.values().filter_map(|facts| Some((facts, self.why_unsupported(facts)?)))
    }

    /// Whether `change` may move a node into or out of [`Self::unsupported`], which concerns every pipeline.
    pub fn may_change_support(&self, change: &Change<(String, NodeReport)>) -> bool {
        let (Change::Applied((node, report)) | Change::Deleted((node, report))) = change else { return true };

        let has_obstacle = self.by_name.get(node).is_some_and(|facts| facts.obstacle.is_some());
        has_obstacle || report.unsupported.is_some() || self.unsupported.contains_key(node)
    }

    /// An agent knows best, since a vendor may have backported what p4k needs to an old kernel.
    fn why_unsupported<'a>(&'a self, facts: &'a NodeFacts) -> Option<&'a str> {
        let reported = self.unsupported.get(&facts.node.name);
        if reported.is_none() && facts.obstacle.is_none() {
            return None;
        }

        let why = if self.has_current_report(facts) { reported } else { facts.obstacle.as_ref() };
        why.map(String::as_str)
    }

    /// Of the nodes that have changed since the last call, those whose agents hold new pods.
    pub fn take_started(&mut self) -> Vec<&NodeFacts> {
        mem::take(&mut self.changed)
            .iter()
            .filter(|node| self.holding_new_pods.contains(*node))
            .filter_map(|node| self.by_name.get(node))
            .filter(|facts| self.has_current_report(facts))
            .collect()
    }

    /// The digests of the artifacts that nodes run.
    pub fn artifacts(&self) -> impl Iterator<Item = &str> {
        self.pipeline_reports().map(|report| report.artifact.as_str())
    }

    fn pipeline_reports(&self) -> impl Iterator<Item = &PipelineReport> {
        self.reports.values().flat_map(HashMap::values)
    }

    /// A reboot detaches every pipeline, so a report from an earlier boot does not count.
    fn has_current_report(&self, facts: &NodeFacts) -> bool {
        let reported = self.reported_boot_ids.get(&facts.node.name);
        reported.is_some_and(|boot_id| boot_id.is_empty() || *boot_id == facts.boot_id)
    }
}

impl<'a> NodeView<'a> {
    pub fn name(&self) -> &'a String {
        &self.facts.node.name
    }

    /// The Node's own `Ready` condition.
    pub fn is_ready(&self) -> bool {
        self.facts.ready
    }

    pub fn is_selected(&self, revision: &Revision) -> bool {
        self.facts.node.is_selected_by(revision.spec.node_selector.as_ref())
    }

    /// Whether the node has loaded `revision`, even if some ports do not have it yet.
    pub fn runs(&self, revision: &Revision) -> bool {
        self.report.is_some_and(|report| report.revision == revision.id)
    }

    /// Whether the node does as `revision` says: it runs it on all its ports, or is not selected and runs nothing.
    pub fn has_reached(&self, revision: &Revision) -> bool {
        if !self.is_selected(revision) {
            return self.report.is_none();
        }

        let is_waiting = self.report.is_some_and(|report| report.waiting.is_some());
        self.runs(revision) && !is_waiting && self.failure(revision).is_none()
    }

    pub fn failure(&self, revision: &Revision) -> Option<&'a Failure> {
        self.report?.failure.as_ref().filter(|failure| failure.revision == revision.id)
    }
}

/// The nodes that must reach `revision` before anything is `Ready`: those that it selects and that are up.
pub fn required<'a>(revision: &Revision, nodes: &'a [NodeView]) -> impl Iterator<Item = &'a NodeView<'a>> {
    nodes.iter().filter(|node| node.is_ready() && node.is_selected(revision))
}

fn set_membership(set: &mut HashSet<String>, node: &str, is_member: bool) {
    if is_member {
        set.insert(node.into());
    } else {
        set.remove(node);
    }
}

fn pipeline_name(report: &PipelineReport) -> PipelineName {
    PipelineName::new(&report.namespace, &report.name)
}
