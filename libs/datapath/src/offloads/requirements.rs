//! Which offloads must be on or off, and on which end of a veth.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::net::{IfIndex, Interface};

/// In every network namespace.
const LOOPBACK: IfIndex = IfIndex(1);

/// Values by name. An ethtool feature is 0 or 1.
pub type Settings = BTreeMap<String, u32>;

/// What the pipelines on an interface need of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// False if every port on it has `offloads: Keep`.
    pub may_change: bool,
    /// Frames arrive as a wire would carry them: one segment each, with complete checksums.
    pub wire_frames: bool,
    /// What the node sends through it is one segment at a time.
    pub single_segments: bool,
    pub runs_xdp: bool,
    pub takes_redirects: bool,
    /// A pipeline switches its frames, and so needs those for every address.
    pub forwards: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Device {
    /// The far end, in another namespace, of this veth of ours.
    PeerOf(IfIndex),
    Local(IfIndex),
}

/// One demand on a device's offloads. Where two concern the same feature, the later variant wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Requirement {
    SendWireFrames,
    /// TC's egress hook comes before segmentation, so only the sockets can keep large frames from it.
    SendSingleSegments,
    SendVlanTagsInline,
    ReceiveVlanTagsInline,
    NoHardwareMerging,
    NoGro,
    /// A veth accepts XDP's frames only with GRO on, or with an XDP program.
    Gro,
    Promiscuous,
    /// The loopback's packets arrive with their route, but splitting loses that, and routing them anew must work.
    RouteOwnPackets,
}

#[derive(Debug, Default)]
pub struct Requirements(pub BTreeMap<Device, BTreeSet<Requirement>>);

impl Device {
    pub fn peer_of(interface: &Interface) -> Option<Self> {
        let peer = interface.peer()?;
        Some(if peer.namespace.is_some() { Self::PeerOf(interface.index) } else { Self::Local(peer.index) })
    }
}

impl Requirement {
    fn setting(self, feature: &str) -> Option<bool> {
        let concerned = match self {
            Self::SendWireFrames => is_transmit_offload(feature),
            Self::SendSingleSegments | Self::Promiscuous | Self::RouteOwnPackets => false,
            Self::SendVlanTagsInline => matches!(feature, "tx-vlan-hw-insert" | "tx-vlan-stag-hw-insert"),
            Self::ReceiveVlanTagsInline => matches!(feature, "rx-vlan-hw-parse" | "rx-vlan-stag-hw-parse"),
            Self::NoHardwareMerging => matches!(feature, "rx-lro" | "rx-gro-hw"),
            Self::NoGro | Self::Gro => feature == "rx-gro",
        };
        concerned.then_some(self == Self::Gro)
    }
}

/// Whether a feature lets batches or unfinished checksums reach the device. Generic segmentation is done in
/// software before it.
pub fn is_transmit_offload(feature: &str) -> bool {
    feature.starts_with("tx-checksum-")
        || feature == "tx-gso-list"
        || feature.ends_with("-segmentation") && feature != "tx-generic-segmentation"
}

/// What `requirements` want of the feature with this ethtool name, if anything.
pub fn setting(requirements: &BTreeSet<Requirement>, feature: &str) -> Option<bool> {
    requirements.iter().rev().find_map(|requirement| requirement.setting(feature))
}

impl Requirements {
    /// Adds what `needs` require of the interface and, for a veth, of its peer.
    pub fn add(&mut self, interface: &Interface, needs: Needs) {
        let Needs { may_change, wire_frames, single_segments, runs_xdp, takes_redirects, forwards } = needs;
        let local = Some(Device::Local(interface.index));
        let peer = Device::peer_of(interface);
        let hardware = local.filter(|_| peer.is_none());

        let rules = [
            (local, Requirement::NoGro, wire_frames),
            (local, Requirement::SendSingleSegments, single_segments),
            (hardware, Requirement::NoHardwareMerging, wire_frames || runs_xdp),
            (hardware, Requirement::ReceiveVlanTagsInline, runs_xdp),
            (peer, Requirement::SendWireFrames, wire_frames || runs_xdp),
            (peer, Requirement::SendVlanTagsInline, runs_xdp),
            (peer, Requirement::Gro, takes_redirects),
        ];
        for (device, requirement, needed) in rules {
            if let Some(device) = device.filter(|_| needed && may_change) {
                self.0.entry(device).or_default().insert(requirement);
            }
        }

        if interface.index == LOOPBACK {
            self.0.entry(Device::Local(LOOPBACK)).or_default().insert(Requirement::RouteOwnPackets);
        }

        // Promiscuous mode is no offload, so `offloads: Keep` does not prevent it. A veth filters nothing anyway.
        if let Some(device) = hardware.filter(|_| forwards) {
            self.0.entry(device).or_default().insert(Requirement::Promiscuous);
        }
    }
}
