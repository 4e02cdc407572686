//! Which offloads must be on or off, and on which end of a veth.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::net::{IfIndex, Interface};

/// What the pipelines on an interface need of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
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

/// In rising order of precedence, for when two name the same feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wish {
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
}

#[derive(Debug, Default)]
pub struct Wishes(pub BTreeMap<Device, BTreeSet<Wish>>);

impl Device {
    pub fn peer_of(interface: &Interface) -> Option<Self> {
        let peer = interface.peer()?;
        Some(if peer.namespace.is_some() { Self::PeerOf(interface.index) } else { Self::Local(peer.index) })
    }
}

impl Wish {
    fn setting(self, feature: &str) -> Option<bool> {
        let concerned = match self {
            Self::SendWireFrames => is_transmit_offload(feature),
            Self::SendSingleSegments | Self::Promiscuous => false,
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

/// What `wishes` want of the feature with this ethtool name, if anything.
pub fn setting(wishes: &BTreeSet<Wish>, feature: &str) -> Option<bool> {
    wishes.iter().rev().find_map(|wish| wish.setting(feature))
}

impl Wishes {
    pub fn add(&mut self, interface: &Interface, needs: Needs) {
        let Needs { may_change, wire_frames, single_segments, runs_xdp, takes_redirects, forwards } = needs;
        let (local, peer) = (Some(Device::Local(interface.index)), Device::peer_of(interface));
        let hardware = local.filter(|_| peer.is_none());
        let rules = [
            (local, Wish::NoGro, wire_frames),
            (local, Wish::SendSingleSegments, single_segments),
            (hardware, Wish::NoHardwareMerging, wire_frames || runs_xdp),
            (hardware, Wish::ReceiveVlanTagsInline, runs_xdp),
            (peer, Wish::SendWireFrames, wire_frames || runs_xdp),
            (peer, Wish::SendVlanTagsInline, runs_xdp),
            (peer, Wish::Gro, takes_redirects),
        ];
        for (device, wish, needed) in rules {
            if let Some(device) = device.filter(|_| needed && may_change) {
                self.0.entry(device).or_default().insert(wish);
            }
        }

        // This is no offload, so `offloads: Keep` has no say. A veth filters nothing anyway.
        if let Some(device) = hardware.filter(|_| forwards) {
            self.0.entry(device).or_default().insert(Wish::Promiscuous);
        }
    }
}
