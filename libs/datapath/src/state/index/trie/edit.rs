//! Changes one prefix of a published trie.
//!
//! The prefix leads down to the last node that it reaches, and covers some slots there. Those are its *scope*. The
//! prefixes in the scope are painted again, into new rows and nodes, and then the slots are stored. To add
//! 10.48.0.0/13 to the trie in the parent module's picture:
//!
//! ```text
//! scope    10.48.0.0/12, which is slot 3 of the node
//! cover    r0, since 10.0.0.0/8 is the longest prefix around the scope
//! paint    a row r4 for the new prefix, which links to r0
//! store    r4 in slot 3
//! ```
//!
//! A lookup passes through one slot of the scope, so it gets the answer either of before the edit or of after it.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::layout::{TRIE_LINES_STRIDE, TableLayout};

use super::lines;
use super::paint::{Painter, Shape, SharedRows};
use super::stored::{self, Prefix, as_node};
use crate::kernel::Grace;
use crate::state::index::editor::{Edit, Place};
use crate::state::index::heap::{Heap, MustRebuild};
use crate::state::index::region::Region;

/// For a scope of more than two to this many slots, a new image is about as quick.
const MAX_SCOPE_BITS: u32 = 18;
/// Lines whose numbers are equal modulo this share a record of their last change.
const TRACKED_LINES: usize = 4096;

pub struct TrieEditor {
    /// The offset of each prefix's word in the directory.
    records: BTreeMap<Prefix, u32>,
    unused_records: Vec<u32>,
    /// A bit for each length that a prefix has had.
    lengths: u64,
    shared: SharedRows,
    /// When packed lines will be quiet; see [`lines::plan`].
    quiet_after: Vec<Grace>,
}

#[derive(Clone, Copy)]
enum Node {
    Ordinary { offset: u32 },
    Lines,
}

struct Scope {
    prefix: Prefix,
    node: Node,
    /// It has two to the power of `stride` slots, from this one on.
    first: usize,
    stride: u32,
}

impl Node {
    fn get(self, region: &Region, slot: usize) -> u32 {
        match self {
            Self::Ordinary { offset } => region.u32_at(offset + 4 * slot as u32),
            Self::Lines => lines::get(region, slot),
        }
    }
}

impl Scope {
    fn of(region: &Region, prefix: Prefix) -> Self {
        let ordinary = |(offset, stride)| (Node::Ordinary { offset }, stride);
        let (mut node, mut stride) = as_node(region.index).map_or((Node::Lines, TRIE_LINES_STRIDE), ordinary);
        let mut consumed = 0;

        while prefix.length > consumed + stride
            && let Some(child) = as_node(node.get(region, prefix.slot(consumed, stride)))
        {
            consumed += stride;
            (node, stride) = ordinary(child);
        }

        let depth = consumed + stride;
        let prefix = prefix.shortened(depth);
        Self { prefix, node, first: prefix.slot(consumed, stride), stride: depth - prefix.length }
    }
}

impl TrieEditor {
    pub fn open(layout: &TableLayout, region: &Region) -> Self {
        let mut records = Vec::new();
        let mut unused_records = Vec::new();
        let mut shared_offsets = BTreeSet::new();
        for record in stored::directory(region).rev() {
            let Some((prefix, offset)) = Prefix::split(region.word(record)) else {
                unused_records.push(record);
                continue;
            };

            records.push((prefix, record));
            if stored::is_shared(layout, region, offset) {
                shared_offsets.insert(offset);
            }
        }

        let with_words = |offset| (region.words(offset, layout.row.stored_words), offset);
        Self {
            lengths: records.iter().fold(0, |lengths, (prefix, _)| lengths | 1 << prefix.length),
            records: records.into_iter().collect(),
            unused_records,
            shared: shared_offsets.into_iter().map(with_words).collect(),
            quiet_after: vec![Grace::default(); if layout.may_have_lines() { TRACKED_LINES } else { 0 }],
        }
    }

    /// Gives `changed` this row, or takes it out.
    fn repaint(
        &mut self,
        layout: &TableLayout,
        heap: &mut Heap,
        changed: Prefix,
        row: Option<&[u64]>,
    ) -> Result<(), MustRebuild> {
        let scope = Scope::of(&heap.region, changed);
        let record = self.records.get(&changed).or(self.unused_records.last()).copied().ok_or(MustRebuild)?;
        if scope.stride > MAX_SCOPE_BITS {
            return Err(MustRebuild);
        }

        // Gather the scope's entries as they are to be, and the blocks that they have now.
        let mut entries = Vec::from_iter(row.map(|row| (changed, record, row.to_vec())));
        let mut old_blocks = Vec::new();
        for (&prefix, &record) in self.records.range(scope.prefix..=scope.prefix.last()) {
            let offset = row_offset(&heap.region, record);
            if !stored::is_shared(layout, &heap.region, offset) {
                old_blocks.push((offset, layout.row.stored_words));
            }
            if prefix != changed {
                entries.push((prefix, record, stored::load(layout, &heap.region, prefix, offset)));
            }
        }
        entries.sort_by_key(|(prefix, ..)| *prefix);
        for slot in (scope.first..).take(1 << scope.stride) {
            collect_nodes(&heap.region, scope.node.get(&heap.region, slot), &mut old_blocks);
        }

        // Paint them where no packet looks yet.
        let prefixes: Vec<_> = entries.iter().map(|(prefix, ..)| *prefix).zip(0..).collect();
        let rows: Vec<_> = entries.iter().map(|(.., row)| &row[..]).collect();
        let cover = self.cover(&heap.region, scope.prefix);
        let mut painter = Painter::new(layout, heap, &rows, Shape::Sparse, &mut self.shared);
        let slots = painter.slots(&prefixes, scope.prefix.length, scope.stride, cover)?;
        let offsets = painter.into_offsets();

        self.store_slots(heap, &scope, &slots)?;
        for ((prefix, record, _), offset) in entries.iter().zip(offsets) {
            heap.region.set_word(*record, prefix.with_offset(offset));
        }
        self.update_records(&heap.region, changed, row.map(|_| record));
        old_blocks.into_iter().for_each(|(offset, words)| heap.retire(offset, words));
        Ok(())
    }

    /// The row of the longest prefix that is shorter than `scope` and contains it.
    fn cover(&self, region: &Region, scope: Prefix) -> u32 {
        let mut lengths = (0..scope.length).rev().filter(|length| self.lengths >> length & 1 != 0);
        let record = lengths.find_map(|length| self.records.get(&scope.shortened(length)));
        record.map_or(region.miss, |&record| row_offset(region, record))
    }

    /// Stores all of the scope's slots, or none.
    fn store_slots(&mut self, heap: &mut Heap, scope: &Scope, slots: &[u32]) -> Result<(), MustRebuild> {
        if let Node::Ordinary { offset } = scope.node {
            for (slot, &reference) in (scope.first as u32..).zip(slots) {
                heap.region.set_u32(offset + 4 * slot, reference);
            }
            return Ok(());
        }

        let parts = || (scope.first..).step_by(lines::SLOTS).zip(slots.chunks(lines::SLOTS));
        let tracked = |first: usize| first / lines::SLOTS % TRACKED_LINES;

        let mut stores = Vec::new();
        for (first, references) in parts() {
            let is_quiet = heap.clock.has_ended(self.quiet_after[tracked(first)]);
            stores.extend(lines::plan(heap, first, references, is_quiet)?);
        }

        stores.into_iter().for_each(|(offset, number)| heap.region.set_u32(offset, number));
        parts().for_each(|(first, _)| self.quiet_after[tracked(first)] = heap.clock.next());
        heap.clock.begin();
        Ok(())
    }

    fn update_records(&mut self, region: &Region, prefix: Prefix, record: Option<u32>) {
        if let Some(record) = record {
            self.lengths |= 1 << prefix.length;
            if self.records.insert(prefix, record).is_none() {
                self.unused_records.pop();
            }
        } else if let Some(record) = self.records.remove(&prefix) {
            region.set_word(record, 0);
            self.unused_records.push(record);
        }
    }
}

fn row_offset(region: &Region, record: u32) -> u32 {
    Prefix::split(region.word(record)).map_or(region.miss, |(_, offset)| offset)
}

/// Adds the offset and the words of each node that `reference` leads to.
fn collect_nodes(region: &Region, reference: u32, blocks: &mut Vec<(u32, usize)>) {
    let Some((offset, stride)) = as_node(reference) else { return };

    blocks.push((offset, 1 << (stride - 1)));
    for slot in 0..1 << stride {
        collect_nodes(region, region.u32_at(offset + 4 * slot), blocks);
    }
}

impl Edit for TrieEditor {
    fn find(&self, layout: &TableLayout, region: &Region, row: &[u64]) -> Option<Vec<u64>> {
        let prefix = Prefix::of(layout, row);
        Some(stored::load(layout, region, prefix, row_offset(region, *self.records.get(&prefix)?)))
    }

    fn put(
        &mut self,
        layout: &TableLayout,
        heap: &mut Heap,
        row: &[u64],
        _: Place,
    ) -> Result<(), MustRebuild> {
        self.repaint(layout, heap, Prefix::of(layout, row), Some(row))
    }

    fn remove(&mut self, layout: &TableLayout, heap: &mut Heap, row: &[u64]) -> Result<(), MustRebuild> {
        self.repaint(layout, heap, Prefix::of(layout, row), None)
    }
}
