//! Turns verdicts into status writes and events, as few as will do. Every write goes out to every agent.

use std::collections::{BTreeMap, HashMap};

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use p4k_crds::{JsonText, Kind, Object, PipelineStatus};

use super::coverage::PodCounts;
use super::verdict::{State, Verdict};
use super::{Outbox, Subject, Write};

/// Objects that are applied together arrive one by one, and nodes take a moment. A verdict other than Ready must
/// last this long to be written, so that tools which give up at `Stalled` do not give up on the order of arrival.
pub const SETTLE: SignedDuration = SignedDuration::from_secs(1);
/// How often a status is rewritten while only its message changes.
const PIPELINE_REFRESH: SignedDuration = SignedDuration::from_secs(2);
const OBJECT_REFRESH: SignedDuration = SignedDuration::from_secs(30);
/// How often it is rewritten while only its pods come and go, which in a large cluster they always do.
const PODS_REFRESH: SignedDuration = SignedDuration::from_secs(5);

#[derive(Default)]
pub struct Board {
    /// By UID.
    slots: HashMap<String, Slot>,
    census: BTreeMap<(Kind, State), i64>,
}

struct Slot {
    /// What the API server has, or will have once our write arrives.
    shown: PipelineStatus,
    /// A write is on its way, so a different status from the watch is only older.
    in_flight: bool,
    written: Timestamp,
    /// The generation and state last concluded, and since when.
    concluded: Option<(i64, State, Timestamp)>,
}

/// The fields that only a pipeline's status has.
#[derive(Default)]
pub struct Progress {
    pub nodes: Option<String>,
    pub revision: Option<String>,
    pub pods: Option<PodCounts>,
}

impl Board {
    /// Notes a status that the API server has. Returns whether that is news, and not the echo of a write.
    pub fn observe(&mut self, object: &Object, status: &JsonText, listed: bool) -> bool {
        let shown: PipelineStatus = serde_json::from_str(status.as_str()).unwrap_or_default();
        let Some(slot) = self.slots.get_mut(&object.uid) else {
            let state = Verdict::read(&shown.common).map(|verdict| verdict.state);
            let concluded = state.map(|state| (shown.common.observed_generation, state, Timestamp::MIN));
            self.count(object.kind, state, 1);
            self.slots.insert(
                object.uid.clone(),
                Slot { shown, in_flight: false, written: Timestamp::MIN, concluded },
            );
            return true;
        };
        let differs = slot.shown != shown;
        slot.in_flight &= differs && !listed;
        if differs && !slot.in_flight {
            slot.shown = shown;
        }
        differs && !slot.in_flight
    }

    pub fn forget(&mut self, object: &Object) {
        let state = self.slots.remove(&object.uid).and_then(|slot| slot.concluded).map(|(_, state, _)| state);
        self.count(object.kind, state, -1);
    }

    /// What was last concluded about this generation of the object, by this leader or the one before.
    pub fn state(&self, object: &Object) -> Option<State> {
        let (generation, state, _) = self.slots.get(&object.uid)?.concluded?;
        (generation == object.generation).then_some(state)
    }

    pub fn census(&self) -> impl Iterator<Item = (Kind, State, i64)> {
        self.census.iter().map(|((kind, state), count)| (*kind, *state, *count))
    }

    pub fn post(&mut self, object: &Object, verdict: &Verdict, progress: Progress, out: &mut Outbox) {
        let Some(slot) = self.slots.get_mut(&object.uid) else { return };
        let before = slot.concluded;
        let since = match before {
            Some((generation, state, since)) if (generation, state) == (object.generation, verdict.state) => {
                since
            }
            _ => out.now,
        };
        slot.concluded = Some((object.generation, verdict.state, since));
        if verdict.state == State::Ready || out.has_passed(since, SETTLE) {
            slot.show(object, verdict, progress, out);
        } else if object.kind == Kind::P4Pipeline {
            // An edit to its ConfigMap leaves the generation alone, so only this can withdraw its Ready.
            slot.show(object, &Verdict { state: State::Reconciling, ..verdict.clone() }, progress, out);
        }
        if before.is_none_or(|(_, state, _)| state != verdict.state) {
            self.count(object.kind, before.map(|(_, state, _)| state), -1);
            self.count(object.kind, Some(verdict.state), 1);
        }
    }

    fn count(&mut self, kind: Kind, state: Option<State>, change: i64) {
        if let Some(state) = state {
            *self.census.entry((kind, state)).or_default() += change;
        }
    }
}

impl Slot {
    fn show(
        &mut self,
        object: &Object,
        verdict: &Verdict,
        Progress { nodes, revision, pods }: Progress,
        out: &mut Outbox,
    ) {
        let shown = Verdict::read(&self.shown.common);
        let is_current =
            self.shown.common.observed_generation == object.generation && self.shown.revision == revision;
        let pods_selected = pods.map(|pods| pods.selected);
        let pods_covered = pods.map(|pods| pods.covered);
        let is_same_but_for_pods = is_current && shown.as_ref() == Some(verdict) && self.shown.nodes == nodes;
        let has_same_pods =
            (self.shown.pods_selected, self.shown.pods_covered) == (pods_selected, pods_covered);
        if is_same_but_for_pods && (has_same_pods || !out.has_passed(self.written, PODS_REFRESH)) {
            return;
        }

        let is_pipeline = object.kind == Kind::P4Pipeline;
        let is_news = !is_current
            || shown
                .as_ref()
                .is_none_or(|shown| (shown.state, &shown.reason) != (verdict.state, &verdict.reason));
        if !is_news
            && !out.has_passed(self.written, if is_pipeline { PIPELINE_REFRESH } else { OBJECT_REFRESH })
        {
            return;
        }
        self.shown = PipelineStatus {
            common: verdict.spell(object.generation, &self.shown.common, out.now),
            nodes,
            revision,
            pods_selected,
            pods_covered,
            pods: pods.map(|pods| format!("{}/{}", pods.covered, pods.selected)),
        };
        (self.in_flight, self.written) = (true, out.now);
        out.write(Write::Status(Subject::of(object), self.shown.clone()));
        let recovers = is_pipeline || shown.is_some_and(|shown| shown.state == State::Stalled);
        if is_news && (verdict.state == State::Stalled || verdict.state == State::Ready && recovers) {
            let Verdict { reason, message, state } = verdict.clone();
            out.write(Write::Event {
                subject: Subject::of(object),
                warning: state == State::Stalled,
                reason,
                message,
            });
        }
    }
}
