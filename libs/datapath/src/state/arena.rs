//! Places a table's images in its arena, and publishes them.
//!
//! Images follow one another in one half of the arena. When that is full they go on in the other half, once
//! no packet can still be reading there. So nothing is ever written where a packet may look.
//!
//! After three changes, an arena might hold this:
//!
//! ```text
//! header   first half                       second half
//! +------+---------+---------+------------+-------------------+-----------+
//! | root | image 1 | image 2 |   unused   |      image 3      |   free    |
//! +------+---------+---------+------------+-------------------+-----------+
//!    |                                     ^
//!    +-------------------------------------+
//! ```
//!
//! Image 3 did not fit in the first half. Storing the root, a single word, made packets see it. The first half
//! can be written again after an RCU grace period.

use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};

use p4k_artifact::layout::ARENA_HEADER_BYTES;

use super::index::Image;
use super::row::RowHeader;
use super::storage::TableView;
use crate::bits::halves;
use crate::error::Result;
use crate::kernel::{grace_period, memory};

pub struct ArenaAllocator {
    half_bytes: u32,
    /// The half that has the published image: 0 or 1.
    half: u32,
    /// How much of the present half is taken.
    used: u32,
    last_image_bytes: u32,
    other_half: Readers,
}

/// Whether packets may still be reading a half.
enum Readers {
    Gone,
    /// Waited for in the background, so that the next change seldom has to.
    Leaving(JoinHandle<Result<()>>),
    Unknown,
}

impl ArenaAllocator {
    pub fn empty(view: TableView) -> Self {
        let half_bytes = (view.layout.arena.bytes - ARENA_HEADER_BYTES) / 128 * 64;
        Self { half_bytes, half: 0, used: 0, last_image_bytes: 0, other_half: Readers::Gone }
    }

    /// For an arena that an earlier process wrote. Where its image ends is unknown, so its half counts as full.
    pub fn in_use(view: TableView) -> Result<Self> {
        let empty = Self::empty(view);
        let half = (miss_offset(view)? >= empty.start_of(1)).into();
        Ok(Self { half, used: empty.half_bytes, other_half: Readers::Unknown, ..empty })
    }

    /// The most that an image can take.
    pub fn limit(&self) -> u32 {
        self.half_bytes
    }

    /// Has `build` make an image for a free place, given its offset. It takes at least `least_bytes`.
    pub fn place<E>(
        &self,
        least_bytes: usize,
        mut build: impl FnMut(u32) -> Result<Image, E>,
    ) -> Result<Image, E> {
        let room = self.half_bytes - self.used;
        if self.used == 0 || least_bytes + self.last_image_bytes as usize <= room as usize {
            let image = build(self.start_of(self.half) + self.used)?;
            if image.bytes() <= room {
                return Ok(image);
            }
        }

        build(self.start_of(1 - self.half))
    }

    /// Copies the image into the arena, and points the root at it.
    pub fn publish(&mut self, view: TableView, image: &Image) -> Result<()> {
        let half = (image.origin() >= self.start_of(1)).into();
        if half != self.half {
            self.wait_for_readers()?;
        }

        memory::store(&window(view, image.origin(), image.bytes())?, image.words());
        window(view, 0, 8)?[0].store(image.root(), Ordering::SeqCst);

        if half != self.half {
            let waiter = thread::Builder::new().name("p4k-grace".into()).spawn(grace_period);
            self.other_half = waiter.map_or(Readers::Unknown, Readers::Leaving);
        }

        self.half = half;
        self.used = (image.origin() + image.bytes() - self.start_of(half)).next_multiple_of(64);
        self.last_image_bytes = image.bytes();
        Ok(())
    }

    fn wait_for_readers(&mut self) -> Result<()> {
        let are_gone = match std::mem::replace(&mut self.other_half, Readers::Unknown) {
            Readers::Gone => true,
            Readers::Leaving(waiter) => matches!(waiter.join(), Ok(Ok(()))),
            Readers::Unknown => false,
        };

        if are_gone { Ok(()) } else { grace_period() }
    }

    fn start_of(&self, half: u32) -> u32 {
        ARENA_HEADER_BYTES + half * self.half_bytes
    }
}

/// The rows of the entries that packets see.
pub fn read_rows(view: TableView) -> Result<Vec<u64>> {
    let Some(tail) = read_tail(view)? else { return Ok(Vec::new()) };
    let words = view.layout.row.words;

    let mut rows = Vec::with_capacity(tail.entry_count as usize * words);
    for row in window(view, tail.first_row, tail.row_count * words as u32 * 8)?.chunks_exact(words) {
        if RowHeader::decode(row[0].load(Ordering::Relaxed)).hit {
            rows.extend(row.iter().map(|word| word.load(Ordering::Relaxed)));
        }
    }
    Ok(rows)
}

/// The default action's row.
pub fn read_miss(view: TableView) -> Result<Option<Vec<u64>>> {
    Ok(read_tail(view)?.map(|tail| tail.miss))
}

pub fn count_entries(view: TableView) -> Result<u32> {
    Ok(read_tail(view)?.map_or(0, |tail| tail.entry_count))
}

/// The default action's row, and the table of contents that follows it.
struct Tail {
    miss: Vec<u64>,
    first_row: u32,
    row_count: u32,
    entry_count: u32,
}

/// `None` until an image has been published.
fn read_tail(view: TableView) -> Result<Option<Tail>> {
    let offset = miss_offset(view)?;
    if offset == 0 {
        return Ok(None);
    }

    let words = view.layout.row.words;
    let mut miss = memory::load(&window(view, offset, (words + Image::CONTENTS_WORDS) as u32 * 8)?);
    let contents = miss.split_off(words);
    let (first_row, row_count) = halves(contents[0]);
    Ok(Some(Tail { miss, first_row, row_count, entry_count: contents[1] as u32 }))
}

fn miss_offset(view: TableView) -> Result<u32> {
    let root = window(view, 0, 8)?[0].load(Ordering::Acquire);
    let (_index, miss) = halves(root);
    Ok(miss)
}

fn window(view: TableView, offset: u32, bytes: u32) -> Result<memory::MappedWords> {
    let arena = view.layout.arena;
    view.storage.maps.window(arena.map, arena.offset + offset, bytes)
}
