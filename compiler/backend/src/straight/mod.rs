//! Puts a *straight path* in front of the general program for each of the likeliest header combinations.
//!
//! The general program keeps a cursor, and for each header its validity, its offset and whether it was written.
//! For one combination all those are constants. So a straight path has one bounds check, loads a field only where
//! it is used, and puts off all edits to its end, where ingress's and egress's come to at most one resize.
//!
//! For an untagged IPv4 frame, whose ingress pushes a tag and whose egress strips it:
//!
//! ```text
//! general                                        straight
//! dst, src, type = Load(0)                       Reach(34) else general
//! if type == TAG { ...; cursor = 18 }            if Peek(12) != IPV4 goto general
//! ttl, address = Load(cursor) else ...
//! dst = routes(address); ttl -= 1                mac = routes(Peek(30)); ttl = Peek(22) - 1
//! Resize(4); Store(ethernet, tag, ttl)
//! dst, src, type = Load(0); Load(14) else ...
//! Resize(-4); Store(ethernet)                    Poke(0: mac, 22: ttl)
//! ```
//!
//! This is partial evaluation, by basic block versioning (Chevalier-Boisvert and Feeley, 2015). `follow` runs the
//! general program on a `State`, `join` merges versions, and `leave` returns to the general program. Which
//! combinations are chosen affects only speed: any frame may leave a straight path, and go on in the general program.

mod bits;
mod facts;
mod follow;
mod general;
mod join;
mod leave;
mod state;
mod values;

use std::cmp::Reverse;

use self::facts::Facts;
use self::general::General;
use self::state::Combination;
use crate::graph::{Effect, Graph, Inst, MIN_FRAME_BYTES};
use crate::optimise::{merge_equal_blocks, remove_dead_code};
use crate::verifier::estimated_length;

/// A longer program gains little, since its tables take most of its time, and it is near the kernel's limits.
const MAX_GENERAL_LENGTH: u64 = 9000;
/// Bounds this pass's own time, which goes by the bit.
const MAX_VARIABLE_BITS: u32 = 60_000;
/// How many instructions straight paths may add, which is what they cost in compile time.
const MAX_ADDED_LENGTH: u64 = 12_000;
/// The same, against the length of the general program.
const MAX_ADDED_TIMES: u64 = 2;
/// The deepest combination often comes with TCP and with UDP.
const DEEPEST_COMBINATIONS: usize = 2;

const ETHER_TYPE_OFFSET: u32 = 12;
const TCP: u8 = 6;
const UDP: u8 = 17;

/// Returns nothing if no straight path is worth its code.
pub fn with_straight_paths(graph: &Graph) -> Option<Graph> {
    let length = estimated_length(graph);
    let is_small = length <= MAX_GENERAL_LENGTH && graph.widths.iter().sum::<u32>() <= MAX_VARIABLE_BITS;
    if !is_small || !graph.insts().any(moves_headers) {
        return None;
    }

    let general = General::of(graph);
    let mut chosen = Vec::new();
    let mut best = None;

    for candidate in likeliest_combinations(&general) {
        let more = [&chosen[..], &[candidate]].concat();
        let Some(mut graph) = follow::straight_paths(&general, &more) else {
            continue;
        };
        graph.simplify_cfg();
        for _ in 0..2 {
            remove_dead_code(&mut graph);
        }
        merge_equal_blocks(&mut graph);

        if estimated_length(&graph) <= length + MAX_ADDED_LENGTH.min(MAX_ADDED_TIMES * length) {
            chosen = more;
            best = Some(graph);
        }
    }
    best
}

/// Without such an instruction, the general program is straight already.
fn moves_headers(inst: &Inst) -> bool {
    matches!(inst.effect, Effect::Resize)
        || general::offset(inst).is_some_and(|offset| offset.as_const().is_none())
}

/// TCP and UDP in plain IPv4 come first. Then the deepest combinations, since a program that parses a tunnel is
/// there for that tunnel. Then IPv6.
fn likeliest_combinations(general: &General) -> Vec<Combination> {
    let of_frame =
        |start: Vec<u8>| follow::combinations(general, Facts::of_frame(ETHER_TYPE_OFFSET, &start)).pop_last();
    let ports = [0xc0, 0x01, 0xc0, 0x02];
    let ipv4 = |protocol| {
        [&[0x08, 0, 0x45, 0, 0, 50, 0, 0, 0x40, 0, 64, protocol, 0, 0][..], &[10; 8], &ports].concat()
    };
    let ipv6 =
        |protocol| [&[0x86, 0xdd, 0x60, 0, 0, 0, 0, 50, protocol, 64][..], &[0x20; 32], &ports].concat();

    let mut deepest: Vec<_> = follow::combinations(general, Facts::default()).into_iter().collect();
    deepest.sort_by_key(|it| Reverse((it.checks.len(), it.bytes)));
    // Two that part only at their last header share nearly all their code.
    let stem = |it: &Combination| it.checks.split_last().map(|(_, stem)| stem.to_vec());
    let deepest_stem = deepest.first().and_then(stem);
    deepest.truncate(DEEPEST_COMBINATIONS);
    deepest.retain(|it| stem(it) == deepest_stem);

    let mut likeliest = Vec::new();
    let [first, last] = [[ipv4(TCP), ipv4(UDP)], [ipv6(TCP), ipv6(UDP)]].map(|frames| frames.map(of_frame));
    // A program that does not parse IPv6 sees only an unknown EtherType there.
    let last = last.into_iter().flatten().filter(|it| it.bytes > MIN_FRAME_BYTES);
    for combination in first.into_iter().flatten().chain(deepest).chain(last) {
        if !likeliest.contains(&combination) {
            likeliest.push(combination);
        }
    }
    likeliest
}
