//! Watches entries and other objects, and keeps those of the pipelines that select this node.
//!
//! The API server cannot select by `spec.pipeline`, so the others are dropped as they are read. If their pipeline
//! comes to select this node, their kinds are listed again. An object whose pipeline does not exist is kept for a
//! minute or two, since the two are usually created together, and every node would otherwise list at once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::BoxStream;
use kube::Client;
use p4k_crds::{Kind, Object};
use p4k_plan::{Catalog, PipelineName};
use p4k_service::watch::{self, Change};

/// An object that a watch has seen.
pub struct Sighting {
    pub pipeline: PipelineName,
    name: String,
    /// Absent if this node does not need it.
    pub object: Option<Object>,
}

pub struct ObjectWatches {
    client: Client,
    sieve: Arc<Mutex<Sieve>>,
    /// The one that has waited longest comes first, so that a busy kind starves no other.
    watches: VecDeque<(Kind, BoxStream<'static, Change<Sighting>>)>,
}

/// Decides whose objects are kept, and remembers what that has left out.
#[derive(Default)]
struct Sieve {
    here: BTreeSet<PipelineName>,
    elsewhere: BTreeSet<PipelineName>,
    /// The pipelines that objects have named.
    named: BTreeMap<PipelineName, Holding>,
}

#[derive(Default)]
struct Holding {
    kinds: BTreeSet<Kind>,
    /// The kinds of which some object has been dropped.
    incomplete: BTreeSet<Kind>,
    /// How many sweeps in a row have found that the pipeline does not exist.
    sweeps_missing: u8,
}

/// A first sweep may come just after the object does.
const ORPHAN_SWEEPS: u8 = 2;
/// Only a new list shows that a deleted pipeline's objects have gone too, so one is made once there are this many.
const MAX_DELETED_PIPELINES: usize = 4096;

impl ObjectWatches {
    /// Nothing is watched until [`Self::list_missing`].
    pub fn new(client: Client) -> Self {
        Self { client, sieve: Arc::default(), watches: VecDeque::new() }
    }

    /// Returns the pipelines whose objects the engine is to drop.
    pub fn set_pipelines(
        &mut self,
        here: BTreeSet<PipelineName>,
        elsewhere: BTreeSet<PipelineName>,
    ) -> BTreeSet<PipelineName> {
        let mut sieve = lock(&self.sieve);
        sieve.here = here;
        sieve.elsewhere = elsewhere;
        sieve.evict()
    }

    /// Of the pipelines whose objects the engine `holds`, returns those whose objects it is to drop.
    pub fn expire_orphans(&mut self, holds: &BTreeSet<PipelineName>) -> BTreeSet<PipelineName> {
        lock(&self.sieve).sweep(holds)
    }

    /// Lists each kind that has not been yet, or of which a pipeline of this node lacks objects.
    pub async fn list_missing(&mut self) -> Vec<(Kind, Change<Sighting>)> {
        let incomplete = lock(&self.sieve).kinds_to_list();
        self.watches.retain(|(kind, _)| !incomplete.contains(kind));

        let is_missing = |kind: &&Kind| {
            **kind != Kind::P4Pipeline && self.watches.iter().all(|(watched, _)| watched != *kind)
        };
        let started: Vec<_> =
            Kind::ALL.iter().filter(is_missing).map(|&kind| (kind, self.watch(kind))).collect();

        let list = |(kind, mut watch): (Kind, BoxStream<'static, _>)| async move {
            (kind, watch.next().await, watch)
        };
        let mut lists = Vec::new();
        for (kind, list, watch) in join_all(started.into_iter().map(list)).await {
            self.watches.push_back((kind, watch));
            lists.extend(list.map(|list| (kind, list)));
        }
        lists
    }

    /// It is cancel-safe.
    pub async fn next(&mut self) -> (Kind, Change<Sighting>) {
        std::future::poll_fn(|context| {
            for (index, (kind, watch)) in self.watches.iter_mut().enumerate() {
                if let Poll::Ready(Some(change)) = watch.poll_next_unpin(context) {
                    let kind = *kind;
                    self.watches.rotate_left(index + 1);
                    return Poll::Ready((kind, change));
                }
            }
            Poll::Pending
        })
        .await
    }

    fn watch(&self, kind: Kind) -> BoxStream<'static, Change<Sighting>> {
        lock(&self.sieve).start_list(kind);

        let sieve = self.sieve.clone();
        let sift = move |watch::Watched { object, .. }| {
            let pipeline = PipelineName::new(&object.namespace, object.pipeline().unwrap_or_default());
            let is_kept = lock(&sieve).sift(&pipeline, kind);
            Sighting { pipeline, name: object.name.clone(), object: is_kept.then_some(object) }
        };

        // A list takes a while, during which a pipeline may have left the node.
        let sieve = self.sieve.clone();
        let sift_again = move |mut sighting: Sighting| {
            sighting.object.take_if(|_| !lock(&sieve).sift(&sighting.pipeline, kind));
            sighting
        };
        watch::objects_as(&self.client, kind, sift).map(move |change| change.map(&sift_again)).boxed()
    }
}

fn lock(sieve: &Mutex<Sieve>) -> MutexGuard<'_, Sieve> {
    sieve.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Sieve {
    /// Returns whether to keep an object of this pipeline and kind.
    fn sift(&mut self, pipeline: &PipelineName, kind: Kind) -> bool {
        let holding = self.named.entry(pipeline.clone()).or_default();
        let is_kept = self.here.contains(pipeline)
            || !self.elsewhere.contains(pipeline) && holding.sweeps_missing < ORPHAN_SWEEPS;

        if is_kept { &mut holding.kinds } else { &mut holding.incomplete }.insert(kind);
        is_kept
    }

    fn start_list(&mut self, kind: Kind) {
        for holding in self.named.values_mut() {
            holding.incomplete.remove(&kind);
            holding.sweeps_missing = 0;
        }
        self.named.retain(|_, holding| !holding.kinds.is_empty() || !holding.incomplete.is_empty());
    }

    fn kinds_to_list(&self) -> BTreeSet<Kind> {
        let deleted = self.named.values().filter(|holding| holding.sweeps_missing >= ORPHAN_SWEEPS);
        let excess = deleted.skip(MAX_DELETED_PIPELINES);
        let holdings = self.here.iter().filter_map(|name| self.named.get(name)).chain(excess);

        holdings.flat_map(|holding| &holding.incomplete).copied().collect()
    }

    fn sweep(&mut self, holds: &BTreeSet<PipelineName>) -> BTreeSet<PipelineName> {
        self.named.retain(|name, holding| holds.contains(name) || !holding.incomplete.is_empty());

        for (name, holding) in &mut self.named {
            let exists = self.here.contains(name) || self.elsewhere.contains(name);
            holding.sweeps_missing = if exists { 0 } else { holding.sweeps_missing.saturating_add(1) };
        }
        self.evict()
    }

    /// Returns the pipelines whose objects have been kept, and no longer are.
    fn evict(&mut self) -> BTreeSet<PipelineName> {
        let mut evicted = BTreeSet::new();
        for (name, holding) in self.named.iter_mut().filter(|(name, _)| !self.here.contains(name)) {
            let is_unwanted = self.elsewhere.contains(name) || holding.sweeps_missing >= ORPHAN_SWEEPS;
            if is_unwanted && !holding.kinds.is_empty() {
                holding.incomplete.append(&mut holding.kinds);
                evicted.insert(name.clone());
            }
        }
        evicted
    }
}

/// Returns whether a pipeline is affected.
pub fn apply(catalog: &mut Catalog, kind: Kind, change: Change<Sighting>) -> bool {
    match change {
        Change::Listed(all) => !catalog
            .replace(kind, all.into_iter().filter_map(|sighting| sighting.object).collect())
            .is_empty(),
        Change::Applied(Sighting { object: Some(object), .. }) => !catalog.apply(object).is_empty(),
        // An edit may have moved an object that was kept to a pipeline of other nodes.
        Change::Applied(gone) | Change::Deleted(gone) => {
            catalog.remove(kind, &gone.pipeline.namespace, &gone.name).is_some()
        }
    }
}

pub fn remove_all(catalog: &mut Catalog, pipelines: &BTreeSet<PipelineName>) {
    let objects: Vec<_> = pipelines.iter().flat_map(|name| catalog.objects(name).iter()).cloned().collect();

    for object in objects {
        catalog.remove(object.kind, &object.namespace, &object.name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pipeline() -> PipelineName {
        PipelineName::new("shop", "filter")
    }

    #[test]
    fn only_the_kinds_that_were_dropped_are_listed_again() {
        let mut sieve = Sieve { here: [pipeline()].into(), ..Sieve::default() };
        assert!(sieve.sift(&pipeline(), Kind::Meter));

        sieve.elsewhere = std::mem::take(&mut sieve.here);
        assert_eq!(sieve.evict(), [pipeline()].into());
        assert!(!sieve.sift(&pipeline(), Kind::TableEntry));
        assert!(sieve.kinds_to_list().is_empty());

        sieve.here = std::mem::take(&mut sieve.elsewhere);
        assert_eq!(sieve.kinds_to_list(), [Kind::TableEntry, Kind::Meter].into());
        sieve.start_list(Kind::Meter);
        assert_eq!(sieve.kinds_to_list(), [Kind::TableEntry].into());
    }

    #[test]
    fn an_object_waits_a_while_for_its_pipeline() {
        let mut sieve = Sieve::default();
        assert!(sieve.sift(&pipeline(), Kind::TableEntry));
        assert!(sieve.sweep(&[pipeline()].into()).is_empty());

        assert_eq!(sieve.sweep(&[pipeline()].into()), [pipeline()].into());
        assert!(!sieve.sift(&pipeline(), Kind::TableEntry));

        sieve.here.insert(pipeline());
        assert_eq!(sieve.kinds_to_list(), [Kind::TableEntry].into());
    }
}
