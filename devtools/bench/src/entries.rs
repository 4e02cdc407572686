//! Seeded entries, keys that match them, and plain lookups that say which entry must win.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use p4k_artifact::Value;
use p4k_artifact::state::{Entry, Match};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::packets::{Flow, TCP, UDP};
use crate::programs::entry;

pub const OUT_PORT: u64 = 2;

pub fn seeded() -> SmallRng {
    SmallRng::seed_from_u64(4)
}

/// Each entry has an address of its own, so that a frame shows which one it matched.
pub fn mac_of(entry: usize) -> u64 {
    0x0600_0000_0000 | (entry as u64).wrapping_mul(0x9e37_79b9_7f4b) & 0xff_ffff_ffff
}

/// Routes share 256 next hops.
pub fn next_hop_of(route: usize) -> u64 {
    mac_of(route % 256)
}

pub fn stations(count: usize) -> Vec<Entry> {
    (0..count).map(|at| entry(vec![Match::Exact(mac_of(at).into())], 0, &[OUT_PORT])).collect()
}

/// Prefix lengths and their weights.
pub type Lengths = &'static [(u32, u32)];

pub const TEN_LENGTHS: Lengths =
    &[(12, 1), (14, 1), (16, 1), (18, 1), (20, 1), (22, 1), (24, 1), (26, 1), (28, 1), (32, 1)];
/// These two lean towards /24 and /48, as the Internet's routes do.
pub const IPV4_LENGTHS: Lengths =
    &[(16, 1), (17, 1), (18, 2), (19, 3), (20, 5), (21, 5), (22, 12), (23, 10), (24, 60), (32, 1)];
pub const IPV6_LENGTHS: Lengths =
    &[(29, 3), (32, 13), (34, 2), (36, 4), (40, 9), (44, 10), (46, 3), (47, 3), (48, 50), (64, 3)];

pub struct Routes {
    width: u32,
    /// Address and length.
    pub prefixes: Vec<(u128, u32)>,
    positions: HashMap<(u128, u32), usize>,
}

impl Routes {
    pub fn new(width: u32, lengths: Lengths, count: usize) -> Self {
        let mut routes = Self { width, prefixes: Vec::new(), positions: HashMap::new() };
        let mut random = seeded();
        let lengths: Vec<_> =
            lengths.iter().flat_map(|&(length, weight)| vec![length; weight as usize]).collect();

        while routes.prefixes.len() < count {
            let length = lengths[random.random_range(0..lengths.len())];
            // IPv6 routes are all in 2000::/4.
            let address = if width == 32 {
                random.random::<u32>().into()
            } else {
                2 << 124 | random.random::<u128>() >> 4
            };

            let prefix = (address & !routes.host_bits(length), length);
            routes.positions.entry(prefix).or_insert_with(|| {
                routes.prefixes.push(prefix);
                routes.prefixes.len() - 1
            });
        }
        routes
    }

    pub fn entries(&self) -> Vec<Entry> {
        let key =
            |&(address, length): &(u128, u32)| vec![Match::Prefix { value: Value(address.into()), length }];
        self.prefixes
            .iter()
            .enumerate()
            .map(|(at, prefix)| entry(key(prefix), 0, &[OUT_PORT, next_hop_of(at)]))
            .collect()
    }

    /// An address inside a random prefix, and the position of the longest prefix that holds it.
    pub fn draw(&self, random: &mut SmallRng) -> (u128, usize) {
        let at = random.random_range(0..self.prefixes.len());
        let (prefix, length) = self.prefixes[at];
        let address = prefix | random.random::<u128>() & self.host_bits(length);

        let find = |length| self.positions.get(&(address & !self.host_bits(length), length));
        (address, (1..=self.width).rev().find_map(find).copied().unwrap_or(at))
    }

    fn host_bits(&self, length: u32) -> u128 {
        (1 << (self.width - length)) - 1
    }
}

/// The values that a rule matches in source, destination, protocol, source port and destination port.
type Rule = [RangeInclusive<u32>; 5];
const WIDTHS: [u32; 5] = [32, 32, 8, 16, 16];

/// The first rule has the highest priority.
pub struct Rules {
    rules: Vec<Rule>,
    has_ranges: bool,
}

impl Rules {
    /// No bit is in all ten masks.
    pub fn with_ten_masks(count: usize) -> Self {
        const MASKS: [[u32; 5]; 10] = [
            [32, 32, 8, 16, 16],
            [32, 32, 8, 0, 16],
            [32, 0, 0, 0, 0],
            [0, 32, 8, 0, 16],
            [24, 24, 0, 0, 0],
            [24, 16, 8, 0, 16],
            [16, 24, 8, 16, 0],
            [0, 24, 0, 0, 0],
            [16, 0, 8, 0, 16],
            [8, 8, 8, 16, 16],
        ];
        Self::generate(count, false, |random, at| prefix_rule(random, MASKS[at % MASKS.len()]))
    }

    /// Up to 960 masks: 80 pairs of prefix lengths, the protocol or not, and any port, one, or a range.
    pub fn with_ranges(count: usize) -> Self {
        const LENGTHS: [u32; 9] = [0, 8, 12, 16, 20, 22, 24, 28, 32];
        Self::generate(count, true, |random, _| {
            let src = LENGTHS[random.random_range(0..LENGTHS.len())];
            let mut dst = LENGTHS[random.random_range(0..LENGTHS.len())];
            if src + dst == 0 {
                dst = 32;
            }

            let protocol = if random.random_bool(0.75) { 8 } else { 0 };
            let mut rule = prefix_rule(random, [src, dst, protocol, 0, 0]);

            let low = random.random_range(0..64_000);
            rule[3] = if random.random_bool(0.25) { 1024..=65_535 } else { 0..=65_535 };
            rule[4] = match random.random_range(0..3) {
                0 => 0..=65_535,
                1 => low..=low,
                _ => low..=low + random.random_range(1..1000),
            };
            rule
        })
    }

    fn generate(count: usize, has_ranges: bool, mut make: impl FnMut(&mut SmallRng, usize) -> Rule) -> Self {
        let mut random = seeded();
        let mut seen = HashSet::new();
        let mut rules: Vec<_> = (0..)
            .map(|at| make(&mut random, at))
            .filter(|rule| seen.insert(rule.clone()))
            .take(count)
            .collect();

        // As people write them: the narrow rules before the broad ones that would hide them.
        rules
            .sort_by_key(|rule| rule[..2].iter().map(|it| (it.end() - it.start()).count_ones()).sum::<u32>());
        Self { rules, has_ranges }
    }

    pub fn entries(&self, params: impl Fn(usize) -> Vec<u64>) -> Vec<Entry> {
        let key = |field: usize, values: &RangeInclusive<u32>| {
            let low = u64::from(*values.start());
            let high = u64::from(*values.end());
            if self.has_ranges && field >= 3 {
                Match::Range { low: low.into(), high: high.into() }
            } else {
                Match::Masked { value: low.into(), mask: ((1 << WIDTHS[field]) - 1 - (high - low)).into() }
            }
        };

        let mut entries = Vec::new();
        for (index, rule) in self.rules.iter().enumerate() {
            // p4c-ebpf wants the widest keys first.
            let keys = [0, 1, 3, 4, 2].map(|field| key(field, &rule[field]));
            let priority = (self.rules.len() - index) as u32;
            entries.push(entry(keys.into(), priority, &params(index)));
        }
        entries
    }

    /// A flow inside a random rule, and the position of the first rule that matches it.
    pub fn draw(&self, random: &mut SmallRng) -> (Flow, usize) {
        let at = random.random_range(0..self.rules.len());
        let mut fields = self.rules[at].clone().map(|values| random.random_range(values));
        if fields[2] != u32::from(TCP) {
            fields[2] = UDP.into();
        }

        let matches = |rule: &Rule| rule.iter().zip(&fields).all(|(values, field)| values.contains(field));
        let [src, dst, protocol, src_port, dst_port] = fields;
        let flow =
            Flow { src, dst, protocol: protocol as u8, src_port: src_port as u16, dst_port: dst_port as u16 };
        (flow, self.rules.iter().position(matches).unwrap_or(at))
    }
}

/// A rule of random prefixes with these lengths.
fn prefix_rule(random: &mut SmallRng, lengths: [u32; 5]) -> Rule {
    std::array::from_fn(|field| {
        let protocol = [TCP, UDP].choose(random).copied().filter(|_| field == 2).map(u64::from);
        let bits = protocol.unwrap_or_else(|| random.random_range(0..1 << WIDTHS[field]));
        let free = (1 << (WIDTHS[field] - lengths[field])) - 1;
        (bits & !free) as u32..=(bits | free) as u32
    })
}
