//! A program's port maps.

use std::collections::BTreeMap;
use std::path::Path;

use libbpf_rs::MapHandle;
use p4k_artifact::PortId;

use crate::abi::{self, LOW_PORTS, PortRecord};
use crate::error::Result;
use crate::kernel::maps;

pub const LOW: &str = "p4k_low_ports";
pub const HIGH: &str = "p4k_high_ports";

pub type PortRecords = BTreeMap<PortId, PortRecord>;

#[derive(Debug)]
pub struct Ports {
    low: MapHandle,
    high: MapHandle,
    held: PortRecords,
}

impl Ports {
    pub fn open(folder: &Path) -> Result<Self> {
        let (low, high) = (maps::open(&folder.join(LOW))?, maps::open(&folder.join(HIGH))?);
        let held = maps::read_all(&low)?
            .chain(maps::read_all(&high)?)
            .filter_map(|(id, record)| Some((PortId(abi::word(&id, 0)), PortRecord::decode(&record)?)))
            .collect();
        Ok(Self { low, high, held })
    }

    pub fn held(&self) -> &PortRecords {
        &self.held
    }

    pub fn set(&mut self, id: PortId, record: PortRecord) -> Result<()> {
        if self.held.get(&id) != Some(&record) {
            maps::write(if id.0 < LOW_PORTS { &self.low } else { &self.high }, id.0, &record.encode())?;
            self.held.insert(id, record);
        }
        Ok(())
    }

    /// Makes the maps hold exactly `wanted`.
    pub fn sync(&mut self, wanted: &PortRecords) -> Result<()> {
        for id in Vec::from_iter(self.held.keys().copied().filter(|id| !wanted.contains_key(id))) {
            if id.0 < LOW_PORTS {
                maps::write(&self.low, id.0, &PortRecord::NONE)?;
            } else {
                maps::delete(&self.high, &id.0.to_ne_bytes())?;
            }
            self.held.remove(&id);
        }
        wanted.iter().try_for_each(|(id, record)| self.set(*id, *record))
    }
}
