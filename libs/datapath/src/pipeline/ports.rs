//! A program's port maps.

use std::collections::BTreeMap;
use std::path::Path;

use libbpf_rs::MapHandle;
use p4k_artifact::PortId;

use crate::abi::{self, LOW_PORTS, PortRecord};
use crate::error::Result;
use crate::kernel::memory::words_of;
use crate::kernel::{Words, maps};

const LOW: &str = "p4k_low_ports";
pub const HIGH: &str = "p4k_high_ports";

const WORDS: u32 = PortRecord::NONE.len() as u32;

pub type PortRecords = BTreeMap<PortId, PortRecord>;

#[derive(Debug)]
pub struct Ports {
    low: Words,
    high: MapHandle,
    held: PortRecords,
}

impl Ports {
    /// The map of the low ports, for a program that is about to be loaded.
    pub fn create_low() -> Result<Words> {
        Words::create(LOW, LOW_PORTS * WORDS)
    }

    pub fn open(folder: &Path) -> Result<Self> {
        let (low, high) = (Words::open(folder, LOW)?, maps::open(&folder.join(HIGH))?);
        let low_words = low.read_all()?;
        let held = (0..)
            .zip(low_words.chunks(WORDS as usize).map(PortRecord::decode))
            .chain(
                maps::read_all(&high)?
                    .map(|(id, it)| (abi::word(&id, 0), PortRecord::decode(&words_of(&it)))),
            )
            .filter_map(|(id, record)| Some((PortId(id), record?)))
            .collect();
        Ok(Self { low, high, held })
    }

    pub fn held(&self) -> &PortRecords {
        &self.held
    }

    pub fn set(&mut self, id: PortId, record: PortRecord) -> Result<()> {
        if self.held.get(&id) != Some(&record) {
            if id.0 < LOW_PORTS {
                self.low.write(id.0 * WORDS, &record.encode())?;
            } else {
                maps::write(&self.high, id.0, record.encode().map(u64::to_ne_bytes).as_flattened())?;
            }
            self.held.insert(id, record);
        }
        Ok(())
    }

    /// Makes the maps hold exactly `wanted`.
    pub fn sync(&mut self, wanted: &PortRecords) -> Result<()> {
        for id in Vec::from_iter(self.held.keys().copied().filter(|id| !wanted.contains_key(id))) {
            if id.0 < LOW_PORTS {
                self.low.write(id.0 * WORDS, &PortRecord::NONE)?;
            } else {
                maps::delete(&self.high, &id.0.to_ne_bytes())?;
            }
            self.held.remove(&id);
        }
        wanted.iter().try_for_each(|(id, record)| self.set(*id, *record))
    }
}
