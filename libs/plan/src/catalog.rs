//! Files objects under the pipeline that they configure, oldest first.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use p4k_crds::{Fingerprint, Kind, Object};

use crate::{Collection, PipelineName};

/// Every object but the P4Pipelines themselves.
#[derive(Debug, Default)]
pub struct Catalog {
    filed: HashMap<ObjectKey, FiledObject>,
    pipelines: BTreeMap<PipelineName, Objects>,
    asked: BTreeSet<Collection>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct ObjectKey {
    kind: Kind,
    namespace: String,
    name: String,
}

impl ObjectKey {
    fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self { kind, namespace: namespace.into(), name: name.into() }
    }
}

#[derive(Debug)]
struct FiledObject {
    object: Arc<Object>,
    /// Its `spec.pipeline`, kept so that the spec is not parsed again.
    pipeline: String,
}

/// The objects of one pipeline.
#[derive(Clone, Debug, Default)]
pub struct Objects {
    by_age: BTreeSet<ByAge>,
    fingerprints: BTreeMap<Kind, Fingerprint>,
}

static NO_OBJECTS: Objects = Objects { by_age: BTreeSet::new(), fingerprints: BTreeMap::new() };

impl Catalog {
    /// Adds or replaces an object, and returns the pipelines whose objects changed.
    pub fn apply(&mut self, object: Object) -> Vec<PipelineName> {
        let key = ObjectKey::new(object.kind, &object.namespace, &object.name);
        if self.filed.get(&key).is_some_and(|filed| *filed.object == object) {
            return Vec::new();
        }

        let old_pipeline = self.remove(object.kind, &object.namespace, &object.name);
        let pipeline = PipelineName::new(&object.namespace, object.pipeline().unwrap_or_default());

        self.asked.extend(Collection::asked_by(&object));

        let object = Arc::new(object);
        self.pipelines.entry(pipeline.clone()).or_default().insert(object.clone());
        self.filed.insert(key, FiledObject { object, pipeline: pipeline.name.clone() });

        match old_pipeline {
            Some(old_pipeline) if old_pipeline != pipeline => vec![old_pipeline, pipeline],
            _ => vec![pipeline],
        }
    }

    /// Returns the pipeline that had the object.
    pub fn remove(&mut self, kind: Kind, namespace: &str, name: &str) -> Option<PipelineName> {
        let filed = self.filed.remove(&ObjectKey::new(kind, namespace, name))?;
        let pipeline = PipelineName::new(namespace, filed.pipeline);

        let objects = self.pipelines.get_mut(&pipeline)?;
        objects.remove(filed.object);
        if objects.by_age.is_empty() {
            self.pipelines.remove(&pipeline);
        }
        Some(pipeline)
    }

    /// Makes `objects` the only ones of their kind, and returns the pipelines whose objects changed.
    pub fn replace(&mut self, kind: Kind, objects: Vec<Object>) -> BTreeSet<PipelineName> {
        let listed: BTreeSet<_> = objects.iter().map(|object| (&object.namespace, &object.name)).collect();
        let is_gone = |key: &&ObjectKey| key.kind == kind && !listed.contains(&(&key.namespace, &key.name));
        let gone: Vec<ObjectKey> = self.filed.keys().filter(is_gone).cloned().collect();

        let mut changed = BTreeSet::new();
        for key in gone {
            changed.extend(self.remove(kind, &key.namespace, &key.name));
        }
        for object in objects {
            changed.extend(self.apply(object));
        }
        changed
    }

    pub fn get(&self, kind: Kind, namespace: &str, name: &str) -> Option<&Arc<Object>> {
        self.filed.get(&ObjectKey::new(kind, namespace, name)).map(|filed| &filed.object)
    }

    pub fn objects(&self, pipeline: &PipelineName) -> &Objects {
        self.pipelines.get(pipeline).unwrap_or(&NO_OBJECTS)
    }

    /// Whether any object has asked for this, even one that has gone but may still be in effect.
    pub fn has_asked_for(&self, collection: Collection) -> bool {
        self.asked.contains(&collection)
    }

    /// The pipelines that objects name, whether or not they exist.
    pub fn pipelines(&self) -> impl Iterator<Item = &PipelineName> {
        self.pipelines.keys()
    }
}

impl Objects {
    /// Oldest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Object>> {
        self.by_age.iter().map(|object| &object.0)
    }

    pub fn fingerprint(&self, kind: Kind) -> Fingerprint {
        self.fingerprints.get(&kind).copied().unwrap_or_default()
    }

    fn insert(&mut self, object: Arc<Object>) {
        self.fingerprints.entry(object.kind).or_default().toggle(&object);
        self.by_age.insert(ByAge(object));
    }

    fn remove(&mut self, object: Arc<Object>) {
        self.fingerprints.entry(object.kind).or_default().toggle(&object);
        self.by_age.remove(&ByAge(object));
    }
}

/// Orders objects oldest first, the same way on every node. Versions of one object compare equal.
pub(crate) fn by_age(a: &Arc<Object>, b: &Arc<Object>) -> Ordering {
    if Arc::ptr_eq(a, b) {
        return Ordering::Equal;
    }
    (a.created, &a.name, a.kind, &a.uid).cmp(&(b.created, &b.name, b.kind, &b.uid))
}

#[derive(Clone, Debug)]
struct ByAge(Arc<Object>);

impl Ord for ByAge {
    fn cmp(&self, other: &Self) -> Ordering {
        by_age(&self.0, &other.0)
    }
}

impl PartialOrd for ByAge {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ByAge {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for ByAge {}
