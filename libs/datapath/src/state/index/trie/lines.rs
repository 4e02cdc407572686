//! The root of a trie as large as the Internet's routes: 24 bits in one step and one cache miss.
//!
//! An ordinary node of that stride takes 64 MiB. But neighbouring slots have few different references, so 64 slots
//! are packed into one cache line, and the root takes 16 MiB. A line has four bits for each slot, which choose one of
//! its eight references:
//!
//! ```text
//! slots     A A A A B B C A ... A
//! line      choices 0 0 0 0 1 1 2 0 ... 0 | references A B C - - - - overflow
//! ```
//!
//! Where seven references are too few, the other slots choose the eighth. That is an ordinary node of 64 slots.

use super::stored::{as_node, node_reference};
use crate::bits::words_of_u32s;
use crate::state::index::heap::{Heap, MustRebuild, Space};
use crate::state::index::image::Image;
use crate::state::index::region::Region;

const STRIDE: u32 = 6;
pub const SLOTS: usize = 1 << STRIDE;
const BYTES: u32 = 64;
/// The offset of the references in a line.
const REFERENCES: u32 = 32;
const OVERFLOW: usize = 7;
const UNUSED: u32 = 0;

#[derive(Default)]
struct Line {
    choices: [u32; 8],
    references: [u32; 8],
}

/// Adds the lines for a root's slots, and returns their offset.
pub fn pack(image: &mut Image, slots: &[u32]) -> u32 {
    let mut lines = Vec::with_capacity(slots.len() / SLOTS * 16);
    for slots in slots.chunks(SLOTS) {
        let mut line = Line::default();
        let overflowed = (0..SLOTS).filter(|&slot| !line.assign(slot, slots[slot])).count();
        if overflowed > 0 {
            line.references[OVERFLOW] = node_reference(image.push_u32s(slots), STRIDE);
        }
        lines.extend(line.choices.into_iter().chain(line.references));
    }

    image.align();
    image.push_u32s(&lines)
}

/// The reference in a slot of the root.
pub fn get(region: &Region, slot: usize) -> u32 {
    let line = Line::load(region, offset_of(region, slot));
    match (line.choice(slot % SLOTS), as_node(line.references[OVERFLOW])) {
        (OVERFLOW, Some((node, _))) => region.u32_at(node + 4 * (slot % SLOTS) as u32),
        (choice, _) => line.references[choice],
    }
}

/// The offsets and numbers to store, in order, to give the slots from `first` on these references. They are all in
/// one line. If that `is_quiet`, no packet still holds a choice that it had before its last change.
pub fn plan(
    heap: &mut Heap,
    first: usize,
    references: &[u32],
    is_quiet: bool,
) -> Result<Vec<(u32, u32)>, MustRebuild> {
    let offset = offset_of(&heap.region, first);
    let mut line = Line::load(&heap.region, offset);
    if is_quiet {
        line.forget_unchosen();
    }

    let mut stores = Vec::new();
    for (slot, &reference) in (first % SLOTS..).zip(references) {
        if !line.assign(slot, reference) {
            let node = match as_node(line.references[OVERFLOW]) {
                Some((node, _)) => node,
                None => heap.add(&words_of_u32s(&[UNUSED; SLOTS]))?,
            };
            line.references[OVERFLOW] = node_reference(node, STRIDE);
            stores.push((node + 4 * slot as u32, reference));
        }
    }

    // A reference is in place before any slot chooses it.
    stores.extend((offset + REFERENCES..).step_by(4).zip(line.references));
    stores.extend((offset..).step_by(4).zip(line.choices));
    Ok(stores)
}

fn offset_of(region: &Region, slot: usize) -> u32 {
    region.index + BYTES * (slot / SLOTS) as u32
}

impl Line {
    fn load(region: &Region, offset: u32) -> Self {
        let numbers = |start: u32| std::array::from_fn(|at| region.u32_at(start + 4 * at as u32));
        Self { choices: numbers(offset), references: numbers(offset + REFERENCES) }
    }

    fn choice(&self, slot: usize) -> usize {
        (self.choices[slot / 8] >> (slot % 8 * 4) & 7) as usize
    }

    /// Returns false if the slot had to choose the overflow node.
    fn assign(&mut self, slot: usize, reference: u32) -> bool {
        let position = |wanted| self.references[..OVERFLOW].iter().position(|&it| it == wanted);
        let choice = position(reference).or_else(|| position(UNUSED)).unwrap_or(OVERFLOW);

        let shift = slot % 8 * 4;
        self.choices[slot / 8] = self.choices[slot / 8] & !(7 << shift) | (choice as u32) << shift;
        if choice != OVERFLOW {
            self.references[choice] = reference;
        }
        choice != OVERFLOW
    }

    fn forget_unchosen(&mut self) {
        let chosen = (0..SLOTS).fold(0, |chosen, slot| chosen | 1 << self.choice(slot));
        for choice in (0..OVERFLOW).filter(|choice| chosen >> choice & 1 == 0) {
            self.references[choice] = UNUSED;
        }
    }
}
