//! Works out from a node's fingerprint which versions of objects it has applied.
//!
//! A report does not list the objects, since there may be thousands. It has one fingerprint for each kind. An agent
//! watches each kind in the same order as the operator, so it passes through the same fingerprints. The operator
//! numbers the changes, and remembers the fingerprint after each:
//!
//! ```text
//! sequence  change      fingerprint
//! 1         create a    f1
//! 2         create b    f2
//! 3         edit a      f3
//! ```
//!
//! A node that reports `f2` has applied everything up to 2. So it has `b`, which last changed at 2, but not the
//! latest `a`. This lets `b` become `Ready` even if other objects change so often that no node is ever up to date.

use std::collections::{HashMap, VecDeque};

use p4k_crds::{Fingerprint, Kind, Object, PipelineReport};

/// A node that is more changes behind than this counts as having applied nothing until it catches up.
const KEPT_CHANGES: usize = 4096;

/// The changes to the objects of one pipeline.
#[derive(Default)]
pub struct History {
    last_sequence: u64,
    /// The latest sequence number at which each kind had each fingerprint.
    sequences: HashMap<(Kind, Fingerprint), u64>,
    /// Oldest first.
    log: VecDeque<LogEntry>,
    /// The sequence number of each object's last change, by UID.
    last_changes: HashMap<String, u64>,
}

struct LogEntry {
    sequence: u64,
    kind: Kind,
    fingerprint: Fingerprint,
}

impl History {
    /// Records that the objects of `kind` now have this fingerprint, after changes to those with these UIDs.
    pub fn record(&mut self, kind: Kind, fingerprint: Fingerprint, changed_uids: Vec<String>) {
        self.last_sequence += 1;
        let sequence = self.last_sequence;

        self.last_changes.extend(changed_uids.into_iter().map(|uid| (uid, sequence)));
        self.sequences.insert((kind, fingerprint), sequence);
        self.log.push_back(LogEntry { sequence, kind, fingerprint });

        if self.log.len() > KEPT_CHANGES {
            self.evict_oldest();
        }
    }

    fn evict_oldest(&mut self) {
        let Some(oldest) = self.log.pop_front() else { return };
        let key = (oldest.kind, oldest.fingerprint);

        let has_recurred = self.sequences.get(&key) != Some(&oldest.sequence);
        if has_recurred {
            return;
        }

        // Each kind's latest fingerprint must outlive any number of changes to other kinds.
        if self.log.iter().any(|entry| entry.kind == oldest.kind) {
            self.sequences.remove(&key);
        } else {
            self.log.push_back(oldest);
        }
    }

    pub fn forget(&mut self, uid: &str) {
        self.last_changes.remove(uid);
    }

    /// The sequence number up to which `report` accounts for every object of `kind`, or 0.
    pub fn applied_up_to(&self, report: &PipelineReport, kind: Kind) -> u64 {
        // With no program nothing is in effect, and a list of problems that is cut short could hide any object.
        if report.revision.is_empty() || report.more_problems {
            return 0;
        }

        let Some(fingerprint) = report.fingerprint(kind) else { return 0 };
        self.sequences.get(&(kind, fingerprint)).copied().unwrap_or(0)
    }

    pub fn last_change(&self, object: &Object) -> u64 {
        self.last_changes.get(&object.uid).copied().unwrap_or(u64::MAX)
    }
}
