//! Allocates chains in the map `p4k_hops`.
//!
//! A chain lists the pipelines that a frame meets at one hook, as consecutive hops that end with a zero. Equal
//! chains are stored once. Frames read chains without a lock, so a chain is never edited: a new one is written,
//! the hook is pointed at it, and the old one is erased after an RCU grace period.
//!
//! Here an interface runs the program in slot 2, and then gains a second pipeline in slot 4:
//!
//! ```text
//! hop         0     1     2     3     4     5
//! before     end    2    end                      the hook starts at hop 1
//! written    end    2    end    2     4    end    the hook still starts at hop 1
//! switched   end    2    end    2     4    end    the hook starts at hop 3
//! erased     end   end   end    2     4    end
//! ```
//!
//! Hop 0 is always the empty chain.

use std::collections::{BTreeMap, BTreeSet};

use crate::abi::{Hop, MAX_HOPS};
use crate::error::{Error, Result};
use crate::kernel::WordArray;

#[derive(Debug)]
pub struct Chains {
    map: WordArray,
    /// Each chain's first hop.
    starts: BTreeMap<Vec<Hop>, u32>,
    /// Each chain's first hop and its length, the end marker included.
    extents: BTreeMap<u32, u32>,
    /// The search for room goes round the array, so that an erased chain's place stays empty for long.
    cursor: u32,
}

impl Chains {
    /// Reads the chains that an earlier process wrote.
    pub fn adopt(map: WordArray) -> Result<Self> {
        let hops: Vec<_> = map.read_all()?.into_iter().map(Hop::decode).collect();
        let mut chains = Self::empty(map);

        let mut first = 0;
        for chain in hops.split(|hop| hop.program == 0) {
            if !chain.is_empty() {
                chains.register(chain, first);
            }
            first += chain.len() as u32 + 1;
        }

        Ok(chains)
    }

    pub fn empty(map: WordArray) -> Self {
        Self { map, starts: BTreeMap::new(), extents: BTreeMap::new(), cursor: 1 }
    }

    /// The first hop of a chain, which is written if it is new.
    pub fn start_of(&mut self, chain: &[Hop]) -> Result<u32> {
        if chain.is_empty() {
            return Ok(0);
        }
        if let Some(&first) = self.starts.get(chain) {
            return Ok(first);
        }

        let room = |from| find_room(&self.extents, from, chain.len() as u32 + 1);
        let first =
            room(self.cursor).or_else(|| room(1)).ok_or(Error::Full { what: "hops", limit: MAX_HOPS })?;

        let words: Vec<_> = chain.iter().map(|hop| hop.encode()).collect();
        self.map.write(first, &words)?;
        self.register(chain, first);

        Ok(first)
    }

    /// The first hops of the chains that are not among `wanted`.
    pub fn other_than(&self, wanted: &BTreeSet<&[Hop]>) -> Vec<u32> {
        let kept: BTreeSet<_> = wanted.iter().filter_map(|chain| self.starts.get(*chain)).collect();
        self.extents.keys().filter(|first| !kept.contains(first)).copied().collect()
    }

    pub fn erase(&mut self, chains: &[u32]) -> Result<()> {
        let outcome = chains.iter().try_for_each(|first| {
            let length = self.extents.get(first).copied().unwrap_or_default();
            self.map.write(*first, &vec![Hop::default().encode(); length as usize])?;
            self.extents.remove(first);
            Ok(())
        });

        self.starts.retain(|_, first| self.extents.contains_key(first));
        outcome
    }

    fn register(&mut self, chain: &[Hop], first: u32) {
        let length = chain.len() as u32 + 1;
        self.starts.insert(chain.to_vec(), first);
        self.extents.insert(first, length);
        self.cursor = first + length;
    }
}

/// The first gap of `length` hops that starts at `from` or later.
fn find_room(extents: &BTreeMap<u32, u32>, from: u32, length: u32) -> Option<u32> {
    // The chain that starts before `from` may reach past it.
    let previous = extents.range(..from).next_back();
    let mut first = previous.map_or(from, |(start, taken)| from.max(start + taken));

    for (start, taken) in extents.range(from..) {
        if first + length <= *start {
            break;
        }
        first = start + taken;
    }

    (first + length <= MAX_HOPS).then_some(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_is_the_first_gap_that_is_long_enough() {
        let extents = BTreeMap::from([(1, 3), (6, 2), (11, MAX_HOPS - 13)]);
        let found = [(1, 2), (2, 2), (1, 3), (9, 2), (10, 2), (1, 4)]
            .map(|(from, length)| find_room(&extents, from, length));
        assert_eq!(found, [Some(4), Some(4), Some(8), Some(9), Some(MAX_HOPS - 2), None]);
    }
}
