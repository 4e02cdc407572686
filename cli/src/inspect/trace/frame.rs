//! The frame to trace: given in hexadecimal, read from a capture, or made up.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use etherparse::{LaxNetSlice, LaxSlicedPacket, PacketBuilder};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const TTL: u8 = 64;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Protocol {
    /// A SYN
    Tcp,
    Udp,
    /// An echo request
    Icmp,
}

#[derive(Clone, Copy)]
pub struct Endpoint {
    pub mac: [u8; 6],
    pub ip: IpAddr,
    pub port: u16,
}

pub fn from_hex(text: &str) -> Result<Vec<u8>> {
    let words = text.split(|c: char| c.is_whitespace() || ":-_".contains(c));
    let digits: String =
        words.map(|word| word.strip_prefix("0x").or(word.strip_prefix("0X")).unwrap_or(word)).collect();

    let frame = hex::decode(digits).context("--hex needs whole bytes in hexadecimal")?;
    ensure!(!frame.is_empty(), "--hex is empty");
    Ok(frame)
}

/// Frames count from 1, as in Wireshark.
pub fn from_capture(path: &Path, bytes: &[u8], number: usize) -> Result<Vec<u8>> {
    let found =
        if bytes.starts_with(&PCAPNG_MAGIC) { in_pcapng(bytes, number) } else { in_pcap(bytes, number) };
    let found = found.with_context(|| format!("{} is not a sound pcap or pcapng file", path.display()))?;

    let (link, frame) = found.with_context(|| format!("{} has no frame {number}", path.display()))?;
    ensure!(link == DataLink::ETHERNET, "frame {number} of {} is {link:?}, not Ethernet", path.display());
    Ok(frame)
}

fn in_pcap(bytes: &[u8], mut number: usize) -> Result<Option<(DataLink, Vec<u8>)>> {
    let mut reader = PcapReader::new(bytes)?;
    let link = reader.header().datalink;

    while let Some(packet) = reader.next_raw_packet().transpose()? {
        number -= 1;
        if number == 0 {
            return Ok(Some((link, packet.data.into_owned())));
        }
    }
    Ok(None)
}

fn in_pcapng(bytes: &[u8], mut number: usize) -> Result<Option<(DataLink, Vec<u8>)>> {
    let mut reader = PcapNgReader::new(bytes)?;
    while let Some((block, _)) = reader.next_block().transpose()? {
        let (interface, frame) = match block {
            Block::EnhancedPacket(it) => (it.interface_id as usize, it.data.into_owned()),
            Block::SimplePacket(it) => (0, it.data.into_owned()),
            _ => continue,
        };

        number -= 1;
        if number == 0 {
            return Ok(reader.interfaces().get(interface).map(|interface| (interface.linktype, frame)));
        }
    }
    Ok(None)
}

/// The first frame that one endpoint would send to the other.
pub fn synthesize(from: Endpoint, to: Endpoint, protocol: Protocol) -> Result<Vec<u8>> {
    let ethernet = PacketBuilder::ethernet2(from.mac, to.mac);
    let ip = match (from.ip, to.ip) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), TTL),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), TTL),
        (from, to) => bail!("{from} and {to} are not of one address family"),
    };

    let mut frame = Vec::new();
    match protocol {
        Protocol::Tcp => ip.tcp(from.port, to.port, 0, u16::MAX).syn().write(&mut frame, &[])?,
        Protocol::Udp => ip.udp(from.port, to.port).write(&mut frame, &[])?,
        Protocol::Icmp if from.ip.is_ipv4() => ip.icmpv4_echo_request(1, 1).write(&mut frame, &[])?,
        Protocol::Icmp => ip.icmpv6_echo_request(1, 1).write(&mut frame, &[])?,
    }
    Ok(frame)
}

/// The source and the destination of an IP packet.
pub fn addresses(frame: &[u8]) -> Option<(IpAddr, IpAddr)> {
    match LaxSlicedPacket::from_ethernet(frame).ok()?.net? {
        LaxNetSlice::Ipv4(ip) => {
            Some((ip.header().source_addr().into(), ip.header().destination_addr().into()))
        }
        LaxNetSlice::Ipv6(ip) => {
            Some((ip.header().source_addr().into(), ip.header().destination_addr().into()))
        }
        LaxNetSlice::Arp(_) => None,
    }
}
