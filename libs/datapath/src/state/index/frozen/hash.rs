//! The index for exact keys: a perfect hash, built by hash and displace.
//!
//! A key's hash picks a bucket, and the bucket holds a multiplier that sends each of its keys to a row of its
//! own. To build it, the largest buckets go first, and each tries random multipliers until all its keys land in
//! free rows. Three keys get six rows and two buckets:
//!
//! ```text
//! rows         0 default | 1 key B | 2 default | 3 key A | 4 key C | 5 default
//!              default action
//! multipliers  m0 | m1
//! index        offset of the multipliers, 2 | offset of the rows, 6 | two seeds for each word of the key
//! ```
//!
//! Say that the hash of key A has the high half `0xc0000000`, three quarters of 2^32. Its bucket is then
//! 0.75 * 2, rounded down: 1. Its fingerprint, the XOR of the two halves, times `m1` wraps to `0x90000000`, say,
//! which is 0.5625 of 2^32. Its row is 0.5625 * 6, rounded down: 3. The lookup compares the key with that one row,
//! and takes the default action if they differ. Unused rows are copies of the default action's.

use p4k_artifact::layout::{TableLayout, hash_size};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::bits::{halves, pair};
use crate::state::index::hash::{hash, scale};
use crate::state::index::image::Image;
use crate::state::index::key::value;

/// A bucket that fails this often has keys that no multiplier separates, so new seeds are drawn.
const MAX_TRIES: u32 = 1 << 12;
const VACANT: u32 = u32::MAX;

pub fn build(layout: &TableLayout, rows: &[&[u64]], miss: &[u64], origin: u32) -> Image {
    let (slot_count, bucket_count) = hash_size(rows.len() as u32);
    // With unpredictable seeds, nobody can craft entries that keep this loop running.
    let mut random = SmallRng::seed_from_u64(rand::random());

    loop {
        let seeds: Vec<u64> = (0..2 * layout.key.words).map(|_| random.random()).collect();
        let buckets = Buckets::new(layout, rows, &seeds, bucket_count);
        let Some(Placement { multipliers, slots }) = buckets.scatter(slot_count, &mut random) else {
            continue;
        };

        let placed: Vec<_> = slots.iter().map(|&at| rows.get(at as usize).copied().unwrap_or(miss)).collect();
        let mut image = Image::new(origin, &placed, miss);

        let multipliers = image.push_u32s(&multipliers);
        image.align();
        let index = image.push(&[pair(multipliers, bucket_count), pair(origin, slot_count)]);
        image.push(&seeds);
        return image.indexed_by(index);
    }
}

#[derive(Clone, Copy, Default)]
struct HashedKey {
    row: u32,
    fingerprint: u32,
}

/// A bucket's part of all the keys.
#[derive(Clone, Copy, Default)]
struct Extent {
    start: u32,
    length: u32,
}

struct Placement {
    /// One for each bucket.
    multipliers: Vec<u32>,
    /// The number of the row that goes in each slot, or `VACANT`.
    slots: Vec<u32>,
}

/// The keys, sorted by bucket.
struct Buckets {
    extents: Vec<Extent>,
    keys: Vec<HashedKey>,
}

impl Buckets {
    fn new(layout: &TableLayout, rows: &[&[u64]], seeds: &[u64], count: u32) -> Self {
        let hashes: Vec<_> = rows.iter().map(|row| halves(hash(value(layout, row), seeds))).collect();

        // A counting sort: find each bucket's size, and from those where each starts.
        let mut extents = vec![Extent::default(); count as usize];
        for &(_, high) in &hashes {
            extents[scale(high, count)].length += 1;
        }
        let mut next = 0;
        for extent in &mut extents {
            let size = extent.length;
            *extent = Extent { start: next, length: 0 };
            next += size;
        }

        let mut keys = vec![HashedKey::default(); rows.len()];
        for (row, &(low, high)) in (0..).zip(&hashes) {
            let Extent { start, length } = &mut extents[scale(high, count)];
            let key = HashedKey { row, fingerprint: low ^ high };
            let has_same_key = |other: &HashedKey| {
                other.fingerprint == key.fingerprint
                    && value(layout, rows[other.row as usize]) == value(layout, rows[row as usize])
            };

            // Of rows with equal keys, the first wins.
            if !keys[*start as usize..][..*length as usize].iter().any(has_same_key) {
                keys[(*start + *length) as usize] = key;
                *length += 1;
            }
        }
        Self { extents, keys }
    }

    /// Finds a multiplier for each bucket, the largest first. `None` if one has none.
    fn scatter(&self, slot_count: u32, random: &mut SmallRng) -> Option<Placement> {
        let mut by_length: Vec<Vec<usize>> = Vec::new();
        for (bucket, &Extent { length, .. }) in self.extents.iter().enumerate() {
            by_length.resize_with(by_length.len().max(length as usize + 1), Vec::new);
            by_length[length as usize].push(bucket);
        }

        let mut multipliers = vec![0; self.extents.len()];
        let mut slots = vec![VACANT; slot_count as usize];
        for &bucket in by_length.iter().skip(1).rev().flatten() {
            let Extent { start, length } = self.extents[bucket];
            let keys = &self.keys[start as usize..][..length as usize];
            let mut candidates = (0..MAX_TRIES).map(|_| random.random::<u32>() | 1);
            multipliers[bucket] = candidates.find(|&multiplier| occupy(&mut slots, keys, multiplier))?;
        }

        Some(Placement { multipliers, slots })
    }
}

/// Places all of a bucket's keys, or none.
fn occupy(slots: &mut [u32], keys: &[HashedKey], multiplier: u32) -> bool {
    let count = slots.len() as u32;
    let slot_of = |key: &HashedKey| scale(key.fingerprint.wrapping_mul(multiplier), count);

    for (placed, key) in keys.iter().enumerate() {
        if slots[slot_of(key)] != VACANT {
            for key in &keys[..placed] {
                slots[slot_of(key)] = VACANT;
            }
            return false;
        }
        slots[slot_of(key)] = key.row;
    }
    true
}
