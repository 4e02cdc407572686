//! One table's entries, in a form that is cheap to copy and to change a little.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

use p4k_artifact::state::{Entry, Match};
use serde::{Deserialize, Serialize};

/// A write copies one bucket, and the datapath skips the others by their addresses.
const BUCKETS: u64 = 64;

/// What tells an entry from the others of its table.
pub type Identity = (Vec<Match>, u32);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub entry: Entry,
    /// These two are the controller's own, and are only given back.
    pub metadata: Vec<u8>,
    pub controller_metadata: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Vec<Record>", into = "Vec<Record>")]
pub struct Entries(BTreeMap<u64, Arc<Bucket>>);

#[derive(Clone, Debug, Default)]
struct Bucket {
    records: BTreeMap<Identity, Record>,
    batch: OnceLock<Arc<[Entry]>>,
}

pub fn identity(entry: &Entry) -> Identity {
    (entry.key.clone(), entry.priority)
}

impl Entries {
    pub fn len(&self) -> usize {
        self.0.values().map(|bucket| bucket.records.len()).sum()
    }

    pub fn get(&self, identity: &Identity) -> Option<&Record> {
        self.0.get(&bucket_of(identity))?.records.get(identity)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        self.0.values().flat_map(|bucket| bucket.records.values())
    }

    pub fn insert(&mut self, record: Record) -> Option<Record> {
        let identity = identity(&record.entry);
        self.edit(&identity).insert(identity, record)
    }

    pub fn remove(&mut self, identity: &Identity) -> Option<Record> {
        self.edit(identity).remove(identity)
    }

    pub fn batches(&self) -> impl Iterator<Item = Arc<[Entry]>> {
        let batch = |bucket: &Arc<Bucket>| {
            bucket.batch.get_or_init(|| bucket.records.values().map(|it| it.entry.clone()).collect()).clone()
        };
        self.0.values().filter(|bucket| !bucket.records.is_empty()).map(batch)
    }

    fn edit(&mut self, identity: &Identity) -> &mut BTreeMap<Identity, Record> {
        let bucket = Arc::make_mut(self.0.entry(bucket_of(identity)).or_default());
        bucket.batch.take();
        &mut bucket.records
    }
}

fn bucket_of(identity: &Identity) -> u64 {
    let mut hasher = DefaultHasher::new();
    identity.hash(&mut hasher);
    hasher.finish() % BUCKETS
}

impl From<Vec<Record>> for Entries {
    fn from(records: Vec<Record>) -> Self {
        let mut entries = Self::default();
        records.into_iter().for_each(|record| drop(entries.insert(record)));
        entries
    }
}

impl From<Entries> for Vec<Record> {
    fn from(entries: Entries) -> Self {
        entries.iter().cloned().collect()
    }
}
