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
//!
//! Edits of the published image use the room after it, and the next image begins where they ended.
//!
//! The arena of a very large trie may be too small for two images. The first image may then take both halves. Any
//! change but an edit is refused after that, and the pipeline moves to a new version with an arena of its own.

use std::sync::atomic::Ordering;

use p4k_artifact::layout::ARENA_HEADER_BYTES;

use super::index::{self, Image, Region};
use super::storage::TableView;
use crate::bits::halves;
use crate::error::{Result, StateError};
use crate::kernel::{Grace, GraceClock, memory};

/// Edits get twice the size of their image, and this much more. They keep it all mapped, so it should be no larger.
const LEAST_ROOM_FOR_EDITS: u32 = 256 << 10;

pub struct ArenaAllocator {
    half_bytes: u32,
    /// The half in which the published image starts: 0 or 1.
    half: u32,
    /// How much is taken, from the start of that half.
    used: u32,
    last_image_bytes: u32,
    clock: GraceClock,
    /// After this, no packet is reading the other half.
    other_half_free: Grace,
}

impl ArenaAllocator {
    pub fn empty(view: TableView) -> Self {
        Self {
            half_bytes: (view.layout.arena.bytes - ARENA_HEADER_BYTES) / 128 * 64,
            half: 0,
            used: 0,
            last_image_bytes: 0,
            clock: GraceClock::default(),
            other_half_free: Grace::default(),
        }
    }

    /// For an arena that an earlier process wrote. How far its edits went is unknown, so its half counts as full.
    pub fn in_use(view: TableView) -> Result<Self> {
        let empty = Self::empty(view);
        let (_, miss) = root(view)?;
        let half = (miss >= empty.start_of(1)).into();

        let end = read_tail(view)?.map_or(0, |tail| tail.end);
        let used = end.saturating_sub(empty.start_of(half)).max(empty.half_bytes);
        Ok(Self { half, used, other_half_free: empty.clock.next(), ..empty })
    }

    /// The offset from which nothing has been written in the present half.
    pub fn top(&self) -> u32 {
        self.start_of(self.half) + self.used
    }

    /// Notes that edits have written up to `top`.
    pub fn raise_top(&mut self, top: u32) {
        self.used = self.used.max(top - self.start_of(self.half));
    }

    /// Has `build` make an image for a free place, given its offset and the most bytes that an image can take. The
    /// image takes at least `least_bytes`.
    pub fn place(
        &self,
        view: TableView,
        least_bytes: usize,
        mut build: impl FnMut(u32, u32) -> Result<Image, StateError>,
    ) -> Result<Image, StateError> {
        let cramped = || StateError::Cramped { table: view.declared.name.clone() };
        if self.used > self.half_bytes {
            return Err(cramped());
        }

        match self.place_in_a_half(least_bytes, |start| build(start, self.half_bytes)) {
            Err(StateError::NoRoom { .. }) if view.layout.arena.may_be_cramped => {
                if self.used == 0 {
                    build(self.start_of(0), 2 * self.half_bytes)
                } else {
                    Err(cramped())
                }
            }
            outcome => outcome,
        }
    }

    fn place_in_a_half(
        &self,
        least_bytes: usize,
        mut build: impl FnMut(u32) -> Result<Image, StateError>,
    ) -> Result<Image, StateError> {
        let used = self.used.next_multiple_of(64);
        let room = self.half_bytes - used;
        if used == 0 || least_bytes + self.last_image_bytes as usize <= room as usize {
            let image = build(self.start_of(self.half) + used)?;
            if image.bytes() <= room {
                return Ok(image);
            }
        }

        build(self.start_of(1 - self.half))
    }

    /// Copies the image into the arena, and points the root at it.
    pub fn publish(&mut self, view: TableView, mut image: Image) -> Result<()> {
        let half = (image.start() >= self.start_of(1)).into();
        if half != self.half {
            self.clock.wait_for(self.other_half_free)?;
        }

        let end = image.start() + image.bytes();
        let limit = if end > self.start_of(1) { self.start_of(2) } else { self.start_of(1) };
        image.set_room(limit.min(end + 2 * image.bytes() + LEAST_ROOM_FOR_EDITS));

        for (word, value) in window(view, image.start(), image.bytes())?.iter().zip(image.words()) {
            word.store(value, Ordering::Relaxed);
        }
        window(view, 0, 8)?[0].store(image.root(), Ordering::SeqCst);

        if half != self.half {
            self.other_half_free = self.clock.next();
            self.clock.begin();
        }

        self.half = half;
        self.used = end - self.start_of(half);
        self.last_image_bytes = image.bytes();
        Ok(())
    }

    fn start_of(&self, half: u32) -> u32 {
        ARENA_HEADER_BYTES + half * self.half_bytes
    }
}

/// The rows of the entries that packets see, without their links.
pub fn read_rows(view: TableView) -> Result<Vec<u64>> {
    Ok(map_image(view)?.map_or(Vec::new(), |region| index::read(view.layout, &region)))
}

/// The default action's row.
pub fn read_miss(view: TableView) -> Result<Option<Vec<u64>>> {
    Ok(read_tail(view)?.map(|tail| tail.miss))
}

pub fn count_entries(view: TableView) -> Result<u32> {
    Ok(read_tail(view)?.map_or(0, |tail| tail.entry_count))
}

/// `None` until an image has been published.
pub fn map_image(view: TableView) -> Result<Option<Region>> {
    let Some(Tail { origin, end, .. }) = read_tail(view)? else { return Ok(None) };
    let (index, miss) = root(view)?;
    let contents = miss + 8 * view.layout.row.words as u32;

    // Earlier releases left no end. Their images are only read, and all that is read lies before the contents' end.
    let end = end.max(contents + 8 * Image::CONTENTS_WORDS as u32);
    Ok(Some(Region { mapped: window(view, origin, end - origin)?, start: origin, index, miss, contents }))
}

/// The default action's row, and the table of contents that follows it.
struct Tail {
    miss: Vec<u64>,
    origin: u32,
    entry_count: u32,
    end: u32,
}

/// `None` until an image has been published.
fn read_tail(view: TableView) -> Result<Option<Tail>> {
    let (_, offset) = root(view)?;
    if offset == 0 {
        return Ok(None);
    }

    let words = view.layout.row.words;
    let mut miss = memory::load(&window(view, offset, (words + Image::CONTENTS_WORDS) as u32 * 8)?);
    let contents = miss.split_off(words);
    let (origin, _) = halves(contents[0]);
    let (entry_count, end) = halves(contents[1]);
    Ok(Some(Tail { miss, origin, entry_count, end }))
}

/// The offsets of the index and of the default action.
fn root(view: TableView) -> Result<(u32, u32)> {
    Ok(halves(window(view, 0, 8)?[0].load(Ordering::Acquire)))
}

fn window(view: TableView, offset: u32, bytes: u32) -> Result<memory::MappedWords> {
    let arena = view.layout.arena;
    view.storage.maps.window(arena.map, arena.offset + offset, bytes)
}
