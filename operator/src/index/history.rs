//! Works out from a node's fingerprint which versions of objects it has seen.
//!
//! An agent watches each kind in the same order as the operator, so it passes through the same fingerprints.
//! One from some moment vouches for every change up to then, however many have come since.

use std::collections::{HashMap, VecDeque};

use p4k_crds::{Fingerprint, Kind, Object, PipelineReport};

/// A node that is further behind than this vouches for nothing until it catches up.
const KEPT_MOMENTS: usize = 4096;

/// The changes to the objects of one pipeline.
#[derive(Default)]
pub struct History {
    now: u64,
    moments: HashMap<(Kind, Fingerprint), u64>,
    order: VecDeque<((Kind, Fingerprint), u64)>,
    /// When each object last changed, by UID.
    changed: HashMap<String, u64>,
}

impl History {
    /// Records that the objects of `kind` now have this fingerprint, after changes to those with these UIDs.
    pub fn record(
        &mut self,
        kind: Kind,
        fingerprint: Fingerprint,
        changed: impl IntoIterator<Item = String>,
    ) {
        self.now += 1;
        self.changed.extend(changed.into_iter().map(|uid| (uid, self.now)));
        self.moments.insert((kind, fingerprint), self.now);
        self.order.push_back(((kind, fingerprint), self.now));
        if self.order.len() > KEPT_MOMENTS
            && let Some((key, moment)) = self.order.pop_front()
            && self.moments.get(&key) == Some(&moment)
        {
            // Each kind's latest moment must outlive any number of changes to other kinds.
            match self.order.iter().any(|((kind, _), _)| *kind == key.0) {
                true => drop(self.moments.remove(&key)),
                false => self.order.push_back((key, moment)),
            }
        }
    }

    pub fn forget(&mut self, uid: &str) {
        self.changed.remove(uid);
    }

    /// The moment up to which `report` accounts for every object of `kind`.
    pub fn reached(&self, report: &PipelineReport, kind: Kind) -> u64 {
        let moment = report.fingerprint(kind).and_then(|fingerprint| self.moments.get(&(kind, fingerprint)));
        moment.copied().filter(|_| !report.revision.is_empty() && !report.more_problems).unwrap_or(0)
    }

    pub fn last_change(&self, object: &Object) -> u64 {
        self.changed.get(&object.uid).copied().unwrap_or(u64::MAX)
    }
}
