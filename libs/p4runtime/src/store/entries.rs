//! One table's entries, in copy-on-write buckets.
//!
//! Every `Write` works on a clone of the store. An entry's key is hashed to one of 64 buckets, and only the buckets
//! that change are copied. Each bucket is one batch for the datapath, which skips a batch whose pointer it has seen.
//!
//! ```text
//! before an insert   [A]  [B]   [C]
//! after it           [A]  [B']  [C]     A and C are shared, and only B' is compared with the kernel
//! ```

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

use p4k_artifact::state::{Entry, Match};
use serde::{Deserialize, Serialize};

const BUCKETS: u64 = 64;

/// An entry's matches and priority, which identify it within its table.
pub type EntryKey = (Vec<Match>, u32);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub entry: Entry,
    /// This and `controller_metadata` are opaque: they are only stored and read back.
    pub metadata: Vec<u8>,
    pub controller_metadata: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Vec<Record>", into = "Vec<Record>")]
pub struct Entries(BTreeMap<u64, Arc<Bucket>>);

#[derive(Clone, Debug, Default)]
struct Bucket {
    records: BTreeMap<EntryKey, Record>,
    /// The entries of `records`, cached so that an unchanged bucket keeps its pointer.
    batch: OnceLock<Arc<[Entry]>>,
}

pub fn entry_key(entry: &Entry) -> EntryKey {
    (entry.key.clone(), entry.priority)
}

impl Entries {
    pub fn len(&self) -> usize {
        self.0.values().map(|bucket| bucket.records.len()).sum()
    }

    pub fn get(&self, key: &EntryKey) -> Option<&Record> {
        self.0.get(&bucket_of(key))?.records.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        self.0.values().flat_map(|bucket| bucket.records.values())
    }

    pub fn insert(&mut self, record: Record) -> Option<Record> {
        let key = entry_key(&record.entry);
        self.edit(&key).insert(key, record)
    }

    pub fn remove(&mut self, key: &EntryKey) -> Option<Record> {
        self.edit(key).remove(key)
    }

    pub fn batches(&self) -> impl Iterator<Item = Arc<[Entry]>> {
        let batch = |bucket: &Arc<Bucket>| {
            bucket.batch.get_or_init(|| bucket.records.values().map(|it| it.entry.clone()).collect()).clone()
        };
        self.0.values().filter(|bucket| !bucket.records.is_empty()).map(batch)
    }

    /// The records of this key's bucket, unshared so that they can be changed.
    fn edit(&mut self, key: &EntryKey) -> &mut BTreeMap<EntryKey, Record> {
        let bucket = Arc::make_mut(self.0.entry(bucket_of(key)).or_default());
        bucket.batch.take();
        &mut bucket.records
    }
}

fn bucket_of(key: &EntryKey) -> u64 {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    hasher.finish() % BUCKETS
}

impl From<Vec<Record>> for Entries {
    fn from(records: Vec<Record>) -> Self {
        let mut entries = Self::default();
        for record in records {
            entries.insert(record);
        }
        entries
    }
}

impl From<Entries> for Vec<Record> {
    fn from(entries: Entries) -> Self {
        entries.iter().cloned().collect()
    }
}
