//! A program's port maps: an array for low port numbers, and a hash for the rest.

use std::collections::BTreeMap;
use std::path::Path;

use libbpf_rs::MapHandle;
use p4k_artifact::PortId;

use crate::abi::{LOW_PORTS, PortRecord};
use crate::bits::{word, words_of};
use crate::error::Result;
use crate::kernel::{WordArray, maps};

const LOW: &str = "p4k_low_ports";
pub const HIGH: &str = "p4k_high_ports";

const WORDS: u32 = PortRecord::NONE.len() as u32;

pub type PortRecords = BTreeMap<PortId, PortRecord>;

#[derive(Debug)]
pub struct Ports {
    low: WordArray,
    high: MapHandle,
    installed: PortRecords,
}

impl Ports {
    /// The map of the low ports, for a program that is about to be loaded.
    pub fn create_low() -> Result<WordArray> {
        WordArray::create(LOW, LOW_PORTS * WORDS)
    }

    pub fn open(folder: &Path) -> Result<Self> {
        let low = WordArray::open(folder, LOW)?;
        let high = maps::open(&folder.join(HIGH))?;

        let mut installed = PortRecords::new();
        for (id, words) in (0..).zip(low.read_all()?.chunks(WORDS as usize)) {
            if let Some(record) = PortRecord::decode(words) {
                installed.insert(PortId(id), record);
            }
        }
        for (key, value) in maps::read_all(&high)? {
            if let Some(record) = PortRecord::decode(&words_of(&value)) {
                installed.insert(PortId(word(&key, 0)), record);
            }
        }

        Ok(Self { low, high, installed })
    }

    pub fn installed(&self) -> &PortRecords {
        &self.installed
    }

    pub fn set(&mut self, id: PortId, record: PortRecord) -> Result<()> {
        if self.installed.get(&id) != Some(&record) {
            if id.0 < LOW_PORTS {
                self.low.write(id.0 * WORDS, &record.encode())?;
            } else {
                maps::write(&self.high, id.0, record.encode().map(u64::to_ne_bytes).as_flattened())?;
            }
            self.installed.insert(id, record);
        }
        Ok(())
    }

    /// Makes the maps hold exactly `wanted`.
    pub fn sync(&mut self, wanted: &PortRecords) -> Result<()> {
        let stale: Vec<_> = self.installed.keys().copied().filter(|id| !wanted.contains_key(id)).collect();
        for id in stale {
            if id.0 < LOW_PORTS {
                self.low.write(id.0 * WORDS, &PortRecord::NONE)?;
            } else {
                maps::delete(&self.high, &id.0.to_ne_bytes())?;
            }
            self.installed.remove(&id);
        }

        wanted.iter().try_for_each(|(id, record)| self.set(*id, *record))
    }
}
