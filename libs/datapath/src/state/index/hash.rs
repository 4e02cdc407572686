//! A perfect hash, by hash and displace: the largest buckets go first, and each tries multipliers until one
//! sends all its keys to free rows.

use p4k_artifact::layout::{TableLayout, hash_size};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{Image, value};
use crate::state::memory::{halves, pair};

/// A bucket that fails so often has keys which no multiplier parts, and new seeds are drawn.
const MAX_TRIES: u32 = 1 << 12;
const VACANT: u32 = u32::MAX;

pub fn build(layout: &TableLayout, rows: &[&[u64]], miss: &[u64], origin: u32) -> Image {
    let (slot_count, bucket_count) = hash_size(rows.len() as u32);
    // Seeds that nobody can foresee keep whoever writes entries from making this loop last.
    let mut random = SmallRng::seed_from_u64(rand::random());
    loop {
        let seeds: Vec<u64> = (0..2 * layout.key.words).map(|_| random.random()).collect();
        let buckets = Buckets::new(layout, rows, &seeds, bucket_count);
        let Some((multipliers, slots)) = buckets.scatter(slot_count, &mut random) else { continue };

        let placed: Vec<_> = slots.iter().map(|&at| rows.get(at as usize).copied().unwrap_or(miss)).collect();
        let mut image = Image::new(origin, &placed, miss);
        let multipliers = image.push_u32s(&multipliers);
        image.align();
        let index = image.push(&[pair(multipliers, bucket_count), pair(origin, slot_count)]);
        image.push(&seeds);
        return image.indexed_by(index);
    }
}

fn hash(key: &[u64], seeds: &[u64]) -> u64 {
    key.iter().zip(seeds.as_chunks().0).fold(0, |sum: u64, (&word, &[first, second])| {
        let (low, high) = halves(word);
        sum.wrapping_add(first.wrapping_add(low.into()).wrapping_mul(second.wrapping_add(high.into())))
    })
}

/// Scales a fraction of 2^32 to `0..count`.
fn scale(fraction: u32, count: u32) -> usize {
    ((u64::from(fraction) * u64::from(count)) >> 32) as usize
}

#[derive(Clone, Copy, Default)]
struct Member {
    row: u32,
    fingerprint: u32,
}

struct Buckets {
    /// Each bucket's start among the members, and its length.
    extents: Vec<(u32, u32)>,
    members: Vec<Member>,
}

impl Buckets {
    fn new(layout: &TableLayout, rows: &[&[u64]], seeds: &[u64], count: u32) -> Self {
        let hashes: Vec<_> = rows.iter().map(|row| halves(hash(value(layout, row), seeds))).collect();
        let mut extents = vec![(0, 0); count as usize];
        hashes.iter().for_each(|&(_, high)| extents[scale(high, count)].1 += 1);
        let mut next = 0;
        for extent in &mut extents {
            (*extent, next) = ((next, 0), next + extent.1);
        }

        let mut members = vec![Member::default(); rows.len()];
        for (row, &(low, high)) in (0..).zip(&hashes) {
            let (start, length) = &mut extents[scale(high, count)];
            let member = Member { row, fingerprint: low ^ high };
            let has_same_key = |other: &Member| {
                other.fingerprint == member.fingerprint
                    && value(layout, rows[other.row as usize]) == value(layout, rows[row as usize])
            };
            if !members[*start as usize..][..*length as usize].iter().any(has_same_key) {
                members[(*start + *length) as usize] = member;
                *length += 1;
            }
        }
        Self { extents, members }
    }

    /// Each bucket's multiplier, and each slot's row.
    fn scatter(&self, slot_count: u32, random: &mut SmallRng) -> Option<(Vec<u32>, Vec<u32>)> {
        let mut by_length: Vec<Vec<usize>> = Vec::new();
        for (bucket, &(_, length)) in self.extents.iter().enumerate() {
            by_length.resize_with(by_length.len().max(length as usize + 1), Vec::new);
            by_length[length as usize].push(bucket);
        }
        let mut multipliers = vec![0; self.extents.len()];
        let mut slots = vec![VACANT; slot_count as usize];
        for &bucket in by_length.iter().skip(1).rev().flatten() {
            let (start, length) = self.extents[bucket];
            let members = &self.members[start as usize..][..length as usize];
            let mut candidates = (0..MAX_TRIES).map(|_| random.random::<u32>() | 1);
            multipliers[bucket] = candidates.find(|&multiplier| occupy(&mut slots, members, multiplier))?;
        }
        Some((multipliers, slots))
    }
}

/// Places all of the members or none.
fn occupy(slots: &mut [u32], members: &[Member], multiplier: u32) -> bool {
    let count = slots.len() as u32;
    let slot_of = |member: &Member| scale(member.fingerprint.wrapping_mul(multiplier), count);
    for (placed, member) in members.iter().enumerate() {
        if slots[slot_of(member)] != VACANT {
            members[..placed].iter().for_each(|member| slots[slot_of(member)] = VACANT);
            return false;
        }
        slots[slot_of(member)] = member.row;
    }
    true
}
