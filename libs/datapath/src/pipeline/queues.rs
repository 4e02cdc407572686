//! Tells a program that reads queue depths or delays the rates of its ports. `p4k/queue.h` is the BPF side.

use std::collections::BTreeMap;
use std::path::Path;

use libbpf_rs::{MapCore, MapFlags, MapHandle};
use p4k_netlink::TokenBucket;

use crate::bits::{word, words_of};
use crate::error::{Doing, Result};
use crate::kernel::maps;
use crate::net::IfIndex;

pub const QUEUES: &str = "p4k_queues";

/// `P4K_BYTE_TIME_SHIFT`.
const BYTE_TIME_SHIFT: u32 = 16;
const NS_PER_SECOND: u64 = 1_000_000_000;

/// The first words of `struct p4k_queue`. The program writes the others.
type Settings = [u64; 3];

#[derive(Debug)]
pub struct Queues {
    pub map: MapHandle,
    installed: BTreeMap<IfIndex, Settings>,
}

impl Queues {
    /// `None` for a program that reads no queue.
    pub fn open(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(QUEUES);
        if !path.exists() {
            return Ok(None);
        }

        let map = maps::open(&path)?;
        let mut installed = BTreeMap::new();
        for key in map.keys() {
            let value = map.lookup(&key, MapFlags::ANY).doing("read a queue")?.unwrap_or_default();
            installed.extend(words_of(&value).first_chunk().map(|words| (IfIndex(word(&key, 0)), *words)));
        }
        Ok(Some(Self { map, installed }))
    }

    /// A queue whose bucket is unchanged keeps what the program has noted of it.
    pub fn sync(&mut self, wanted: &BTreeMap<IfIndex, TokenBucket>) -> Result<()> {
        let stale: Vec<_> =
            self.installed.keys().copied().filter(|index| !wanted.contains_key(index)).collect();
        for index in stale {
            maps::delete(&self.map, &index.0.to_ne_bytes())?;
            self.installed.remove(&index);
        }

        for (&index, bucket) in wanted {
            let settings = settings(bucket);
            if self.installed.get(&index) != Some(&settings) {
                let mut value = settings.map(u64::to_ne_bytes).concat();
                value.resize(self.map.value_size() as usize, 0);

                maps::write(&self.map, index.0, &value)?;
                self.installed.insert(index, settings);
            }
        }
        Ok(())
    }
}

fn settings(bucket: &TokenBucket) -> Settings {
    let time_of = |bytes: u32| u64::from(bytes) * NS_PER_SECOND / bucket.bytes_per_second;
    [time_of(1 << BYTE_TIME_SHIFT), time_of(bucket.burst_bytes), time_of(bucket.limit_bytes)]
}
