//! A multibit trie whose nodes are as wide as their prefixes are many, so that a lookup takes two or three
//! steps and the whole is linear in size. Where few prefixes lie below a slot, their rows hang from it.

use std::collections::HashMap;

use p4k_artifact::layout::{TRIE_MAX_CHAIN, TRIE_MIN_ROOT_STRIDE, TRIE_MIN_STRIDE, TableLayout, trie_stride};

use super::{Density, Image, mask, value};
use crate::state::row::set_link;

/// A root that would be this wide is far larger than the cache anyway. It may as well take all the bits that the
/// Internet's routes have, so that a lookup misses the cache only once.
const HUGE_STRIDE: u32 = 21;
const ROUTED_BITS: u32 = 24;

/// In their natural order, a prefix comes just before those that it contains.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Prefix {
    /// Aligned to the left.
    bits: u32,
    length: u32,
    row: u32,
}

struct Builder<'a> {
    layout: &'a TableLayout,
    image: Image,
    outcomes: Option<Vec<u32>>,
    /// The offset that the nodes will have.
    origin: u32,
    nodes: Vec<u32>,
    max_chain: usize,
}

pub fn build(layout: &TableLayout, rows: &[&[u64]], miss: &[u64], origin: u32, density: Density) -> Image {
    let prefix = |(at, row): (u32, &&[u64])| Prefix {
        bits: (value(layout, row)[0] as u32) << (32 - layout.key_bits),
        length: mask(layout, row)[0].count_ones(),
        row: at,
    };
    let mut prefixes: Vec<_> = (0..).zip(rows).map(prefix).collect();
    prefixes.sort_unstable_by_key(|it| {
        u128::from(it.bits) << 64 | u128::from(it.length) << 32 | u128::from(it.row)
    });
    prefixes.dedup_by_key(|prefix| (prefix.bits, prefix.length));

    let mut image = Image::new(origin, rows, miss);
    let is_roomy = density == Density::Roomy;
    let outcomes = if is_roomy { share_outcomes(layout, rows, &mut image) } else { None };
    let (origin, cover) = (image.align(), image.miss());
    let max_chain = if is_roomy { 1 } else { TRIE_MAX_CHAIN as usize };
    let mut builder = Builder { layout, image, outcomes, origin, nodes: Vec::new(), max_chain };
    let stride = match stride_for(&prefixes, 0) {
        HUGE_STRIDE.. if is_roomy => ROUTED_BITS,
        stride => stride + u32::from(is_roomy),
    };
    let stride = stride.max(TRIE_MIN_ROOT_STRIDE).min(layout.key_bits);
    let root = builder.node(&prefixes, 0, stride, cover);
    builder.image.push_u32s(&builder.nodes);
    builder.image.indexed_by(root)
}

/// Many routes have few next hops. This adds a row that matches anything for each action and its parameters,
/// and returns the offset of each entry's. Those rows stay in the cache, as the entries' own cannot.
fn share_outcomes(layout: &TableLayout, rows: &[&[u64]], image: &mut Image) -> Option<Vec<u32>> {
    if layout.cells > 0 || layout.row.target.is_some() {
        return None;
    }
    let mut distinct = HashMap::new();
    let mut numbers = Vec::with_capacity(rows.len());
    for row in rows {
        let next = distinct.len();
        numbers.push(*distinct.entry(&row[..layout.row.value]).or_insert(next));
        if distinct.len() > rows.len() / 2 {
            return None;
        }
    }
    let mut offsets = vec![0; distinct.len()];
    for (outcome, number) in distinct {
        offsets[number] = image.push(outcome);
        image.push(&vec![0; layout.row.words - outcome.len()]);
    }
    Some(numbers.into_iter().map(|number| offsets[number]).collect())
}

/// No wider than the longest prefix needs.
fn stride_for(prefixes: &[Prefix], consumed: u32) -> u32 {
    let longest = prefixes.iter().map(|prefix| prefix.length).max().unwrap_or(0);
    trie_stride(prefixes.len() as u32).min(longest - consumed).max(TRIE_MIN_STRIDE)
}

impl Builder<'_> {
    /// Returns a reference to a node for `prefixes`, which agree in their first `consumed` bits. A key that
    /// none of them matches gets the row at `cover`.
    fn node(&mut self, mut prefixes: &[Prefix], consumed: u32, stride: u32, cover: u32) -> u32 {
        let (start, depth) = (self.nodes.len(), consumed + stride);
        self.nodes.resize(start + (1 << stride), cover);
        let slot_of = |prefix: &Prefix| start + (prefix.bits << consumed >> (32 - stride)) as usize;
        while let Some(first) = prefixes.first() {
            let slot = slot_of(first);
            let mut taken = 1;
            if first.length <= depth {
                let row = first.row as usize;
                let found = self.outcomes.as_ref().map_or(self.image.offset_of(row), |shared| shared[row]);
                self.nodes[slot..][..1 << (depth - first.length)].fill(found);
            } else {
                taken = prefixes.iter().take_while(|prefix| slot_of(prefix) == slot).count();
                self.nodes[slot] = self.below(&prefixes[..taken], depth, self.nodes[slot]);
            }
            prefixes = &prefixes[taken..];
        }
        self.origin.wrapping_add(4 * start as u32) | stride << 1 | 1
    }

    fn below(&mut self, prefixes: &[Prefix], consumed: u32, cover: u32) -> u32 {
        if prefixes.len() > self.max_chain {
            return self.node(prefixes, consumed, stride_for(prefixes, consumed), cover);
        }
        prefixes.iter().fold(cover, |next, prefix| {
            set_link(&self.layout.row, self.image.row_mut(prefix.row as usize), next);
            self.image.offset_of(prefix.row as usize)
        })
    }
}
