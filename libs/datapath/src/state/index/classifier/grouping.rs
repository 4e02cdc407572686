//! Shares a classifier's rules out among groups.
//!
//! A lookup probes every group and walks one chain in each, so there should be few groups and short chains.
//! A mask with fewer bits admits more rules but tells fewer apart. Each round takes the mask that does best
//! by that trade among the rules that are left, so rules of many different masks come to share one group.
//!
//! For example, the masks of these rules have the first four bits in common, and those bits tell them apart. One
//! group with the mask `11110000` holds all three, in chains of one:
//!
//! ```text
//! 0001 ****
//! 0010 01**
//! 0111 0110
//! ```

use p4k_artifact::layout::CLASSIFIER_MAX_GROUPS;

/// A chain longer than this is left for a later group with more bits. It grows as the groups get many.
pub const LONG_CHAIN: u32 = 8;
/// What probing a group costs, in rules compared.
const PROBE_COST: f64 = 2.0;
/// How many rules are looked at to pick a mask's next bit.
const SAMPLE: usize = 256;
/// Fewer rules are quick enough to group afresh at each change.
const LARGE: usize = 4096;

/// Each rule's value and then its mask.
pub struct Rules {
    key_words: usize,
    words: Vec<u64>,
}

pub struct Group {
    pub mask: Vec<u64>,
    /// The numbers of its rules, in ascending order. There is at least one.
    pub members: Vec<u32>,
}

/// Decides which rules a group takes: those that match on all of `mask`, unless their chain would be too long.
#[derive(Clone, Default)]
struct GroupSpec {
    mask: Vec<u64>,
    max_chain: u32,
}

/// The masks that were chosen last time. Choosing them is most of the work, and a small change keeps them good.
#[derive(Clone, Default)]
pub struct MaskCache {
    masks: Vec<GroupSpec>,
    /// About how many entries have changed since.
    changes: usize,
}

impl MaskCache {
    pub fn after(&self, changes: usize) -> Self {
        Self { masks: self.masks.clone(), changes: self.changes + changes }
    }

    pub fn note_change(&mut self) {
        self.changes += 1;
    }
}

pub fn partition(rules: &Rules, mask_cache: &mut MaskCache) -> Vec<Group> {
    if rules.len() >= LARGE && !mask_cache.masks.is_empty() && mask_cache.changes < rules.len() / 8 {
        let (groups, _) = partition_with(rules, &mask_cache.masks);
        if groups.len() <= mask_cache.masks.len() + 2 {
            return groups;
        }
    }

    let (groups, masks) = partition_with(rules, &[]);
    *mask_cache = MaskCache { masks, changes: 0 };
    groups
}

/// Uses the `cached` specs first, and then chooses new ones. Also returns the spec of each group.
fn partition_with(rules: &Rules, cached: &[GroupSpec]) -> (Vec<Group>, Vec<GroupSpec>) {
    let mut left: Vec<u32> = (0..rules.len() as u32).collect();
    let mut groups = Vec::new();
    let mut specs = Vec::new();
    let mut cached = cached.iter().cloned();

    while !left.is_empty() {
        // The last group must take all that is left.
        let spec = if groups.len() + 1 == CLASSIFIER_MAX_GROUPS as usize {
            GroupSpec { mask: rules.common_mask(&left), max_chain: u32::MAX }
        } else {
            cached.next().unwrap_or_else(|| choose(rules, &left, LONG_CHAIN + groups.len() as u32))
        };

        let admitted: Vec<_> = left.iter().copied().filter(|&rule| rules.admits(&spec.mask, rule)).collect();
        let chains = admitted.iter().zip(rules.chain_lengths(&admitted, &spec.mask));
        let members: Vec<_> =
            chains.filter(|&(_, length)| length <= spec.max_chain).map(|(&rule, _)| rule).collect();

        if !members.is_empty() {
            let mut placed = members.iter().peekable();
            left.retain(|rule| placed.next_if_eq(&rule).is_none());
            groups.push(Group { mask: spec.mask.clone(), members });
            specs.push(spec);
        }
    }

    (groups, specs)
}

/// Starts from the bits that all rules match on, and adds those that lose the fewest rules. Returns the best
/// mask on that way, with a longest chain under which it places at least one rule.
fn choose(rules: &Rules, left: &[u32], max_chain: u32) -> GroupSpec {
    let mut admitted = left.to_vec();
    let mut best = GroupSpec::default();
    let mut best_score = 0.0;

    // Stop when the admitted rules could not score higher even in chains of one.
    while admitted.len() as f64 / (PROBE_COST + 1.0) > best_score {
        let mask = rules.common_mask(&admitted);
        let lengths = rules.chain_lengths(&admitted, &mask);
        let next = next_bit(rules, &admitted, &mask);

        // If no bit parts the rules of a long chain, another group would not shorten it.
        let max_chain = if next.is_none() { u32::MAX } else { max_chain };
        let score = score(&lengths, max_chain);
        if score > best_score {
            best_score = score;
            best = GroupSpec { mask, max_chain };
        }

        let Some((word, bit)) = next else { break };
        admitted.retain(|&rule| rules.mask(rule)[word] >> bit & 1 != 0);
    }

    best
}

/// The rules that a group would place for each unit of what it costs a lookup, given each rule's chain length.
fn score(lengths: &[u32], max_chain: u32) -> f64 {
    let mut placed = 0.0;
    let mut compared = 0.0;
    for &length in lengths.iter().filter(|&&length| length <= max_chain) {
        placed += 1.0;
        compared += f64::from(length);
    }

    if placed > 0.0 { placed / (PROBE_COST + compared / placed) } else { 0.0 }
}

/// Of the bits outside `mask` in which rules differ, the word and position of the one that most match on.
fn next_bit(rules: &Rules, admitted: &[u32], mask: &[u64]) -> Option<(usize, usize)> {
    // For each bit, how many of the sampled rules want a zero and how many a one.
    let mut tally = vec![[0u32; 2]; 64 * rules.key_words];
    for &rule in admitted.iter().step_by(admitted.len().div_ceil(SAMPLE)) {
        for (word, ((value, own), taken)) in
            rules.value(rule).iter().zip(rules.mask(rule)).zip(mask).enumerate()
        {
            let mut bits = own & !taken;
            while bits != 0 {
                let bit = bits.trailing_zeros();
                tally[64 * word + bit as usize][(value >> bit & 1) as usize] += 1;
                bits &= bits - 1;
            }
        }
    }

    let distinguishing = tally.iter().enumerate().filter(|(_, [zeros, ones])| *zeros > 0 && *ones > 0);
    let (bit, _) = distinguishing.max_by_key(|(_, [zeros, ones])| (zeros + ones, *zeros.min(ones)))?;
    Some((bit / 64, bit % 64))
}

/// As `p4k_mix` hashes a key that matches a rule with this value, in a group with this mask.
pub fn hash(value: &[u64], mask: &[u64]) -> u64 {
    let mut hash = 0u64;
    for (value, mask) in value.iter().zip(mask) {
        hash = (hash ^ hash >> 32 ^ value & mask).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
    hash
}

/// Whether a rule matches on every bit of a group's mask.
pub fn admits(group_mask: &[u64], rule_mask: &[u64]) -> bool {
    group_mask.iter().zip(rule_mask).all(|(wanted, own)| wanted & !own == 0)
}

impl Rules {
    pub fn new<'a>(key_words: usize, rules: impl Iterator<Item = (&'a [u64], &'a [u64])>) -> Self {
        let mut words = Vec::with_capacity(rules.size_hint().0 * 2 * key_words);
        for (value, mask) in rules {
            words.extend_from_slice(value);
            words.extend_from_slice(mask);
        }
        Self { key_words, words }
    }

    pub fn hash(&self, rule: u32, mask: &[u64]) -> u64 {
        hash(self.value(rule), mask)
    }

    fn len(&self) -> usize {
        self.words.len() / (2 * self.key_words)
    }

    fn value(&self, rule: u32) -> &[u64] {
        &self.words[2 * rule as usize * self.key_words..][..self.key_words]
    }

    fn mask(&self, rule: u32) -> &[u64] {
        &self.words[(2 * rule as usize + 1) * self.key_words..][..self.key_words]
    }

    fn admits(&self, mask: &[u64], rule: u32) -> bool {
        admits(mask, self.mask(rule))
    }

    fn common_mask(&self, rules: &[u32]) -> Vec<u64> {
        let common =
            |word: usize| rules.iter().fold(u64::MAX, |common, &rule| common & self.mask(rule)[word]);
        (0..self.key_words).map(common).collect()
    }

    /// For each rule, how many would share its bucket.
    fn chain_lengths(&self, rules: &[u32], mask: &[u64]) -> Vec<u32> {
        let mut counts = vec![0; (4 * rules.len()).next_power_of_two().max(64)];
        let shift = 64 - counts.len().ilog2();
        let mut buckets: Vec<_> = rules.iter().map(|&rule| (self.hash(rule, mask) >> shift) as u32).collect();

        for &bucket in &buckets {
            counts[bucket as usize] += 1;
        }

        // The lengths take the place of the bucket numbers.
        for bucket in &mut buckets {
            *bucket = counts[*bucket as usize];
        }
        buckets
    }
}
