//! The index for exact keys: a perfect hash in two levels.
//!
//! A key's hash picks a bucket. The bucket has a block of rows, and a multiplier that sends each of its keys to a row
//! of its own. To find one, random multipliers are tried. Three keys get three buckets:
//!
//! ```text
//! index     3 | two seeds for each word of the key
//! buckets   0: default action's row, 0 rows
//!           1: block X, 1 row
//!           2: block Y, 2 rows, multiplier m
//! block X   key B
//! block Y   key C | key A
//! ```
//!
//! Say that the hash of key A has the high half `0xc0000000`, three quarters of 2^32. Its bucket is then
//! 0.75 * 3, rounded down: 2. Its fingerprint, the XOR of the two halves, times `m` wraps to `0x90000000`, say,
//! which is 0.5625 of 2^32. Its row is 0.5625 * 2, rounded down: 1. The lookup compares the key with that one row,
//! and takes the default action if they differ.
//!
//! An edit writes a new block for one bucket, and then stores the bucket, which is one word.
//!
//! A few short keys are compared sooner than they are hashed. Their image is four rows, and each change builds one.

use p4k_artifact::layout::{TableLayout, editable_hash_size};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::editor::{Edit, Place};
use super::heap::{Heap, MustRebuild, Space};
use super::image::Image;
use super::key::value;
use super::region::Region;
use crate::bits::{halves, pair};
use crate::state::row::RowHeader;

/// A multiplier's low bits are the length of its block.
const LENGTH_BITS: u32 = 63;
/// After this many multipliers, a block gets one more row, which is a copy of the default action's.
const TRIES: u32 = 256;
/// As `P4K_FEW_ROWS` and `P4K_FEW_ROWS_KEY_WORDS`.
const FEW_ROWS: usize = 4;
const FEW_ROWS_KEY_WORDS: u32 = 2;

#[derive(Clone, Copy)]
struct HashedRow<'a> {
    bucket: u32,
    fingerprint: u32,
    row: &'a [u64],
}

struct Hasher {
    seeds: Vec<u64>,
    bucket_count: u32,
    random: SmallRng,
}

pub fn build(layout: &TableLayout, rows: &[&[u64]], miss: &[u64], origin: u32) -> Image {
    if rows.len() <= FEW_ROWS && layout.key.words <= FEW_ROWS_KEY_WORDS {
        let padded: Vec<_> = rows.iter().copied().chain(std::iter::repeat(miss)).take(FEW_ROWS).collect();
        return Image::new(origin, &padded, miss).indexed_by(origin | 1);
    }

    loop {
        if let Some(image) = try_seeds(layout, rows, miss, origin) {
            return image;
        }
    }
}

/// `None` if the seeds give two keys of a bucket the same fingerprint, or need more rows than the layout reserves.
fn try_seeds(layout: &TableLayout, rows: &[&[u64]], miss: &[u64], origin: u32) -> Option<Image> {
    let (mut rows_left, bucket_count) = editable_hash_size(rows.len() as u32);
    // With unpredictable seeds, nobody can craft entries for which all attempts fail.
    let mut random = SmallRng::seed_from_u64(rand::random());
    let seeds = (0..2 * layout.key.words).map(|_| random.random()).collect();
    let mut hasher = Hasher { seeds, bucket_count, random };

    // Of rows with equal keys, the first wins.
    let mut hashed: Vec<_> = rows.iter().map(|row| hasher.locate(layout, row)).collect();
    hashed.sort_by_key(|it| pair(it.fingerprint, it.bucket));
    hashed.dedup_by(|a, b| a.fingerprint == b.fingerprint && value(layout, a.row) == value(layout, b.row));

    let mut image = Image::new(origin, &[], miss);
    image.set_entry_count(hashed.len());
    image.align();

    let mut buckets = vec![u64::from(image.miss()); bucket_count as usize];
    let mut block = Vec::new();
    for members in hashed.chunk_by(|a, b| a.bucket == b.bucket) {
        let multiplier = hasher.scatter(members, miss, &mut block)?;
        rows_left = rows_left.checked_sub(multiplier & LENGTH_BITS)?;
        buckets[members[0].bucket as usize] = pair(image.push(&block), multiplier);
    }

    let index = image.align();
    image.push(&[bucket_count.into()]);
    image.push(&hasher.seeds);
    image.push(&buckets);
    Some(image.indexed_by(index))
}

pub fn has_few_rows(region: &Region) -> bool {
    region.index & 1 != 0
}

pub fn read(layout: &TableLayout, region: &Region) -> Vec<u64> {
    let buckets = (0..region.u32_at(region.index)).map(|number| bucket_offset(layout, region, number));
    let mut rows = Vec::with_capacity(region.entry_count() as usize * layout.row.words);
    for bucket in buckets {
        let (_, block) = read_block(layout, region, bucket);
        rows.extend(entries_in(layout, &block).flatten());
    }
    rows
}

/// Pair-multiply-shift, as in `p4k_find_hash`.
pub fn hash(key: &[u64], seeds: &[u64]) -> u64 {
    key.iter().zip(seeds.as_chunks().0).fold(0, |sum: u64, (&word, &[first, second])| {
        let (low, high) = halves(word);
        sum.wrapping_add(first.wrapping_add(low.into()).wrapping_mul(second.wrapping_add(high.into())))
    })
}

/// Scales a fraction of 2^32 to `0..count`.
pub fn scale(fraction: u32, count: u32) -> usize {
    ((u64::from(fraction) * u64::from(count)) >> 32) as usize
}

fn bucket_offset(layout: &TableLayout, region: &Region, number: u32) -> u32 {
    region.index + 8 * (1 + 2 * layout.key.words + number)
}

/// The offset and the words of a bucket's block.
fn read_block(layout: &TableLayout, region: &Region, bucket: u32) -> (u32, Vec<u64>) {
    let (offset, multiplier) = halves(region.word(bucket));
    (offset, region.words(offset, (multiplier & LENGTH_BITS) as usize * layout.row.words))
}

fn entries_in<'a>(layout: &TableLayout, block: &'a [u64]) -> impl Iterator<Item = &'a [u64]> {
    block.chunks_exact(layout.row.words).filter(|row| RowHeader::decode(row[0]).hit)
}

impl Hasher {
    fn locate<'a>(&self, layout: &TableLayout, row: &'a [u64]) -> HashedRow<'a> {
        let (low, high) = halves(hash(value(layout, row), &self.seeds));
        HashedRow { bucket: scale(high, self.bucket_count) as u32, fingerprint: low ^ high, row }
    }

    /// Makes `block` that of a bucket with these members, and returns its multiplier.
    fn scatter(&mut self, members: &[HashedRow], miss: &[u64], block: &mut Vec<u64>) -> Option<u32> {
        let slot_of = |member: &HashedRow, multiplier: u32| {
            scale(member.fingerprint.wrapping_mul(multiplier), multiplier & LENGTH_BITS)
        };
        let separates = |&multiplier: &u32| {
            let taken = members.iter().fold(0u64, |taken, member| taken | 1 << slot_of(member, multiplier));
            taken.count_ones() as usize == members.len()
        };

        let lengths = (members.len() as u32..=LENGTH_BITS).flat_map(|length| (0..TRIES).map(move |_| length));
        let multiplier =
            lengths.map(|length| self.random.random::<u32>() & !LENGTH_BITS | length).find(separates)?;

        block.clear();
        (0..multiplier & LENGTH_BITS).for_each(|_| block.extend_from_slice(miss));
        for member in members {
            block[slot_of(member, multiplier) * miss.len()..][..miss.len()].copy_from_slice(member.row);
        }
        Some(multiplier)
    }
}

pub struct HashEditor {
    hasher: Hasher,
    miss: Vec<u64>,
}

impl HashEditor {
    pub fn open(layout: &TableLayout, region: &Region) -> Self {
        let hasher = Hasher {
            seeds: region.words(region.index + 8, 2 * layout.key.words as usize),
            bucket_count: region.u32_at(region.index),
            random: SmallRng::seed_from_u64(rand::random()),
        };
        Self { hasher, miss: region.words(region.miss, layout.row.words) }
    }

    /// Gives the bucket of `key` a block in which `replacement` stands for any row with that key.
    fn rewrite(
        &mut self,
        layout: &TableLayout,
        heap: &mut Heap,
        key: &[u64],
        replacement: Option<&[u64]>,
    ) -> Result<(), MustRebuild> {
        let bucket = bucket_offset(layout, &heap.region, self.hasher.locate(layout, key).bucket);
        let (old_offset, old_block) = read_block(layout, &heap.region, bucket);

        let others = entries_in(layout, &old_block).filter(|row| value(layout, row) != value(layout, key));
        let members: Vec<_> = others.chain(replacement).map(|row| self.hasher.locate(layout, row)).collect();

        let mut block = Vec::new();
        let multiplier = self.hasher.scatter(&members, &self.miss, &mut block).ok_or(MustRebuild)?;
        let offset = if block.is_empty() { heap.region.miss } else { heap.add(&block)? };

        heap.region.set_word(bucket, pair(offset, multiplier));
        if !old_block.is_empty() {
            heap.retire(old_offset, old_block.len());
        }
        Ok(())
    }
}

impl Edit for HashEditor {
    fn find(&self, layout: &TableLayout, region: &Region, row: &[u64]) -> Option<Vec<u64>> {
        let bucket = bucket_offset(layout, region, self.hasher.locate(layout, row).bucket);
        let (_, block) = read_block(layout, region, bucket);
        entries_in(layout, &block).find(|other| value(layout, other) == value(layout, row)).map(<[_]>::to_vec)
    }

    fn put(
        &mut self,
        layout: &TableLayout,
        heap: &mut Heap,
        row: &[u64],
        _: Place,
    ) -> Result<(), MustRebuild> {
        self.rewrite(layout, heap, row, Some(row))
    }

    fn remove(&mut self, layout: &TableLayout, heap: &mut Heap, row: &[u64]) -> Result<(), MustRebuild> {
        self.rewrite(layout, heap, row, None)
    }
}
