//! Works out the slots for some prefixes, and writes the rows and nodes that those lead to. Building paints the
//! root, and an edit paints the few slots that its prefix covers.

use std::collections::HashMap;

use p4k_artifact::layout::{TRIE_MAX_CHAIN, TRIE_MIN_STRIDE, TableLayout, trie_stride};

use super::stored::{self, Prefix};
use crate::bits::words_of_u32s;
use crate::state::index::heap::Space;

/// Shared rows last as long as their image, so their number is bounded. Later prefixes get rows of their own.
const MAX_SHARED_ROWS: usize = 1 << 14;

/// The offset of each shared row, by its words.
pub type SharedRows = HashMap<Vec<u64>, u32>;

/// How the nodes below the root trade memory for speed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Sparse,
    /// Chains are as long as they may be.
    Compact,
    /// And nodes are narrow, which only a wide root leaves enough levels for.
    Narrow,
}

impl Shape {
    /// The stride of a node for these prefixes, which is no wider than the longest of them needs.
    pub fn stride(self, prefixes: &[(Prefix, u32)], consumed: u32) -> u32 {
        let needed = prefixes.iter().map(|(prefix, _)| prefix.length).max().unwrap_or(0) - consumed;
        if self != Self::Narrow {
            return trie_stride(prefixes.len() as u32).min(needed).max(TRIE_MIN_STRIDE);
        }

        // The layout reserves 16 bytes, which is four slots, for each five prefixes and two bits.
        let is_affordable = |stride: &u32| 5 << stride <= 2 * *stride as usize * prefixes.len();
        (2..=needed + 1).step_by(2).take_while(is_affordable).last().unwrap_or(2)
    }

    fn max_chain(self) -> usize {
        if self == Self::Sparse { 1 } else { TRIE_MAX_CHAIN as usize }
    }
}

/// Its methods take sorted prefixes, each with the position of its row in `rows`.
pub struct Painter<'a, S> {
    layout: &'a TableLayout,
    space: &'a mut S,
    rows: &'a [&'a [u64]],
    shape: Shape,
    shared: &'a mut SharedRows,
    /// Where each of `rows` has been written.
    offsets: Vec<u32>,
    buffer: Vec<u64>,
}

impl<'a, S: Space> Painter<'a, S> {
    pub fn new(
        layout: &'a TableLayout,
        space: &'a mut S,
        rows: &'a [&'a [u64]],
        shape: Shape,
        shared: &'a mut SharedRows,
    ) -> Self {
        Self { layout, space, rows, shape, shared, offsets: vec![0; rows.len()], buffer: Vec::new() }
    }

    pub fn into_offsets(self) -> Vec<u32> {
        self.offsets
    }

    /// The slots for the next `stride` bits of `prefixes`, which agree in their first `consumed` bits. A key that
    /// none of them matches gets the row at `cover`.
    pub fn slots(
        &mut self,
        mut prefixes: &[(Prefix, u32)],
        consumed: u32,
        stride: u32,
        cover: u32,
    ) -> Result<Vec<u32>, S::Error> {
        let depth = consumed + stride;
        let mut slots = vec![cover; 1 << stride];

        while let Some(&(first, at)) = prefixes.first() {
            let slot = first.slot(consumed, stride);
            let mut taken = 1;
            if first.length <= depth {
                // The prefix ends here. Longer ones that it contains come later, and overwrite it.
                let row = self.final_row(first, at)?;
                slots[slot..][..1 << (depth - first.length)].fill(row);
            } else {
                taken =
                    prefixes.iter().take_while(|(prefix, _)| prefix.slot(consumed, stride) == slot).count();
                slots[slot] = self.below(&prefixes[..taken], depth, slots[slot])?;
            }
            prefixes = &prefixes[taken..];
        }
        Ok(slots)
    }

    /// What a slot with `prefixes` below it points to: a node, or a chain of their rows that ends at `cover`.
    fn below(&mut self, prefixes: &[(Prefix, u32)], consumed: u32, cover: u32) -> Result<u32, S::Error> {
        if prefixes.len() > self.shape.max_chain() {
            let stride = self.shape.stride(prefixes, consumed);
            let slots = self.slots(prefixes, consumed, stride, cover)?;
            return Ok(stored::node_reference(self.space.add(&words_of_u32s(&slots))?, stride));
        }

        // Each row goes to the front of the chain, so a prefix is tried before those that contain it.
        prefixes.iter().try_fold(cover, |next, &(prefix, at)| self.own_row(prefix.with_offset(next), at))
    }

    /// A row for a prefix that every key which reaches the row matches.
    fn final_row(&mut self, prefix: Prefix, at: u32) -> Result<u32, S::Error> {
        // No two entries have the same cell.
        if self.layout.cells > 0 {
            return self.own_row(prefix.with_offset(0), at);
        }

        let any = Prefix::ANY.with_offset(0);
        stored::store(self.layout, self.rows[at as usize], any, &mut self.buffer);
        if let Some(&offset) = self.shared.get(&self.buffer) {
            self.offsets[at as usize] = offset;
            return Ok(offset);
        }
        if self.shared.len() >= MAX_SHARED_ROWS {
            return self.own_row(prefix.with_offset(0), at);
        }

        let offset = self.own_row(any, at)?;
        self.shared.insert(self.buffer.clone(), offset);
        Ok(offset)
    }

    fn own_row(&mut self, prefix_word: u64, at: u32) -> Result<u32, S::Error> {
        stored::store(self.layout, self.rows[at as usize], prefix_word, &mut self.buffer);
        let offset = self.space.add(&self.buffer)?;
        self.offsets[at as usize] = offset;
        Ok(offset)
    }
}
