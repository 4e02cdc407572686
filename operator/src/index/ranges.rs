//! Stores the nodes of a rollout as ranges of names, so that a release does not grow with the cluster.
//!
//! The index works with sets of names. A release is [`compact`]ed to be published, and [`expand`]ed by a new leader.
//!
//! ```text
//! node      a  b  c  d  e  f  g
//! admitted  x  -  x  -  x  x  -    b is not selected, d is down, and f has an agent that cannot read ranges
//! stored    ranges a..c and e..f, and the name f
//! ```
//!
//! So a release grows only with the nodes that were down when the rollout passed them, and with old agents.

use std::collections::BTreeSet;

use p4k_crds::release::{Assignment, NameRange, NodeRanges, Release};

use super::nodes::NodeView;

/// Adds each node that no revision selects to the set that the nodes on both sides of it are in. It runs nothing
/// either way, and would otherwise split a range.
pub fn close_gaps(release: &mut Release, nodes: &[NodeView]) {
    if release.previous.is_none() {
        return;
    }

    let mut before = None;
    let mut gap = Vec::new();
    for node in nodes {
        if !is_concerned(release, node) {
            gap.push(node);
            continue;
        }

        let assignment = assignment(release, node);
        let shared =
            if before.replace(assignment) == Some(assignment) { assignment } else { Assignment::Waiting };
        for bystander in gap.drain(..) {
            assign(release, bystander, shared);
        }
    }
}

/// `nodes` are in order of name.
pub fn compact(release: &Release, nodes: &[NodeView]) -> Release {
    let mut stored = without_nodes(release);
    if release.previous.is_none() {
        return stored;
    }

    let mut ranges =
        NodeRanges { superseded: vec![Vec::new(); release.superseded.len()], ..NodeRanges::default() };
    let assigned: Vec<_> = nodes.iter().map(|node| (node, assignment(release, node))).collect();

    for run in assigned.chunk_by(|(_, a), (_, b)| a == b) {
        let (Some(&(first, assignment)), Some(&(last, _))) = (run.first(), run.last()) else { continue };
        let range = NameRange { first: first.name().clone(), last: last.name().clone() };
        match assignment {
            Assignment::Admitted => ranges.admitted.push(range),
            Assignment::Superseded(at) => ranges.superseded[at].push(range),
            Assignment::Waiting => continue,
        }

        for (node, _) in run {
            ranges.created_by = ranges.created_by.max(node.facts.created);
            if !node.reads_ranges && is_concerned(release, node) {
                assign(&mut stored, node, assignment);
            }
        }
    }

    Release { ranges: Some(ranges), ..stored }
}

/// A release that was stored with names alone comes back as it is, but for the nodes that have gone.
pub fn expand(stored: &Release, nodes: &[NodeView]) -> Release {
    let mut release = without_nodes(stored);
    for node in nodes {
        assign(&mut release, node, assignment(stored, node));
    }
    release
}

fn without_nodes(release: &Release) -> Release {
    Release {
        namespace: release.namespace.clone(),
        name: release.name.clone(),
        uid: release.uid.clone(),
        target: release.target.clone(),
        previous: release.previous.clone(),
        admitted: BTreeSet::new(),
        superseded: release
            .superseded
            .iter()
            .map(|(revision, _)| (revision.clone(), BTreeSet::new()))
            .collect(),
        ranges: None,
    }
}

fn is_concerned(release: &Release, node: &NodeView) -> bool {
    node.report.is_some() || release.revisions().any(|revision| node.is_selected(revision))
}

fn assignment(release: &Release, node: &NodeView) -> Assignment {
    release.assignment(node.name(), node.facts.created)
}

fn assign(release: &mut Release, node: &NodeView, assignment: Assignment) {
    let superseded = release.superseded.iter_mut().enumerate();
    let sets = superseded.map(|(at, (_, names))| (Assignment::Superseded(at), names));

    for (owner, names) in sets.chain([(Assignment::Admitted, &mut release.admitted)]) {
        if owner != assignment {
            names.remove(node.name());
        } else if !names.contains(node.name()) {
            names.insert(node.name().clone());
        }
    }
}
