//! Changes single entries of a published image, while packets read it.
//!
//! An index is shaped for the number of entries that it was built with. So once that has doubled or fallen to a
//! quarter, an edit asks for a new image. That happens so seldom that the mean cost of an edit stays constant.

use std::ops::RangeInclusive;

use p4k_artifact::layout::TableLayout;

use super::Structure;
use super::classifier::ClassifierEditor;
use super::direct::DirectEditor;
use super::hash::HashEditor;
use super::heap::{Heap, MustRebuild};
use super::region::Region;
use super::trie::TrieEditor;

/// Where a new row stands among those of equal priority. The earlier wins.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    Last,
    /// Between the rows with these identities, in the order of all the table's entries.
    Between(Option<&'a [u64]>, Option<&'a [u64]>),
}

/// What each kind of index does its own way. A `row` that is sought or removed needs only its identity.
pub trait Edit: Send {
    fn find(&self, layout: &TableLayout, region: &Region, row: &[u64]) -> Option<Vec<u64>>;

    /// A row with the same identity is replaced, and passes on its place.
    fn put(
        &mut self,
        layout: &TableLayout,
        heap: &mut Heap,
        row: &[u64],
        place: Place,
    ) -> Result<(), MustRebuild>;

    fn remove(&mut self, layout: &TableLayout, heap: &mut Heap, row: &[u64]) -> Result<(), MustRebuild>;

    /// Finishes what earlier edits had to leave for later.
    fn tidy(&mut self, _layout: &TableLayout, _heap: &mut Heap) {}
}

pub struct Editor {
    pub heap: Heap,
    index: Box<dyn Edit>,
    /// The numbers of entries that the index suits.
    suitable: RangeInclusive<u32>,
}

impl Editor {
    /// `None` for an image that cannot be edited. The region is unused from `top` on.
    pub fn open(layout: &TableLayout, region: Region, top: u32) -> Option<Self> {
        let index: Box<dyn Edit> = match Structure::of_image(layout, &region) {
            Structure::Rows => return None,
            Structure::Direct => Box::new(DirectEditor),
            Structure::Hash => Box::new(HashEditor::open(layout, &region)),
            Structure::Trie => Box::new(TrieEditor::open(layout, &region)),
            Structure::Classifier => Box::new(ClassifierEditor::open(layout, &region)?),
        };

        let count = region.entry_count();
        Some(Self { heap: Heap::new(region, top), index, suitable: (count / 4).max(1)..=2 * count + 4 })
    }

    pub fn entry_count(&self) -> u32 {
        self.heap.region.entry_count()
    }

    pub fn find(&self, layout: &TableLayout, row: &[u64]) -> Option<Vec<u64>> {
        self.index.find(layout, &self.heap.region, row)
    }

    /// For a row whose identity is new.
    pub fn insert(&mut self, layout: &TableLayout, row: &[u64], place: Place) -> Result<(), MustRebuild> {
        self.edit(layout, 1, |index, heap| index.put(layout, heap, row, place))
    }

    /// For a row whose identity is present.
    pub fn replace(&mut self, layout: &TableLayout, row: &[u64]) -> Result<(), MustRebuild> {
        self.edit(layout, 0, |index, heap| index.put(layout, heap, row, Place::Last))
    }

    /// For a row whose identity is present.
    pub fn remove(&mut self, layout: &TableLayout, row: &[u64]) -> Result<(), MustRebuild> {
        self.edit(layout, -1, |index, heap| index.remove(layout, heap, row))
    }

    pub fn tidy(&mut self, layout: &TableLayout) {
        self.heap.reclaim();
        self.index.tidy(layout, &mut self.heap);
    }

    fn edit(
        &mut self,
        layout: &TableLayout,
        growth: i32,
        edit: impl FnOnce(&mut dyn Edit, &mut Heap) -> Result<(), MustRebuild>,
    ) -> Result<(), MustRebuild> {
        let count = self.entry_count().saturating_add_signed(growth);
        if !self.suitable.contains(&count) {
            return Err(MustRebuild);
        }

        self.tidy(layout);
        edit(&mut *self.index, &mut self.heap)?;
        self.heap.region.set_entry_count(count);
        Ok(())
    }
}
