//! Builds frames.

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IPV4: u16 = 0x0800;
pub const SENDER_MAC: u64 = 0x0200_0000_0001;
pub const ROUTER_MAC: u64 = 0x0200_0000_0002;

#[derive(Clone, Copy)]
pub struct Flow {
    pub src: u32,
    pub dst: u32,
    pub protocol: u8,
    pub src_port: u16,
    pub dst_port: u16,
}

impl Flow {
    pub fn udp(src: u32, dst: u32) -> Self {
        Self { src, dst, protocol: UDP, src_port: 4000, dst_port: 5000 }
    }

    /// An IPv4 packet that makes a frame of 64 bytes.
    pub fn packet(self, ttl: u8) -> Vec<u8> {
        self.packet_around(&[0; 22], ttl)
    }

    /// The transport header is UDP's, which is all the same to the programs here.
    pub fn packet_around(self, payload: &[u8], ttl: u8) -> Vec<u8> {
        let length = 8 + payload.len() as u16;
        let halves = |address: u32| [(address >> 16) as u16, address as u16];
        let start = [0x4500, 20 + length, 0, 0, u16::from_be_bytes([ttl, self.protocol]), 0];
        let mut words = [&start[..], &halves(self.src), &halves(self.dst)].concat();

        // The header checksum is the complement of the ones' complement sum.
        words[5] = !words.iter().fold(0, |sum: u16, &word| {
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        });

        words.extend([self.src_port, self.dst_port, length, 0]);
        words.iter().flat_map(|word| word.to_be_bytes()).chain(payload.iter().copied()).collect()
    }

    pub fn frame(self, dst_mac: u64, ttl: u8) -> Vec<u8> {
        ethernet(dst_mac, IPV4, &self.packet(ttl))
    }
}

pub fn mac(address: u64) -> Vec<u8> {
    address.to_be_bytes()[2..].to_vec()
}

pub fn ethernet(dst: u64, ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&mac(dst)[..], &mac(SENDER_MAC), &ethertype.to_be_bytes(), payload].concat()
}

pub fn ipv6_frame(dst_mac: u64, dst: u128, hops: u8) -> Vec<u8> {
    const NO_NEXT_HEADER: u8 = 59;
    let src = 0x2001_0db8_u128 << 96 | 1;
    let start = [0x60, 0, 0, 0, 0, 10, NO_NEXT_HEADER, hops];
    ethernet(dst_mac, 0x86dd, &[&start[..], &src.to_be_bytes(), &dst.to_be_bytes(), &[0; 10]].concat())
}
