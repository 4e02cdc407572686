//! Numbers things as bmv2 does, since later commands of a file name them by those numbers.
//!
//! A new item takes the lowest free slot. The handle of a table entry also counts, in its top byte, how often that
//! slot has been freed: adding, deleting and adding an entry gives the handles 0 and 0x1000000.

use std::collections::BTreeSet;

const SLOT_BITS: u32 = 24;

pub struct Handles<T> {
    slots: Vec<Slot<T>>,
    free: BTreeSet<usize>,
    counts_reuse: bool,
}

struct Slot<T> {
    version: u8,
    item: Option<T>,
}

impl<T> Default for Handles<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), free: BTreeSet::new(), counts_reuse: false }
    }
}

impl<T> Handles<T> {
    /// For a table, whose first `taken` slots hold the entries of the program's text.
    pub fn of_entries(taken: usize) -> Self {
        let slots = (0..taken).map(|_| Slot { version: 0, item: None }).collect();
        Self { slots, free: BTreeSet::new(), counts_reuse: true }
    }

    pub fn add(&mut self, item: T) -> u32 {
        let index = self.free.pop_first().unwrap_or_else(|| {
            self.slots.push(Slot { version: 0, item: None });
            self.slots.len() - 1
        });

        self.slots[index].item = Some(item);
        handle(index, self.slots[index].version)
    }

    pub fn get(&self, handle: u32) -> Option<&T> {
        self.slots[self.index(handle)?].item.as_ref()
    }

    pub fn get_mut(&mut self, handle: u32) -> Option<&mut T> {
        let index = self.index(handle)?;
        self.slots[index].item.as_mut()
    }

    pub fn remove(&mut self, handle: u32) -> Option<T> {
        let index = self.index(handle)?;
        let slot = &mut self.slots[index];
        let item = slot.item.take()?;

        slot.version = slot.version.wrapping_add(self.counts_reuse.into());
        self.free.insert(index);
        Some(item)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        let slots = self.slots.iter().enumerate();
        slots.filter_map(|(index, slot)| Some((handle(index, slot.version), slot.item.as_ref()?)))
    }

    pub fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().filter_map(|slot| slot.item.as_mut())
    }

    fn index(&self, wanted: u32) -> Option<usize> {
        let index = (wanted % (1 << SLOT_BITS)) as usize;
        (handle(index, self.slots.get(index)?.version) == wanted).then_some(index)
    }
}

fn handle(index: usize, version: u8) -> u32 {
    u32::from(version) << SLOT_BITS | index as u32
}
