//! The work that is measured.

use std::sync::Arc;

use anyhow::Result;
use p4k_artifact::interface::MatchKind;
use p4k_artifact::layout::Layout;
use p4k_artifact::state::{Entry, PipelineState};
use p4k_artifact::{Artifact, PortId};

use super::by_hand::HandWritten;
use super::{Traffic, outside, p4c};
use crate::Options;
use crate::entries::{
    self, IPV4_LENGTHS, IPV6_LENGTHS, Lengths, OUT_PORT, Routes, Rules, TEN_LENGTHS, mac_of,
};
use crate::packets::{Flow, ROUTER_MAC, ipv6_frame};
use crate::programs::{self, Source};

pub const L2: &str = "L2 forwarding";
pub const CHAIN: &str = "L2 forwarding after 8 passive functions";
pub const LINKS: &str = "L2 forwarding after 8 links";
pub const EXTRA_STAGES: usize = 8;

const MOST_ENTRIES_FOR_THE_PEER: usize = 20_000;
const STATIONS: usize = 1024;
const SOURCE: u32 = 0xc000_0201;

pub struct Work {
    pub source: Source,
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
    pub fn new(source: Source, artifact: Arc<Artifact>, state: PipelineState, traffic: Traffic) -> Self {
        Self { source, artifact, state, traffic, prelude: None, by_hand: None }
    }

    /// For a program of ours that has one table.
    fn of_table(source: Source, table: &str, entries: &[Entry], traffic: Traffic) -> Result<Self> {
        let artifact = source.compile()?;
        let state = programs::state(&artifact.interface, &[(table, entries)]);
        Ok(Self::new(source, artifact, state, traffic))
    }

    /// NIKSS runs one pipeline on an interface and takes a process for each entry, and p4c-ebpf has no ranges.
    pub fn suits_the_peer(&self) -> bool {
        let batches = self.state.tables.values().flat_map(|table| &table.batches);
        let mut keys = self.artifact.interface.tables.iter().flat_map(|table| &table.keys);
        self.prelude.is_none()
            && batches.map(|batch| batch.entries.len()).sum::<usize>() <= MOST_ENTRIES_FOR_THE_PEER
            && keys.all(|key| key.kind != MatchKind::Range)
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
        (CHAIN, Box::new(move || after(Prelude::Chain(Source::own("monitor.p4", &[]).compile()?)))),
        (LINKS, Box::new(move || after(Prelude::Links(Source::own("wire.p4", &[]).compile()?)))),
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
    let source = Source::own("switch.p4", &[&format!("SIZE={count}")]);
    let frames = (0..flows).map(|at| Flow::udp(SOURCE, at as u32).frame(mac_of(at), 64));
    let traffic = one_way(frames.map(|frame| (frame.clone(), frame)));
    let work = Work::of_table(source, "stations", &entries::stations(count), traffic)?;
    Ok(Work { by_hand: Some(HandWritten::Switch { stations: count }), ..work })
}

fn routing(width: u32, lengths: Lengths, count: usize, flows: usize) -> Result<Work> {
    let is_ipv4 = width == 32;
    let source = Source::own(if is_ipv4 { "router4.p4" } else { "router6.p4" }, &[&format!("SIZE={count}")]);
    let (routes, mut random) = (Routes::new(width, lengths, count), entries::seeded());

    let frame = |mac, address: u128, hops| match is_ipv4 {
        true => Flow::udp(SOURCE, address as u32).frame(mac, hops),
        false => ipv6_frame(mac, address, hops),
    };
    let draws = (0..flows).map(|_| routes.draw(&mut random));
    let traffic =
        one_way(draws.map(|(address, at)| {
            (frame(ROUTER_MAC, address, 64), frame(entries::next_hop_of(at), address, 63))
        }));
    let work = Work::of_table(source, "routes", &routes.entries(), traffic)?;
    Ok(Work { by_hand: is_ipv4.then_some(HandWritten::Router { prefixes: routes.prefixes }), ..work })
}

fn classifying(rules: Rules, port_kind: &str, flows: usize) -> Result<Work> {
    let (entries, mut random) = (rules.entries(|at| vec![OUT_PORT, mac_of(at)]), entries::seeded());
    let source =
        Source::own("classifier.p4", &[&format!("SIZE={}", entries.len()), &format!("PORTS={port_kind}")]);
    let draws = (0..flows).map(|_| rules.draw(&mut random));
    let traffic = one_way(draws.map(|(flow, at)| (flow.frame(ROUTER_MAC, 64), flow.frame(mac_of(at), 64))));
    Work::of_table(source, "rules", &entries, traffic)
}
