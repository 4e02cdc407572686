//! What is known of the interfaces at one moment.

use std::collections::BTreeMap;

use p4k_netlink::TokenBucket;
use serde::{Deserialize, Serialize};

use crate::DetourId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct IfIndex(pub u32);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub index: IfIndex,
    pub name: String,
    pub other_names: Vec<String>,
    pub kind: Kind,
    pub mac: [u8; 6],
    pub mtu: u32,
    /// It is up, and has a carrier.
    pub is_up: bool,
    /// The most segments that a local socket puts in one frame for it.
    pub gso_max_segs: u32,
    /// A queueing discipline shapes what it sends.
    pub has_queue: bool,
    /// Its rate, if that discipline is `tbf`.
    pub token_bucket: Option<TokenBucket>,
    /// The id of its XDP program.
    pub xdp_program: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// Hardware, or a hypervisor's stand-in for it.
    #[default]
    Nic,
    Veth(Peer),
    /// One end of a netkit pair.
    Netkit(Peer),
    /// A bridge, a tunnel, a bond or the like.
    Virtual,
    /// Its frames have no Ethernet header.
    NotEthernet,
}

/// The other end of a veth or of a netkit pair.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Peer {
    /// The number by which our network namespace knows the peer's, if they differ.
    pub namespace: Option<i32>,
    pub index: IfIndex,
    pub name: String,
    pub mac: [u8; 6],
    pub has_xdp: bool,
}

/// An interface inside a pod that leads out of it and is no veth, so that pipelines need a [detour](DetourId).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PodInterface {
    pub index: IfIndex,
    pub name: String,
    /// Zero for netkit in L3 mode.
    pub mac: [u8; 6],
    pub mtu: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces {
    by_index: BTreeMap<IfIndex, Interface>,
    by_name: BTreeMap<String, IfIndex>,
}

impl Interface {
    /// Whether the datapath made it, to split batches, to inject a controller's frames or for a detour.
    pub fn is_internal(&self) -> bool {
        if DetourId::is_part(&self.name) {
            return true;
        }

        let Some(rest) = self.name.strip_prefix("p4k") else { return false };
        let digits = rest.strip_prefix(['s', 'r']).unwrap_or(rest);

        self.peer().is_some() && !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
    }

    /// The other end of a veth or of a netkit pair.
    pub fn far_end(&self) -> Option<&Peer> {
        match &self.kind {
            Kind::Veth(peer) | Kind::Netkit(peer) => Some(peer),
            _ => None,
        }
    }

    /// The other end of a veth.
    pub fn peer(&self) -> Option<&Peer> {
        match &self.kind {
            Kind::Veth(peer) => Some(peer),
            _ => None,
        }
    }
}

impl Interfaces {
    pub fn get(&self, index: IfIndex) -> Option<&Interface> {
        self.by_index.get(&index)
    }

    pub fn named(&self, name: &str) -> Option<&Interface> {
        self.get(*self.by_name.get(name)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.by_index.values()
    }
}

impl FromIterator<Interface> for Interfaces {
    fn from_iter<I: IntoIterator<Item = Interface>>(interfaces: I) -> Self {
        let mut all = Self::default();
        for interface in interfaces {
            let names = interface.other_names.iter().chain([&interface.name]);
            all.by_name.extend(names.map(|name| (name.clone(), interface.index)));
            all.by_index.insert(interface.index, interface);
        }
        all
    }
}
