//! What the scenarios of the large programs share, ours and p4c's: their clients, and the clients' frames.

use std::path::Path;

use anyhow::Result;

use super::script;
use super::workload::Workload;
use crate::packets::{Flow, IPV4, ROUTER_MAC, ethernet};

/// The entries of each table that grows with use: routes, sessions or subscribers.
pub const ENTRIES: usize = 1000;
pub const CLIENTS: u32 = 0x0a00_0000;
pub const SERVER: u32 = 0xc633_6401;
pub const NEXT_MAC: u64 = 0x0200_0000_0100;

/// The STF lines that fill a program's tables, and the frames to send through it from port 1 to port 2.
pub struct Scenario {
    pub lines: Vec<String>,
    pub frames: Vec<Vec<u8>>,
}

impl Scenario {
    pub fn workload(mut self, program: &Path) -> Result<Workload> {
        self.lines.extend(self.frames.iter().map(|frame| format!("packet 1 {}", hex::encode(frame))));
        script::from_script(program, &(self.lines.join("\n") + "\nexpect 2\n"))
    }
}

/// The flow number `at` of a client, which is one of `ENTRIES`.
pub fn from_client(at: usize) -> Flow {
    Flow { src_port: 1024 + at as u16 % 60_000, ..Flow::udp(CLIENTS + (at % ENTRIES) as u32, SERVER) }
}

pub fn to_client(at: usize) -> Flow {
    let flow = from_client(at);
    Flow { src: flow.dst, dst: flow.src, ..flow }
}

/// A client's flow inside GTP-U. Each client has a tunnel of its own.
pub fn tunnelled(at: usize) -> Vec<u8> {
    let inner = from_client(at).packet(64);
    let gtp =
        [&[0x30, 0xff, 0, inner.len() as u8], &((at % ENTRIES) as u32).to_be_bytes(), &inner[..]].concat();
    let tunnel = Flow { src_port: 2152, dst_port: 2152, ..Flow::udp(SERVER + 1, SERVER + 2) };
    ethernet(ROUTER_MAC, IPV4, &tunnel.packet_around(&gtp, 64))
}
