//! Moves a release's nodes to its target revision, a few at a time.
//!
//! A rollout's whole state is in its [`Release`], so a new leader carries on where the last one stopped. Each
//! agent reads its own revision from there, where `ranges` has shortened the lists:
//!
//! - A node in `admitted` runs `target`.
//! - A node in `superseded` stays on the revision that an interrupted rollout gave it.
//! - Any other node runs `previous`. When no rollout is under way there is no `previous`, and all run `target`.
//!
//! A node is *updating* from when it is admitted until it reports the target on all its ports. [`advance`] admits
//! ready nodes in order of name until `maxUnavailable` are updating, and admits none while one of them reports
//! a failure. Nothing is rolled back: the fix is a new revision, which [`retarget`] sends to the stuck nodes first.
//!
//! # Example
//!
//! Nodes `a` to `d` run revision 1, and `maxUnavailable` is 2. Revision 2 fails on `b`, and revision 3 fixes it.
//! A star marks the nodes that are updating.
//!
//! ```text
//!                                                              told to run
//! event                previous  target  admitted  superseded  a  b  c  d
//! at the start         -         1       -         -           1  1  1  1
//! the spec changes     1         2       a b       -           2* 2* 1  1
//! a reports 2          1         2       a b c     -           2  2* 2* 1
//! b reports a failure  1         2       a b c     -           2  2* 2* 1
//! c reports 2          1         2       a b c     -           2  2* 2  1   halted, so d waits
//! the spec is fixed    1         3       b         2: a c      2  3* 2  1   after `retarget`
//!                      1         3       a b       2: c        3* 3* 2  1   after `advance`
//! b reports 3          1         3       a b c     -           3* 3  3* 1
//! a reports 3          1         3       a b c d   -           3  3  3* 3*
//! c and d report 3     -         3       -         -           3  3  3  3
//! ```
//!
//! Node `d` never runs the bad revision, and `c` goes from 2 to 3 without going back to 1.
//!
//! A node that is not ready is skipped, and gets the target when the rollout ends. One that goes down while it is
//! updating still counts against `maxUnavailable`, since the new revision may be what took it down.

use std::collections::BTreeSet;
use std::mem;

use p4k_crds::release::{Release, Revision};

use super::nodes::NodeView;

/// Starts a rollout to `revision`, even in the middle of another.
pub fn retarget(release: &mut Release, revision: Revision, nodes: &[NodeView]) {
    let old_target = mem::replace(&mut release.target, revision);
    if old_target.id == release.target.id {
        return;
    }

    // The nodes that are stuck on the old target stay admitted, since the new one is probably the fix.
    let stuck: BTreeSet<String> = nodes
        .iter()
        .filter(|node| node.is_ready() && !node.has_reached(&old_target))
        .filter(|node| release.admitted.contains(node.name()))
        .map(|node| node.name().clone())
        .collect();
    let staying = &release.admitted - &stuck;
    release.admitted = stuck;

    match release.previous {
        None => release.previous = Some(old_target),
        Some(_) => release.superseded.push((old_target, staying)),
    }
}

/// Admits nodes until `max_unavailable` are updating, and ends the rollout when no ready node is behind.
pub fn advance(release: &mut Release, nodes: &[NodeView], max_unavailable: usize) {
    if release.previous.is_none() {
        return;
    }

    let behind: Vec<&NodeView> = nodes.iter().filter(|node| !node.has_reached(&release.target)).collect();
    let all_at_once = max_unavailable >= nodes.len();
    if all_at_once || !behind.iter().any(|node| node.is_ready()) {
        release.previous = None;
        release.admitted.clear();
        release.superseded.clear();
        return;
    }

    let (updating, waiting): (Vec<&NodeView>, Vec<&NodeView>) =
        behind.iter().partition(|node| release.admitted.contains(node.name()));
    let is_halted = updating.iter().any(|node| node.failure(&release.target).is_some());
    if !is_halted {
        let room = max_unavailable.saturating_sub(updating.len());
        let next = waiting.iter().filter(|node| node.is_ready()).take(room);
        release.admitted.extend(next.map(|node| node.name().clone()));
    }

    release.superseded.retain_mut(|(_, staying)| {
        staying.retain(|node| !release.admitted.contains(node));
        !staying.is_empty()
    });
}
