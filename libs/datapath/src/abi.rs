//! The Rust side of `p4k/abi.h`.

use p4k_artifact::state::Replica;
use serde::{Deserialize, Serialize};

use crate::Xdp2Tc;
use crate::bits::{halves, pair};

pub const MAX_PROGRAMS: u32 = 4096;
pub const DIRECT_PROGRAMS: u32 = 64;
pub const MAX_HOPS: u32 = 65536;
pub const MAX_INTERFACES: u32 = 4096;
pub const LOW_PORTS: u32 = 1024;
pub const MAX_REPLICAS: u32 = 4096;
pub const TICKETS_PER_CPU: u32 = 256;
pub const STASHES_PER_CPU: u32 = 1024;

pub const XDP_PROGRAM: &str = "p4k_xdp";
pub const TC_PROGRAM: &str = "p4k_tc";
pub const TC_COPY_PROGRAM: &str = "p4k_tc_copy";
pub const TC_BATCH_PROGRAM: &str = "p4k_tc_batch";

/// A place on an interface at which a hook program attaches; an `enum p4k_hook`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    Xdp,
    Ingress,
    Egress,
}

impl Hook {
    pub const ALL: [Self; 3] = [Self::Xdp, Self::Ingress, Self::Egress];

    pub fn program(self) -> &'static str {
        match self {
            Self::Xdp => "p4k_hook_xdp",
            Self::Ingress => "p4k_hook_in",
            Self::Egress => "p4k_hook_out",
        }
    }

    /// The position in `p4k_entries` for the interface with this slot.
    pub fn entry(self, slot: u32) -> u32 {
        slot * Self::ALL.len() as u32 + self as u32
    }
}

/// The constants that the loader sets in a BPF object; a `struct p4k_config`.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub secret: u64,
    pub slot: u32,
    pub xdp2tc: Xdp2Tc,
}

impl Config {
    pub const SECTION: &str = ".rodata.p4k";

    pub fn encode(self) -> Vec<u8> {
        let xdp2tc: u32 = match self.xdp2tc {
            Xdp2Tc::CpuMap | Xdp2Tc::Auto => 0,
            Xdp2Tc::Head => 1,
            Xdp2Tc::Meta => 2,
        };

        [&self.secret.to_ne_bytes()[..], &self.slot.to_ne_bytes(), &xdp2tc.to_ne_bytes()].concat()
    }
}

/// Tells a pipeline's programs their id, tier and enforcement; a `struct p4k_role`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Role {
    /// The same for all versions of a pipeline, and unique on the node.
    pub id: u16,
    pub is_platform: bool,
    pub is_audit: bool,
}

impl Role {
    pub const SECTION: &str = ".rodata.role";

    pub fn encode(self) -> Vec<u8> {
        [&self.id.to_ne_bytes()[..], &[self.is_platform.into(), self.is_audit.into()]].concat()
    }
}

/// What the hooks know of their interface; a `struct p4k_interface`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InterfaceRecord {
    /// The address of a veth that runs XDP, or zero.
    pub mac: u64,
    /// The first hop of the chain that has only the platform's pipelines, or zero.
    pub platform: u32,
    /// The veth's ifindex while the hook inside its pod is active, or zero.
    pub guarded: u32,
}

impl InterfaceRecord {
    pub const WORDS: u32 = 2;

    pub fn encode(self) -> [u64; 2] {
        [self.mac, pair(self.platform, self.guarded)]
    }

    pub fn decode(all: &[u64], slot: u32) -> Self {
        let [mac, rest] = all.as_chunks().0.get(slot as usize).copied().unwrap_or_default();
        let (platform, guarded) = halves(rest);
        Self { mac, platform, guarded }
    }
}

/// One pipeline in a chain; a `struct p4k_hop`. The default, all zeros, ends a chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hop {
    /// The pipeline's slot in the program arrays.
    pub program: u32,
    pub ingress_port: u32,
    /// How many of the following hops this pipeline may skip.
    pub max_skip: u32,
}

impl Hop {
    pub fn encode(self) -> u64 {
        pair(self.program | self.max_skip << 16, self.ingress_port)
    }

    pub fn decode(word: u64) -> Self {
        let (low, ingress_port) = halves(word);
        Self { program: low & 0xffff, max_skip: low >> 16, ingress_port }
    }
}

/// Where a port leads; a `struct p4k_port`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortRecord {
    Interface(InterfacePort),
    Link { hop: u32 },
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfacePort {
    pub index: u32,
    pub mtu: u16,
    /// The interface has our egress hook.
    pub hooked: bool,
    pub is_veth: bool,
    /// Every GSO packet from or for this port is segmented.
    pub wire_frames: bool,
    /// Other pipelines must see what is sent to it.
    pub is_shared: bool,
    /// XDP must leave the sending to TC.
    pub through_tc: bool,
    /// The program keeps track of the interface's queue.
    pub is_queued: bool,
    /// Set if `bpf_redirect_peer` may deliver frames to the veth's peer.
    pub peer_mac: Option<[u8; 6]>,
}

impl PortRecord {
    pub const NONE: [u64; 2] = [0; 2];
    const INTERFACE: u8 = 1;
    const LINK: u8 = 2;
    const DOWN: u8 = 3;
    const HOOKED: u8 = 1;
    const PEER: u8 = 2;
    const VETH: u8 = 4;
    const WIRE_FRAMES: u8 = 8;
    const SHARED: u8 = 16;
    const THROUGH_TC: u8 = 32;
    const QUEUED: u8 = 64;

    pub fn encode(self) -> [u64; 2] {
        let port = match self {
            Self::Interface(port) => port,
            Self::Link { hop } => return [pair(hop, Self::LINK.into()), 0],
            Self::Down => return [pair(0, Self::DOWN.into()), 0],
        };

        let flags = u8::from(port.hooked) * Self::HOOKED
            + u8::from(port.peer_mac.is_some()) * Self::PEER
            + u8::from(port.is_veth) * Self::VETH
            + u8::from(port.wire_frames) * Self::WIRE_FRAMES
            + u8::from(port.is_shared) * Self::SHARED
            + u8::from(port.through_tc) * Self::THROUGH_TC
            + u8::from(port.is_queued) * Self::QUEUED;
        let [mtu_low, mtu_high] = port.mtu.to_le_bytes();
        let description = u32::from_le_bytes([Self::INTERFACE, flags, mtu_low, mtu_high]);

        [pair(port.index, description), mac_word(port.peer_mac.unwrap_or_default())]
    }

    pub fn decode(words: &[u64]) -> Option<Self> {
        let [first, address] = *words.first_chunk()?;
        let (target, description) = halves(first);
        let [kind, flags, mtu @ ..] = description.to_le_bytes();
        let [mac @ .., _, _] = address.to_le_bytes();

        match kind {
            Self::INTERFACE => Some(Self::Interface(InterfacePort {
                index: target,
                mtu: u16::from_le_bytes(mtu),
                hooked: flags & Self::HOOKED != 0,
                is_veth: flags & Self::VETH != 0,
                wire_frames: flags & Self::WIRE_FRAMES != 0,
                is_shared: flags & Self::SHARED != 0,
                through_tc: flags & Self::THROUGH_TC != 0,
                is_queued: flags & Self::QUEUED != 0,
                peer_mac: (flags & Self::PEER != 0).then_some(mac),
            })),
            Self::LINK => Some(Self::Link { hop: target }),
            Self::DOWN => Some(Self::Down),
            _ => None,
        }
    }
}

/// Pads a MAC address with two zero bytes, keeping its wire order.
pub fn mac_word(mac: [u8; 6]) -> u64 {
    let mut bytes = [0; 8];
    bytes[..6].copy_from_slice(&mac);
    u64::from_le_bytes(bytes)
}

#[derive(Clone, Copy, Debug)]
pub enum ReplicaKind {
    Session,
    Multicast,
    Flood,
}

impl ReplicaKind {
    /// The key of a replica list in `p4k_replicas`.
    pub fn key(self, id: u32) -> u64 {
        (self as u64) << 32 | u64::from(id)
    }
}

pub const REPLICA_BYTES: u32 = 16;

pub fn encode_replica(replica: Replica, truncate_to: u16, class_of_service: u8) -> Vec<u8> {
    let port = replica.port.0.to_ne_bytes();
    let instance = replica.instance.to_ne_bytes();
    [&port[..], &instance, &truncate_to.to_ne_bytes(), &[class_of_service], &[0; 7]].concat()
}
