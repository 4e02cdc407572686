//! Changes offloads, and puts them back. What a feature was is pinned before it is changed.

mod link;
mod wishes;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;

pub use wishes::{Device, Needs, Wish, Wishes, is_transmit_offload};

use crate::error::{Doing, Result};
use crate::kernel::blob;
use crate::net::ethtool::Ethtool;
use crate::net::namespace::{self, Finder};
use crate::net::{Interface, Interfaces};

/// By name. A feature is 0 or 1.
type Settings = BTreeMap<String, u32>;

#[derive(Debug)]
pub struct OffloadKeeper {
    record: PathBuf,
    originals: BTreeMap<Device, Settings>,
    /// What this process has seen to, so that an unchanged device costs nothing.
    granted: BTreeMap<Device, BTreeSet<Wish>>,
    namespaces: Finder,
}

impl OffloadKeeper {
    pub fn open(record: PathBuf) -> Result<Self> {
        let originals = blob::read_json::<Vec<_>>(&record)?.into_iter().flatten().collect();
        Ok(Self { record, originals, granted: BTreeMap::new(), namespaces: Finder::new()? })
    }

    /// Makes the changes that `wishes` ask of a device, and undoes none.
    pub fn grant(&mut self, device: Device, wishes: &BTreeSet<Wish>, interfaces: &Interfaces) -> Result<()> {
        let mut all = self.granted.get(&device).cloned().unwrap_or_default();
        if wishes.is_subset(&all) {
            return Ok(());
        }
        all.extend(wishes);
        self.adjust(device, all, false, interfaces)
    }

    /// Undoes every change that `wishes` no longer ask for. A device that fails is tried again next time.
    pub fn restore(&mut self, wishes: &Wishes, interfaces: &Interfaces) -> Result<()> {
        let exists =
            |&(Device::Local(index) | Device::PeerOf(index)): &Device| interfaces.get(index).is_some();
        let remembered = self.originals.len();
        self.originals.retain(|device, _| exists(device));
        self.granted.retain(|device, _| exists(device));
        let mut outcome = if self.originals.len() < remembered { self.save() } else { Ok(()) };
        for device in self.originals.keys().chain(self.granted.keys()).copied().collect::<BTreeSet<_>>() {
            let wanted = wishes.0.get(&device).cloned().unwrap_or_default();
            let mut changed = self.originals.get(&device).into_iter().flat_map(Settings::keys);
            if changed.any(|name| wished(&wanted, name).is_none())
                || self.granted.get(&device) != Some(&wanted)
            {
                outcome = outcome.and(self.adjust(device, wanted, true, interfaces));
            }
        }
        outcome
    }

    /// Whether the far end of a veth accepts the frames that XDP redirects to it.
    pub fn peer_takes_redirects(&mut self, interface: &Interface, interfaces: &Interfaces) -> Result<bool> {
        let Some(device) = Device::peer_of(interface) else { return Ok(false) };
        let has_gro = self.granted.get(&device).is_some_and(|wishes| wishes.contains(&Wish::Gro));
        if has_gro || interface.peer().is_some_and(|peer| peer.has_xdp) {
            return Ok(true);
        }
        let features = self.ethtool(device, interfaces)?.features()?;
        Ok(features.iter().any(|feature| feature.name == "rx-gro" && feature.active))
    }

    /// Whether the far end of a veth sends only finished checksums.
    pub fn peer_finishes_checksums(
        &mut self,
        interface: &Interface,
        interfaces: &Interfaces,
    ) -> Result<bool> {
        let Some(device) = Device::peer_of(interface) else { return Ok(false) };
        if self.granted.get(&device).is_some_and(|wishes| wishes.contains(&Wish::SendWireFrames)) {
            return Ok(true);
        }
        let features = self.ethtool(device, interfaces)?.features()?;
        Ok(!features.iter().any(|feature| feature.name.starts_with("tx-checksum-") && feature.active))
    }

    fn adjust(
        &mut self,
        device: Device,
        wishes: BTreeSet<Wish>,
        undo: bool,
        interfaces: &Interfaces,
    ) -> Result<()> {
        let ethtool = self.ethtool(device, interfaces)?;
        let mut originals = self.originals.get(&device).cloned().unwrap_or_default();
        let features = ethtool.features()?.into_iter().filter(|feature| feature.changeable);
        let mut present: Settings =
            features.map(|feature| (feature.name, feature.requested.into())).collect();
        if let Device::Local(index) = device {
            present.extend(link::read(index)?);
        }
        let mut changes = Settings::new();
        for (name, value) in present {
            let original = originals.get(&name).copied().filter(|_| undo);
            if let Some(wanted) = wished(&wishes, &name).or(original).filter(|&wanted| wanted != value) {
                originals.entry(name.clone()).or_insert(value);
                changes.insert(name, wanted);
            }
        }
        self.remember(device, originals.clone())?;
        if let Device::Local(index) = device {
            link::apply(index, &mut changes)?;
        }
        ethtool.set(&Vec::from_iter(changes.into_iter().map(|(name, value)| (name, value != 0))))?;
        originals.retain(|name, _| !undo || wished(&wishes, name).is_some());
        self.remember(device, originals)?;
        if wishes.is_empty() {
            self.granted.remove(&device);
        } else {
            self.granted.insert(device, wishes);
        }
        Ok(())
    }

    fn remember(&mut self, device: Device, originals: Settings) -> Result<()> {
        let changed = self.originals.remove(&device).unwrap_or_default() != originals;
        if !originals.is_empty() {
            self.originals.insert(device, originals);
        }
        if changed { self.save() } else { Ok(()) }
    }

    fn save(&self) -> Result<()> {
        blob::write_json(&self.record, &Vec::from_iter(&self.originals))
    }

    fn ethtool(&mut self, device: Device, interfaces: &Interfaces) -> Result<Ethtool> {
        let place = match device {
            Device::Local(index) => interfaces.get(index).map(|interface| (None, &interface.name)),
            Device::PeerOf(index) => {
                interfaces.get(index).and_then(Interface::peer).map(|peer| (peer.namespace, &peer.name))
            }
        };
        match place.ok_or(io::Error::from(io::ErrorKind::NotFound)).doing("find the interface")? {
            (Some(id), name) => namespace::run_in(&self.namespaces.open(id)?, || Ethtool::open(name))?,
            (None, name) => Ethtool::open(name),
        }
    }
}

fn wished(wishes: &BTreeSet<Wish>, name: &str) -> Option<u32> {
    match name {
        link::GSO_MAX_SEGS => wishes.contains(&Wish::SendSingleSegments).then_some(1),
        link::PROMISCUOUS => wishes.contains(&Wish::Promiscuous).then_some(1),
        _ => wishes::setting(wishes, name).map(u32::from),
    }
}
