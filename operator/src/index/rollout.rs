//! Moves a release's nodes to its target, a few at a time.

use std::collections::BTreeSet;
use std::mem;

use p4k_crds::release::{Release, Revision};

use super::fleet::Member;

/// Starts a rollout to `revision`, even in the middle of another.
pub fn retarget(release: &mut Release, revision: Revision, members: &[Member]) {
    let old = mem::replace(&mut release.target, revision);
    if old.id == release.target.id {
        return;
    }
    // The nodes that are stuck on the old target go first, since the new one is likely the cure.
    let stuck =
        members.iter().filter(|member| member.facts.ready && !member.has_reached(&old)).map(Member::name);
    let stuck: BTreeSet<String> = stuck.filter(|node| release.admitted.contains(*node)).cloned().collect();
    let reached = &mem::replace(&mut release.admitted, stuck) - &release.admitted;
    match release.previous {
        None => release.previous = Some(old),
        Some(_) => release.superseded.push((old, reached)),
    }
}

/// Admits nodes until `max_unavailable` are on their way, unless one has failed.
pub fn advance(release: &mut Release, members: &[Member], max_unavailable: usize) {
    let Release { target, previous, admitted, superseded, .. } = release;
    if previous.is_none() {
        return;
    }
    let behind: Vec<&Member> = members.iter().filter(|member| !member.has_reached(target)).collect();
    let (moving, waiting): (Vec<&Member>, Vec<&Member>) =
        behind.iter().partition(|member| admitted.contains(member.name()));
    if max_unavailable >= members.len() || behind.iter().all(|member| !member.facts.ready) {
        (*previous, *admitted, *superseded) = Default::default();
        return;
    }
    // A node that has gone quiet since it was admitted still counts, as the new revision may be the cause.
    if moving.iter().all(|member| member.failure(target).is_none()) {
        let next = waiting
            .iter()
            .filter(|member| member.facts.ready)
            .take(max_unavailable.saturating_sub(moving.len()));
        admitted.extend(next.map(|member| member.name().clone()));
    }
    superseded.retain_mut(|(_, nodes)| {
        nodes.retain(|node| !admitted.contains(node));
        !nodes.is_empty()
    });
}
