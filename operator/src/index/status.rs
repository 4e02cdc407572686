//! Decides when to write a resource's status, and an event with it.
//!
//! Every agent watches these resources, so each write is sent to every node. This module makes as few as it can.

use std::collections::{BTreeMap, HashMap};

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use p4k_crds::{JsonText, Kind, Object, PipelineStatus};

use super::coverage::PodCounts;
use super::messages::{ObjectRef, Write};
use super::outbox::Outbox;
use super::readiness::{Readiness, State};

/// How long a state other than Ready must last before it is written. Objects that are applied together arrive
/// one by one, and a tool that gives up at `Stalled` must not give up only because of their order.
const DEBOUNCE: SignedDuration = SignedDuration::from_secs(1);
/// How often a status is rewritten while only its message changes.
const PIPELINE_REFRESH: SignedDuration = SignedDuration::from_secs(2);
const OBJECT_REFRESH: SignedDuration = SignedDuration::from_secs(30);
/// How often it is rewritten while only its pod counts change, which in a large cluster they always do.
const PODS_REFRESH: SignedDuration = SignedDuration::from_secs(5);

#[derive(Default)]
pub struct StatusTracker {
    by_uid: HashMap<String, TrackedStatus>,
    counts: BTreeMap<(Kind, State), i64>,
}

struct TrackedStatus {
    /// What the API server has, or will have once our write arrives.
    stored: PipelineStatus,
    /// While a write is on its way, a different status from the watch is an older one.
    in_flight: bool,
    written_at: Timestamp,
    /// The latest result, which may not have been written yet.
    latest: Option<Evaluation>,
}

#[derive(Clone, Copy)]
struct Evaluation {
    generation: i64,
    state: State,
    /// When this generation entered this state.
    since: Timestamp,
}

/// The fields that only a pipeline's status has.
#[derive(Default)]
pub struct Progress {
    pub nodes: Option<String>,
    pub revision: Option<String>,
    pub pods: Option<PodCounts>,
}

impl StatusTracker {
    /// Records a status that a watch has delivered. Returns whether the object is new, or someone else has
    /// changed its status.
    pub fn observe(&mut self, object: &Object, status: &JsonText, from_list: bool) -> bool {
        let status: PipelineStatus = serde_json::from_str(status.as_str()).unwrap_or_default();
        let Some(tracked) = self.by_uid.get_mut(&object.uid) else {
            self.track(object, status);
            return true;
        };

        // After a fresh list, the watch may never deliver our own write.
        let differs = tracked.stored != status;
        if !differs || from_list {
            tracked.in_flight = false;
        }

        let is_foreign = differs && !tracked.in_flight;
        if is_foreign {
            tracked.stored = status;
        }
        is_foreign
    }

    fn track(&mut self, object: &Object, stored: PipelineStatus) {
        let latest = Readiness::from_status(&stored.common).map(|readiness| Evaluation {
            generation: stored.common.observed_generation,
            state: readiness.state,
            since: Timestamp::MIN,
        });
        self.count(object.kind, latest, 1);

        let tracked = TrackedStatus { stored, in_flight: false, written_at: Timestamp::MIN, latest };
        self.by_uid.insert(object.uid.clone(), tracked);
    }

    pub fn forget(&mut self, object: &Object) {
        let latest = self.by_uid.remove(&object.uid).and_then(|tracked| tracked.latest);
        self.count(object.kind, latest, -1);
    }

    /// The last known state of this generation of the object, from this leader or the one before.
    pub fn state(&self, object: &Object) -> Option<State> {
        let latest = self.by_uid.get(&object.uid)?.latest?;
        (latest.generation == object.generation).then_some(latest.state)
    }

    pub fn counts(&self) -> impl Iterator<Item = (Kind, State, i64)> {
        self.counts.iter().map(|(&(kind, state), &count)| (kind, state, count))
    }

    /// Records the object's readiness, and writes it if a write is due.
    pub fn update(&mut self, object: &Object, readiness: &Readiness, progress: Progress, out: &mut Outbox) {
        let Some(tracked) = self.by_uid.get_mut(&object.uid) else { return };

        let before = tracked.latest;
        let latest = before
            .filter(|before| before.generation == object.generation && before.state == readiness.state)
            .unwrap_or(Evaluation { generation: object.generation, state: readiness.state, since: out.now });
        tracked.latest = Some(latest);

        if readiness.state == State::Ready || out.has_passed(latest.since, DEBOUNCE) {
            tracked.write_if_due(object, readiness, progress, out);
        } else if object.kind == Kind::P4Pipeline {
            // An edit to a pipeline's ConfigMap leaves its generation alone, so the old status would still
            // pass for Ready during the debounce.
            let reconciling = Readiness { state: State::Reconciling, ..readiness.clone() };
            tracked.write_if_due(object, &reconciling, progress, out);
        }

        if before.is_none_or(|before| before.state != latest.state) {
            self.count(object.kind, before, -1);
            self.count(object.kind, Some(latest), 1);
        }
    }

    fn count(&mut self, kind: Kind, evaluation: Option<Evaluation>, change: i64) {
        if let Some(evaluation) = evaluation {
            *self.counts.entry((kind, evaluation.state)).or_default() += change;
        }
    }
}

impl TrackedStatus {
    /// A new generation, revision, state or reason is written at once. Lesser changes are rate-limited.
    fn write_if_due(&mut self, object: &Object, readiness: &Readiness, progress: Progress, out: &mut Outbox) {
        let Progress { nodes, revision, pods } = progress;
        let pods_selected = pods.map(|pods| pods.selected);
        let pods_covered = pods.map(|pods| pods.covered);

        let old = Readiness::from_status(&self.stored.common);
        let is_current =
            self.stored.common.observed_generation == object.generation && self.stored.revision == revision;

        let is_same_but_for_pods =
            is_current && old.as_ref() == Some(readiness) && self.stored.nodes == nodes;
        let has_same_pods =
            self.stored.pods_selected == pods_selected && self.stored.pods_covered == pods_covered;
        if is_same_but_for_pods && (has_same_pods || !out.has_passed(self.written_at, PODS_REFRESH)) {
            return;
        }

        let is_transition = !is_current
            || old.as_ref().is_none_or(|old| old.state != readiness.state || old.reason != readiness.reason);
        let refresh = if object.kind == Kind::P4Pipeline { PIPELINE_REFRESH } else { OBJECT_REFRESH };
        if !is_transition && !out.has_passed(self.written_at, refresh) {
            return;
        }

        self.stored = PipelineStatus {
            common: readiness.to_status(object.generation, &self.stored.common, out.now),
            nodes,
            revision,
            pods_selected,
            pods_covered,
            pods: pods.map(|pods| format!("{}/{}", pods.covered, pods.selected)),
        };
        self.in_flight = true;
        self.written_at = out.now;
        out.write(Write::Status(ObjectRef::of(object), self.stored.clone()));

        if is_transition && deserves_event(object.kind, old.map(|old| old.state), readiness.state) {
            out.write(Write::Event {
                object: ObjectRef::of(object),
                warning: readiness.state == State::Stalled,
                reason: readiness.reason.clone(),
                message: readiness.message.clone(),
            });
        }
    }
}

/// There may be thousands of entries, so one that becomes Ready gets an event only if it was Stalled.
fn deserves_event(kind: Kind, old: Option<State>, new: State) -> bool {
    match new {
        State::Stalled => true,
        State::Ready => kind == Kind::P4Pipeline || old == Some(State::Stalled),
        State::Reconciling => false,
    }
}
