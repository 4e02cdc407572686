//! The work that is measured.

use std::sync::Arc;

use anyhow::Result;
use p4k_artifact::layout::Layout;
use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PortId};

use super::by_hand::HandWritten;
use super::{Traffic, outside, p4c};
use crate::entries::{
    self, IPV4_LENGTHS, IPV6_LENGTHS, Lengths, OUT_PORT, Routes, Rules, TEN_LENGTHS, mac_of,
};
use crate::packets::{Flow, ROUTER_MAC, ipv6_frame};
use crate::{Options, programs};

pub const L2: &str = "L2 forwarding";
pub const CHAIN: &str = "L2 forwarding after 8 passive functions";
pub const LINKS: &str = "L2 forwarding after 8 links";
pub const EXTRA_STAGES: usize = 8;

const STATIONS: usize = 1024;
const SOURCE: u32 = 0xc000_0201;

pub struct Work {
    pub artifact: Arc<Artifact>,
    pub state: PipelineState,
    pub traffic: Traffic,
    /// What frames meet first.
    pub prelude: Option<Prelude>,
    pub by_hand: Option<HandWritten>,
}

/// `EXTRA_STAGES` pipelines that run one program.
pub enum Prelude {
    Chain(Arc<Artifact>),
    Links(Arc<Artifact>),
}

impl Work {
    pub fn new(artifact: Arc<Artifact>, state: PipelineState, traffic: Traffic) -> Self {
        Self { artifact, state, traffic, prelude: None, by_hand: None }
    }

    /// Of the main program's tables and externs.
    pub fn memory_bytes(&self) -> Result<u64> {
        Ok(Layout::of(&self.artifact.interface)?.memory_bytes(libbpf_rs::num_possible_cpus()? as u32))
    }
}

pub type Preparation<'a> = Box<dyn FnOnce() -> Result<Work> + 'a>;

pub fn list(options: &Options) -> Vec<(String, Preparation<'_>)> {
    if let [program, script] = &options.program[..] {
        let prepare = || outside::from_files(program, script);
        return vec![(program.display().to_string(), Box::new(prepare))];
    }
    let flows = options.flows as usize;
    let after = move |prelude| Ok(Work { prelude: Some(prelude), by_hand: None, ..switching(flows)? });
    let own: [(&str, Preparation); _] = [
        (L2, Box::new(move || switching(flows))),
        (CHAIN, Box::new(move || after(Prelude::Chain(programs::own("monitor.p4", &[])?)))),
        (LINKS, Box::new(move || after(Prelude::Links(programs::own("wire.p4", &[])?)))),
        ("1,000 IPv4 prefixes of 10 lengths", Box::new(move || routing(32, TEN_LENGTHS, 1000, flows))),
        ("1,000,000 IPv4 prefixes", Box::new(move || routing(32, IPV4_LENGTHS, 1_000_000, flows))),
        ("1,000 IPv6 prefixes", Box::new(move || routing(128, IPV6_LENGTHS, 1000, flows))),
        ("200,000 IPv6 prefixes", Box::new(move || routing(128, IPV6_LENGTHS, 200_000, flows))),
        (
            "1,000 ternary entries of 10 masks",
            Box::new(move || classifying(Rules::with_ten_masks(1000), "ternary", flows)),
        ),
        (
            "1,000 five-tuple rules with ranges",
            Box::new(move || classifying(Rules::with_ranges(1000), "range", flows)),
        ),
        (
            "10,000 five-tuple rules with ranges",
            Box::new(move || classifying(Rules::with_ranges(10_000), "range", flows)),
        ),
    ];
    let theirs = options.p4c.iter().flat_map(|checkout| p4c::list(checkout, flows));
    own.into_iter().chain(theirs).map(|(name, prepare)| (name.to_owned(), prepare)).collect()
}

/// Each pair is a frame for port 1, and what it must be when it leaves port 2.
fn one_way(pairs: impl Iterator<Item = (Vec<u8>, Vec<u8>)>) -> Traffic {
    let (ingress, egress) = (PortId(1), PortId(OUT_PORT as u32));
    let (frames, expected) = pairs.map(|(sent, expected)| (sent, (egress, expected))).unzip();
    Traffic { ports: [ingress, egress].into(), ingress, frames, expected }
}

fn switching(flows: usize) -> Result<Work> {
    let count = flows.max(STATIONS);
    let artifact = programs::own("switch.p4", &[&format!("SIZE={count}")])?;
    let state = programs::state(&artifact.interface, &[("stations", &entries::stations(count))]);
    let frames = (0..flows).map(|at| Flow::udp(SOURCE, at as u32).frame(mac_of(at), 64));
    let work = Work::new(artifact, state, one_way(frames.map(|frame| (frame.clone(), frame))));
    Ok(Work { by_hand: Some(HandWritten::Switch { stations: count }), ..work })
}

fn routing(width: u32, lengths: Lengths, count: usize, flows: usize) -> Result<Work> {
    let is_ipv4 = width == 32;
    let artifact =
        programs::own(if is_ipv4 { "router4.p4" } else { "router6.p4" }, &[&format!("SIZE={count}")])?;
    let (routes, mut random) = (Routes::new(width, lengths, count), entries::seeded());
    let state = programs::state(&artifact.interface, &[("routes", &routes.entries())]);
    let frame = |mac, address: u128, hops| match is_ipv4 {
        true => Flow::udp(SOURCE, address as u32).frame(mac, hops),
        false => ipv6_frame(mac, address, hops),
    };
    let draws = (0..flows).map(|_| routes.draw(&mut random));
    let traffic =
        one_way(draws.map(|(address, at)| {
            (frame(ROUTER_MAC, address, 64), frame(entries::next_hop_of(at), address, 63))
        }));
    let by_hand = is_ipv4.then_some(HandWritten::Router { prefixes: routes.prefixes });
    Ok(Work { by_hand, ..Work::new(artifact, state, traffic) })
}

fn classifying(rules: Rules, port_kind: &str, flows: usize) -> Result<Work> {
    let (entries, mut random) = (rules.entries(|at| vec![OUT_PORT, mac_of(at)]), entries::seeded());
    let artifact =
        programs::own("classifier.p4", &[&format!("SIZE={}", entries.len()), &format!("PORTS={port_kind}")])?;
    let state = programs::state(&artifact.interface, &[("rules", &entries)]);
    let draws = (0..flows).map(|_| rules.draw(&mut random));
    let traffic = one_way(draws.map(|(flow, at)| (flow.frame(ROUTER_MAC, 64), flow.frame(mac_of(at), 64))));
    Ok(Work::new(artifact, state, traffic))
}
