//! TCP and UDP as a socket hands them to a device, and a packet socket that sends them in that state.

use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

pub const ACK: u8 = 0x10;
pub const PSH: u8 = 0x08;
const FIN: u8 = 0x01;
const CWR: u8 = 0x80;

const PACKET_VNET_HDR: i32 = 15;
const NEEDS_CHECKSUM: u8 = 1;
const GSO_TCP4: u8 = 1;
const GSO_TCP6: u8 = 4;
const GSO_UDP: u8 = 5;
const GSO_ECN: u8 = 0x80;

/// One skb with CHECKSUM_PARTIAL. It is a GSO batch if its payload is more than one segment.
#[derive(Clone, Debug)]
pub struct GsoBatch {
    pub is_ipv6: bool,
    pub has_tag: bool,
    /// IPv4 options or an IPv6 extension header, and TCP options.
    pub has_options: bool,
    /// `None` for UDP.
    pub tcp_flags: Option<u8>,
    pub segment_bytes: usize,
    pub payload_bytes: usize,
    /// Decides the source port, identification, sequence number and payload.
    pub number: u32,
}

impl GsoBatch {
    /// Five TCP segments over IPv4, the last of them short.
    pub fn tcp() -> Self {
        Self {
            is_ipv6: false,
            has_tag: false,
            has_options: false,
            tcp_flags: Some(ACK | PSH),
            segment_bytes: 1000,
            payload_bytes: 4300,
            number: 1,
        }
    }

    pub fn random(random: &mut StdRng) -> Self {
        let segment_bytes = *[64, 536, 999, 1400].choose(random).unwrap();
        let last_bytes =
            if random.random_bool(0.3) { segment_bytes } else { random.random_range(1..segment_bytes) };
        let flags = *[ACK, ACK | PSH, ACK | PSH, ACK | PSH | FIN, ACK | CWR].choose(random).unwrap();

        Self {
            is_ipv6: random.random_bool(0.4),
            has_tag: random.random_bool(0.25),
            has_options: random.random_bool(0.3),
            tcp_flags: random.random_bool(0.6).then_some(flags),
            segment_bytes,
            payload_bytes: segment_bytes * [0, 1, 3, 7].choose(random).unwrap() + last_bytes,
            number: random.random(),
        }
    }

    pub fn is_udp_batch(&self) -> bool {
        self.tcp_flags.is_none() && self.payload_bytes > self.segment_bytes
    }

    /// A `struct virtio_net_hdr`, and then the frame.
    pub fn encode(&self) -> Vec<u8> {
        let protocol = if self.tcp_flags.is_some() { 6 } else { 17 };
        let checksum_offset = if self.tcp_flags.is_some() { 16 } else { 6 };
        let mut transport = self.transport_header();
        let length = transport.len() + self.payload_bytes;

        let pseudo_header = [&self.addresses()[..], &[0, protocol], &be16(length)].concat();
        transport[checksum_offset..][..2].copy_from_slice(&ones_sum(&pseudo_header).to_be_bytes());

        let mut frame = vec![2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
        if self.has_tag {
            frame.extend([0x81, 0, 0, 7]);
        }
        frame.extend(self.network_header(protocol, length));
        let checksum_start = frame.len();
        frame.extend(transport);

        let kind = match (self.tcp_flags, self.is_ipv6) {
            _ if self.payload_bytes <= self.segment_bytes => 0,
            (None, _) => GSO_UDP,
            (Some(flags), false) => GSO_TCP4 | flags & GSO_ECN,
            (Some(flags), true) => GSO_TCP6 | flags & GSO_ECN,
        };
        let segment_bytes = if kind == 0 { 0 } else { self.segment_bytes };
        let sizes = [frame.len(), segment_bytes, checksum_start, checksum_offset];

        let mut bytes = vec![NEEDS_CHECKSUM, kind];
        bytes.extend(sizes.iter().flat_map(|&size| (size as u16).to_ne_bytes()));
        bytes.extend(frame);
        bytes.extend(
            (0..self.payload_bytes as u32)
                .map(|at| ((at ^ self.number).wrapping_mul(0x9e37_79b1) >> 24) as u8),
        );
        bytes
    }

    fn addresses(&self) -> Vec<u8> {
        let ipv6 = |host| [&[0xfd][..], &[0; 14], &[host]].concat();
        if self.is_ipv6 { [ipv6(1), ipv6(2)].concat() } else { vec![10, 0, 0, 1, 10, 0, 0, 2] }
    }

    /// With the EtherType before it.
    fn network_header(&self, protocol: u8, payload_bytes: usize) -> Vec<u8> {
        if self.is_ipv6 {
            let options: &[u8] = if self.has_options { &[protocol, 0, 1, 4, 0, 0, 0, 0] } else { &[] };
            let next = if self.has_options { 60 } else { protocol };
            let length = be16(options.len() + payload_bytes);
            return [&[0x86, 0xdd, 0x60, 0, 0, 0][..], &length, &[next, 64], &self.addresses(), options]
                .concat();
        }

        let options: &[u8] = if self.has_options { &[1, 1, 1, 1] } else { &[] };
        let start = [0x45 + options.len() as u8 / 4, 0];
        let length = be16(20 + options.len() + payload_bytes);
        let id = (self.number as u16).to_be_bytes();
        let mut header =
            [&start[..], &length, &id, &[0x40, 0, 64, protocol, 0, 0], &self.addresses(), options].concat();
        let checksum = !ones_sum(&header);
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        [vec![0x08, 0], header].concat()
    }

    fn transport_header(&self) -> Vec<u8> {
        let ports = [0x80, self.number as u8, 0, 80];
        let Some(flags) = self.tcp_flags else {
            return [&ports[..], &be16(8 + self.payload_bytes), &[0, 0]].concat();
        };

        let options: &[u8] = if self.has_options { &[1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2] } else { &[] };
        let offset = (5 + options.len() as u8 / 4) << 4;
        [&ports[..], &self.number.to_be_bytes(), &[0, 0, 0, 9, offset, flags, 0x20, 0, 0, 0, 0, 0], options]
            .concat()
    }
}

fn be16(number: usize) -> [u8; 2] {
    (number as u16).to_be_bytes()
}

pub fn ones_sum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(*word.get(1).unwrap_or(&0)));
    let sum: u32 = words.sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

pub struct BatchSocket {
    socket: OwnedFd,
    interface: u32,
}

impl BatchSocket {
    pub fn open(interface: &str) -> Self {
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).unwrap();
        let on: i32 = 1;
        // SAFETY: the option takes an int.
        let result = unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, PACKET_VNET_HDR, (&raw const on).cast(), 4)
        };
        Errno::result(result).unwrap();

        Self { socket, interface: if_nametoindex(interface).unwrap() }
    }

    /// Returns false if the kernel cannot send this kind of batch. Packet sockets have UDP GSO from Linux 6.2 on.
    pub fn send(&self, batch: &GsoBatch) -> bool {
        let bytes = batch.encode();
        // SAFETY: zeroes are valid for this C structure.
        let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_ifindex = self.interface as i32;

        let address_bytes = size_of_val(&address) as u32;
        // SAFETY: the buffer and the address have the lengths that are stated.
        let sent = unsafe {
            libc::sendto(
                self.socket.as_raw_fd(),
                bytes.as_ptr().cast(),
                bytes.len(),
                0,
                (&raw const address).cast(),
                address_bytes,
            )
        };

        match Errno::result(sent) {
            // A veth returns ENOBUFS when a BPF program drops the frame.
            Ok(_) | Err(Errno::ENOBUFS) => true,
            Err(Errno::EINVAL) if batch.is_udp_batch() => false,
            Err(error) => panic!("cannot send {batch:?}: {error}"),
        }
    }
}
