//! The index for longest-prefix matches in up to 32 bits: a multibit trie.
//!
//! A node is an array that is indexed by the key's next bits; how many is its stride. Nodes are as wide as their
//! prefixes are many, so that a lookup takes two or three steps and the whole is linear in size. Where few
//! prefixes lie below a slot, it points to a chain of their rows, not to another node. In a sparse trie, such
//! as this one, few means one:
//!
//! ```text
//! rows   r0  10.0.0.0/8      root, stride 8       node, stride 4
//!        r1  10.16.0.0/12      9  default           0  r0
//!        r2  10.32.0.0/12     10  node -------->    1  r1
//!        r3  20.1.0.0/16      11  default           2  r2
//!        default action       20  r3                3  r0, and so up to 15
//!                                 links to default
//! ```
//!
//! A lookup of 10.17.0.1 takes slot 10 of the root. The next four bits are 1, which gives r1. A lookup of
//! 20.2.0.1 takes slot 20 and compares r3, which does not match, so it follows that row's link to the default
//! action. A shorter prefix is copied into every slot that it covers, so a lookup never backtracks.
//!
//! A reference to a node is its offset, a multiple of 64, plus twice its stride plus one. One to a row is even.

use std::collections::HashMap;

use p4k_artifact::layout::{TRIE_MIN_ROOT_STRIDE, TRIE_MIN_STRIDE, TableLayout, trie_stride};

use crate::state::index::image::{Density, Image};
use crate::state::index::key::{mask, value};
use crate::state::row::set_link;

/// A root that would be this wide is far larger than the cache anyway. It may as well take all the bits that the
/// Internet's routes have, so that a lookup misses the cache only once.
const HUGE_STRIDE: u32 = 21;
const ROUTED_BITS: u32 = 24;
/// How many rows may hang from one slot.
const MAX_CHAIN: usize = 3;

/// In their natural order, a prefix comes just before those that it contains.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Prefix {
    /// Aligned to the left.
    bits: u32,
    length: u32,
    row: u32,
}

struct TrieBuilder<'a> {
    layout: &'a TableLayout,
    image: Image,
    /// For each entry, the offset of the row that it shares with others; see `share_outcomes`.
    outcomes: Option<Vec<u32>>,
    /// The offset that the nodes will have.
    origin: u32,
    nodes: Vec<u32>,
    max_chain: usize,
}

pub fn build(layout: &TableLayout, rows: &[&[u64]], miss: &[u64], origin: u32, density: Density) -> Image {
    let prefixes = sorted_prefixes(layout, rows);

    let mut image = Image::new(origin, rows, miss);
    let is_sparse = density == Density::Sparse;
    let outcomes = if is_sparse { share_outcomes(layout, rows, &mut image) } else { None };

    let origin = image.align();
    let cover = image.miss();
    let max_chain = if is_sparse { 1 } else { MAX_CHAIN };
    let mut builder = TrieBuilder { layout, image, outcomes, origin, nodes: Vec::new(), max_chain };

    let stride = match stride_for(&prefixes, 0) {
        HUGE_STRIDE.. if is_sparse => ROUTED_BITS,
        stride => stride + u32::from(is_sparse),
    };
    let stride = stride.max(TRIE_MIN_ROOT_STRIDE).min(layout.key_bits);
    let root = builder.node(&prefixes, 0, stride, cover);

    builder.image.push_u32s(&builder.nodes);
    builder.image.indexed_by(root)
}

/// Of rows with the same prefix, only the first is kept.
fn sorted_prefixes(layout: &TableLayout, rows: &[&[u64]]) -> Vec<Prefix> {
    let mut prefixes = Vec::with_capacity(rows.len());
    for (at, row) in (0..).zip(rows) {
        prefixes.push(Prefix {
            bits: (value(layout, row)[0] as u32) << (32 - layout.key_bits),
            length: mask(layout, row)[0].count_ones(),
            row: at,
        });
    }

    prefixes.sort_unstable_by_key(|it| {
        u128::from(it.bits) << 64 | u128::from(it.length) << 32 | u128::from(it.row)
    });
    prefixes.dedup_by_key(|prefix| (prefix.bits, prefix.length));
    prefixes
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

/// The stride of a node for these prefixes, which is no wider than the longest of them needs.
fn stride_for(prefixes: &[Prefix], consumed: u32) -> u32 {
    let longest = prefixes.iter().map(|prefix| prefix.length).max().unwrap_or(0);
    trie_stride(prefixes.len() as u32).min(longest - consumed).max(TRIE_MIN_STRIDE)
}

impl TrieBuilder<'_> {
    /// Returns a reference to a node for `prefixes`, which agree in their first `consumed` bits. A key that
    /// none of them matches gets the row at `cover`.
    fn node(&mut self, mut prefixes: &[Prefix], consumed: u32, stride: u32, cover: u32) -> u32 {
        let start = self.nodes.len();
        let depth = consumed + stride;
        self.nodes.resize(start + (1 << stride), cover);
        let slot_of = |prefix: &Prefix| start + (prefix.bits << consumed >> (32 - stride)) as usize;

        while let Some(first) = prefixes.first() {
            let slot = slot_of(first);
            let mut taken = 1;
            if first.length <= depth {
                // The prefix ends in this node. Longer ones that it contains come later, and overwrite it.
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

    /// What a slot with `prefixes` below it points to: a node, or a chain of their rows that ends at `cover`.
    fn below(&mut self, prefixes: &[Prefix], consumed: u32, cover: u32) -> u32 {
        if prefixes.len() > self.max_chain {
            return self.node(prefixes, consumed, stride_for(prefixes, consumed), cover);
        }

        // Each row goes to the front of the chain, so a prefix is tried before those that contain it.
        let mut next = cover;
        for prefix in prefixes {
            set_link(&self.layout.row, self.image.row_mut(prefix.row as usize), next);
            next = self.image.offset_of(prefix.row as usize);
        }
        next
    }
}
