//! One table's entries, in persistent trees.
//!
//! Every `Write` works on a clone of the store, which shares all but the paths to the entries that change. The entries
//! are hashed into 64 buckets. Each is one batch for the datapath, which skips a batch whose pointer it has seen.
//!
//! ```text
//! before an insert   [A]  [B]   [C]
//! after it           [A]  [B']  [C]     A and C are shared, and only B' is compared with the kernel
//! ```

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

use p4k_artifact::state::{Entry, Match};
use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize, Serializer};

const BUCKETS: usize = 64;

/// An entry's matches and priority, which identify it within its table.
pub type EntryKey = (Vec<Match>, u32);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub entry: Entry,
    /// This and `controller_metadata` are opaque: they are only stored and read back.
    pub metadata: Vec<u8>,
    pub controller_metadata: u64,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(from = "Vec<Record>")]
pub struct Entries {
    /// Empty until the first entry comes.
    buckets: Arc<Vec<Bucket>>,
    len: usize,
    metadata_bytes: usize,
}

#[derive(Clone, Debug, Default)]
struct Bucket {
    records: RedBlackTreeMapSync<EntryKey, Record>,
    /// The entries of `records`, cached so that an unchanged bucket keeps its pointer.
    batch: Arc<OnceLock<Arc<[Entry]>>>,
}

pub fn entry_key(entry: &Entry) -> EntryKey {
    (entry.key.clone(), entry.priority)
}

impl Record {
    pub fn plain(entry: Entry) -> Self {
        Self { entry, metadata: Vec::new(), controller_metadata: 0 }
    }
}

impl Entries {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn metadata_bytes(&self) -> usize {
        self.metadata_bytes
    }

    pub fn get(&self, key: &EntryKey) -> Option<&Record> {
        self.buckets.get(bucket_of(key))?.records.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        self.buckets.iter().flat_map(|bucket| bucket.records.values())
    }

    pub fn insert(&mut self, record: Record) {
        let key = entry_key(&record.entry);
        self.discount(&key);
        self.len += 1;
        self.metadata_bytes += record.metadata.len();
        self.edit(&key).insert_mut(key, record);
    }

    pub fn remove(&mut self, key: &EntryKey) {
        if self.discount(key) {
            self.edit(key).remove_mut(key);
        }
    }

    pub fn batches(&self) -> impl Iterator<Item = Arc<[Entry]>> {
        let batch = |bucket: &Bucket| {
            bucket.batch.get_or_init(|| bucket.records.values().map(|it| it.entry.clone()).collect()).clone()
        };
        self.buckets.iter().filter(|bucket| !bucket.records.is_empty()).map(batch)
    }

    /// Takes the entry with this key out of the totals. Returns whether there is one.
    fn discount(&mut self, key: &EntryKey) -> bool {
        let Some(bytes) = self.get(key).map(|record| record.metadata.len()) else { return false };
        self.len -= 1;
        self.metadata_bytes -= bytes;
        true
    }

    /// The records of this key's bucket, unshared so that they can be changed.
    fn edit(&mut self, key: &EntryKey) -> &mut RedBlackTreeMapSync<EntryKey, Record> {
        let buckets = Arc::make_mut(&mut self.buckets);
        buckets.resize_with(BUCKETS, Bucket::default);

        let bucket = &mut buckets[bucket_of(key)];
        bucket.batch = Arc::default();
        &mut bucket.records
    }
}

fn bucket_of(key: &EntryKey) -> usize {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    hasher.finish() as usize % BUCKETS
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

impl Serialize for Entries {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}
