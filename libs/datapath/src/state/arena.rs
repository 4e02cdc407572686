//! Places a table's images in its arena, and publishes them.
//!
//! Images follow one another in one half of the arena. When that is full they go on in the other half, once
//! no packet can still be reading there. So nothing is ever written where a packet may look.

use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};

use p4k_artifact::layout::ARENA_HEADER_BYTES;

use super::index::Image;
use super::memory::{self, halves};
use super::table::TableView;
use crate::error::Result;
use crate::kernel::grace_period;

pub struct Space {
    half_bytes: u32,
    half: u32,
    /// How much of the present half is taken.
    used: u32,
    last_image_bytes: u32,
    other_half: Readers,
}

enum Readers {
    Gone,
    /// Waited for in the background, so that the next change seldom has to.
    Leaving(JoinHandle<Result<()>>),
    Unknown,
}

impl Space {
    pub fn empty(view: TableView) -> Self {
        let half_bytes = (view.layout.arena.bytes - ARENA_HEADER_BYTES) / 128 * 64;
        Self { half_bytes, half: 0, used: 0, last_image_bytes: 0, other_half: Readers::Gone }
    }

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
    let Some((_, contents)) = read_tail(view)? else { return Ok(Vec::new()) };
    let ((first, count), words) = (halves(contents[0]), view.layout.row.words);
    let mut rows = Vec::with_capacity(contents[1] as usize * words);
    for row in window(view, first, count * words as u32 * 8)?.chunks_exact(words) {
        if super::row::Head::decode(row[0].load(Ordering::Relaxed)).hit {
            rows.extend(row.iter().map(|word| word.load(Ordering::Relaxed)));
        }
    }
    Ok(rows)
}

pub fn read_miss(view: TableView) -> Result<Option<Vec<u64>>> {
    Ok(read_tail(view)?.map(|(miss, _)| miss))
}

pub fn count_entries(view: TableView) -> Result<u32> {
    Ok(read_tail(view)?.map_or(0, |(_, contents)| contents[1] as u32))
}

/// The default action's row, and the table of contents that follows it.
fn read_tail(view: TableView) -> Result<Option<(Vec<u64>, Vec<u64>)>> {
    let (offset, words) = (miss_offset(view)?, view.layout.row.words);
    if offset == 0 {
        return Ok(None);
    }
    let mut miss = memory::load(&window(view, offset, (words + Image::CONTENTS_WORDS) as u32 * 8)?);
    let contents = miss.split_off(words);
    Ok(Some((miss, contents)))
}

fn miss_offset(view: TableView) -> Result<u32> {
    Ok(halves(window(view, 0, 8)?[0].load(Ordering::Acquire)).1)
}

fn window(view: TableView, offset: u32, bytes: u32) -> Result<memory::Window> {
    let arena = view.layout.arena;
    view.storage.maps.window(arena.map, arena.offset + offset, bytes)
}
