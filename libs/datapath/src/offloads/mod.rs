//! Changes offloads, and restores them. A feature's original value is pinned before it is changed, so that a
//! later process can restore it too.

mod link;
mod requirements;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;

use requirements::Settings;
pub use requirements::{Device, Needs, Requirement, Requirements, is_transmit_offload};

use crate::error::{Doing, Result};
use crate::kernel::blob;
use crate::net::ethtool::Ethtool;
use crate::net::namespace::{self, NamespaceFinder};
use crate::net::{Interface, Interfaces};

#[derive(Debug)]
pub struct OffloadManager {
    /// The pin that holds `originals`.
    record: PathBuf,
    originals: BTreeMap<Device, Settings>,
    /// The requirements that this process has applied, so that an unchanged device costs no system call.
    applied: BTreeMap<Device, BTreeSet<Requirement>>,
    namespaces: NamespaceFinder,
}

/// What becomes of earlier changes that no requirement asks for any more.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Unneeded {
    Keep,
    Restore,
}

impl OffloadManager {
    pub fn open(record: PathBuf) -> Result<Self> {
        let originals = blob::read_json::<Vec<_>>(&record)?.into_iter().flatten().collect();
        Ok(Self { record, originals, applied: BTreeMap::new(), namespaces: NamespaceFinder::new()? })
    }

    /// Makes the changes that `requirements` ask of a device, and undoes none.
    pub fn require(
        &mut self,
        device: Device,
        requirements: &BTreeSet<Requirement>,
        interfaces: &Interfaces,
    ) -> Result<()> {
        let mut all = self.applied.get(&device).cloned().unwrap_or_default();
        if requirements.is_subset(&all) {
            return Ok(());
        }

        all.extend(requirements);
        self.adjust(device, all, Unneeded::Keep, interfaces)
    }

    /// Undoes every change that `requirements` no longer ask for. A device that fails is tried again next time.
    pub fn restore(&mut self, requirements: &Requirements, interfaces: &Interfaces) -> Result<()> {
        let exists =
            |&(Device::Local(index) | Device::PeerOf(index)): &Device| interfaces.get(index).is_some();
        let remembered = self.originals.len();
        self.originals.retain(|device, _| exists(device));
        self.applied.retain(|device, _| exists(device));
        let mut outcome = if self.originals.len() < remembered { self.save() } else { Ok(()) };

        let devices: BTreeSet<_> = self.originals.keys().chain(self.applied.keys()).copied().collect();
        for device in devices {
            let wanted = requirements.0.get(&device).cloned().unwrap_or_default();
            let mut changed = self.originals.get(&device).into_iter().flat_map(Settings::keys);
            let has_unneeded_change = changed.any(|name| required_value(&wanted, name).is_none());

            if has_unneeded_change || self.applied.get(&device) != Some(&wanted) {
                outcome = outcome.and(self.adjust(device, wanted, Unneeded::Restore, interfaces));
            }
        }
        outcome
    }

    /// Whether the far end of a veth accepts the frames that XDP redirects to it.
    pub fn peer_takes_redirects(&mut self, interface: &Interface, interfaces: &Interfaces) -> Result<bool> {
        let Some(device) = Device::peer_of(interface) else { return Ok(false) };
        if self.is_applied(device, Requirement::Gro) || interface.peer().is_some_and(|peer| peer.has_xdp) {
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
        if self.is_applied(device, Requirement::SendWireFrames) {
            return Ok(true);
        }

        let features = self.ethtool(device, interfaces)?.features()?;
        Ok(!features.iter().any(|feature| feature.name.starts_with("tx-checksum-") && feature.active))
    }

    fn is_applied(&self, device: Device, requirement: Requirement) -> bool {
        self.applied.get(&device).is_some_and(|applied| applied.contains(&requirement))
    }

    fn adjust(
        &mut self,
        device: Device,
        requirements: BTreeSet<Requirement>,
        unneeded: Unneeded,
        interfaces: &Interfaces,
    ) -> Result<()> {
        let undo = unneeded == Unneeded::Restore;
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
            let wanted = required_value(&requirements, &name).or(original);
            if let Some(wanted) = wanted
                && wanted != value
            {
                originals.entry(name.clone()).or_insert(value);
                changes.insert(name, wanted);
            }
        }

        // The originals are pinned first, in case the process dies while it makes the changes.
        self.remember(device, originals.clone())?;
        if let Device::Local(index) = device {
            link::apply(index, &mut changes)?;
        }
        let changes: Vec<_> = changes.into_iter().map(|(name, value)| (name, value != 0)).collect();
        ethtool.set(&changes)?;

        originals.retain(|name, _| !undo || required_value(&requirements, name).is_some());
        self.remember(device, originals)?;

        if requirements.is_empty() {
            self.applied.remove(&device);
        } else {
            self.applied.insert(device, requirements);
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

/// The value that `requirements` want of the setting with this name, if any.
fn required_value(requirements: &BTreeSet<Requirement>, name: &str) -> Option<u32> {
    match name {
        link::GSO_MAX_SEGS => requirements.contains(&Requirement::SendSingleSegments).then_some(1),
        link::PROMISCUOUS => requirements.contains(&Requirement::Promiscuous).then_some(1),
        link::ACCEPT_LOCAL | link::ROUTE_LOCALNET => {
            requirements.contains(&Requirement::RouteOwnPackets).then_some(1)
        }
        _ => requirements::setting(requirements, name).map(u32::from),
    }
}
