//! The workloads that are measured.

use anyhow::Result;
use p4k_artifact::PortId;

use super::by_hand::HandWritten;
use super::workload::{Prelude, Preparation, Traffic, Workload};
use super::{large, p4c, script};
use crate::entries::{
    self, IPV4_LENGTHS, IPV6_LENGTHS, Lengths, OUT_PORT, Routes, Rules, TEN_LENGTHS, mac_of,
};
use crate::options::Options;
use crate::packets::{Flow, ROUTER_MAC, ipv6_frame};
use crate::programs::Source;

pub const L2: &str = "L2 forwarding";
pub const CHAIN: &str = "L2 forwarding after 8 passive functions";
pub const LINKS: &str = "L2 forwarding after 8 links";

const STATIONS: usize = 1024;
const SOURCE: u32 = 0xc000_0201;

pub fn list(options: &Options) -> Vec<(String, Preparation<'_>)> {
    if let [program, script] = &options.program[..] {
        let prepare = || script::from_files(program, script);
        return vec![(program.display().to_string(), Box::new(prepare))];
    }

    let flows = options.flows as usize;
    let after = move |prelude| Ok(Workload { prelude: Some(prelude), by_hand: None, ..switching(flows)? });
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
    own.into_iter()
        .chain(large::list(flows))
        .chain(theirs)
        .map(|(name, prepare)| (name.to_owned(), prepare))
        .collect()
}

/// Each pair is a frame for port 1, and what it must be when it leaves port 2.
fn one_way(pairs: impl Iterator<Item = (Vec<u8>, Vec<u8>)>) -> Traffic {
    let ingress = PortId(1);
    let egress = PortId(OUT_PORT as u32);

    let (frames, expected) = pairs.map(|(sent, expected)| (sent, (egress, expected))).unzip();
    Traffic { ports: [ingress, egress].into(), ingress, frames, expected }
}

fn switching(flows: usize) -> Result<Workload> {
    let count = flows.max(STATIONS);
    let source = Source::own("switch.p4", &[&format!("SIZE={count}")]);

    let frames = (0..flows).map(|at| Flow::udp(SOURCE, at as u32).frame(mac_of(at), 64));
    let traffic = one_way(frames.map(|frame| (frame.clone(), frame)));

    let work = Workload::of_table(source, "stations", &entries::stations(count), traffic)?;
    Ok(Workload { by_hand: Some(HandWritten::Switch { stations: count }), ..work })
}

fn routing(width: u32, lengths: Lengths, count: usize, flows: usize) -> Result<Workload> {
    let is_ipv4 = width == 32;
    let source = Source::own(if is_ipv4 { "router4.p4" } else { "router6.p4" }, &[&format!("SIZE={count}")]);
    let routes = Routes::new(width, lengths, count);

    let frame = |mac, address: u128, hops| match is_ipv4 {
        true => Flow::udp(SOURCE, address as u32).frame(mac, hops),
        false => ipv6_frame(mac, address, hops),
    };
    let mut random = entries::seeded();
    let draws = (0..flows).map(|_| routes.draw(&mut random));
    let traffic =
        one_way(draws.map(|(address, at)| {
            (frame(ROUTER_MAC, address, 64), frame(entries::next_hop_of(at), address, 63))
        }));

    let work = Workload::of_table(source, "routes", &routes.entries(), traffic)?;
    Ok(Workload { by_hand: is_ipv4.then_some(HandWritten::Router { prefixes: routes.prefixes }), ..work })
}

fn classifying(rules: Rules, port_kind: &str, flows: usize) -> Result<Workload> {
    let entries = rules.entries(|at| vec![OUT_PORT, mac_of(at)]);
    let source =
        Source::own("classifier.p4", &[&format!("SIZE={}", entries.len()), &format!("PORTS={port_kind}")]);

    let mut random = entries::seeded();
    let draws = (0..flows).map(|_| rules.draw(&mut random));
    let traffic = one_way(draws.map(|(flow, at)| (flow.frame(ROUTER_MAC, 64), flow.frame(mac_of(at), 64))));

    Workload::of_table(source, "rules", &entries, traffic)
}
