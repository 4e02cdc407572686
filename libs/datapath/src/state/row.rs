//! Turns entries into rows, and back.
//!
//! A row is a fixed number of 64-bit words. A table has only the parts that it needs:
//!
//! ```text
//! header | parameters | key value | key mask | link, priority | range bounds | member or group | idle timeout
//! ```

use std::ops::Range;

use p4k_artifact::interface::{Field, MatchKind};
use p4k_artifact::layout::{Limb, RowLayout, sign_bit};
use p4k_artifact::state::{ActionCall, Entry, Match, Target};
use p4k_artifact::{ActionId, GroupId, MemberId, Value};

use super::storage::TableView;
use crate::bits::{halves, pair};
use crate::error::StateError;

/// The upper half of a row's `target` word.
const MEMBER: u32 = 1;
const GROUP: u32 = 2;

/// A row's first word; a `struct p4k_row`.
#[derive(Clone, Copy, Default)]
pub struct RowHeader {
    pub action: Option<ActionId>,
    /// False in the default action's row.
    pub hit: bool,
    pub is_group: bool,
    /// The entry's index in the table's direct counters and meters.
    pub cell: u32,
}

impl RowHeader {
    pub fn encode(self) -> u64 {
        let action = self.action.map_or(0, |id| id.0 + 1);
        pair(action | u32::from(self.hit) << 16 | u32::from(self.is_group) << 24, self.cell)
    }

    pub fn decode(word: u64) -> Self {
        let (low, cell) = halves(word);
        let action = (low & 0xffff).checked_sub(1).map(ActionId);
        Self { action, hit: low >> 16 & 1 != 0, is_group: low >> 24 != 0, cell }
    }

    pub fn update(row: &mut [u64], change: impl FnOnce(&mut Self)) {
        let mut header = Self::decode(row[0]);
        change(&mut header);
        row[0] = header.encode();
    }
}

/// The words that tell one entry from another: its key and priority. The row's link must be zero.
pub fn identity(row: &RowLayout) -> Range<usize> {
    row.value..row.target.or(row.timeout).unwrap_or(row.words)
}

/// Sets the offset of the row that a lookup tries next, and keeps the priority.
pub fn set_link(layout: &RowLayout, row: &mut [u64], next: u32) {
    if let Some(link) = layout.link {
        row[link] = pair(next, halves(row[link]).1);
    }
}

impl TableView<'_> {
    /// Fills a row of zeros. A member's or a group's action is left to `profile::Resolver`.
    pub fn encode(self, entry: &Entry, row: &mut [u64]) -> Result<(), StateError> {
        let layout = &self.layout.row;
        RowHeader::update(row, |header| header.hit = true);
        self.encode_identity(&entry.key, entry.priority, row)?;

        match (&entry.target, layout.target) {
            (Target::Action(call), _) => self.encode_call(call, row)?,
            (Target::Member(id), Some(at)) => row[at] = pair(id.0, MEMBER),
            (Target::Group(id), Some(at)) => row[at] = pair(id.0, GROUP),
            (Target::Nothing, _) => {}
            (_, None) => return Err(self.malformed("a member or a group, since it has no profile")),
        }

        if let Some(at) = layout.timeout {
            row[at] = entry.idle_timeout_ns;
        }
        Ok(())
    }

    /// Fills the words of a row of zeros that tell its entry from others.
    pub fn encode_identity(self, key: &[Match], priority: u32, row: &mut [u64]) -> Result<(), StateError> {
        if let Some(at) = self.layout.row.link.filter(|_| self.layout.uses_priorities) {
            row[at] = pair(0, priority);
        }
        self.encode_key(key, row)
    }

    /// The row's parameters must be zeros.
    pub fn encode_call(self, call: &ActionCall, row: &mut [u64]) -> Result<(), StateError> {
        let packing = self.layout.params.get(call.action.index());
        let packing = packing.filter(|packing| packing.fields.len() == call.params.len());
        let packing = packing.ok_or_else(|| self.malformed("an action or parameters that it lacks"))?;

        packing.pack(&call.params, &mut row[1..]);
        RowHeader::update(row, |header| header.action = Some(call.action));
        Ok(())
    }

    fn encode_key(self, key: &[Match], row: &mut [u64]) -> Result<(), StateError> {
        let layout = &self.layout.row;
        if key.len() != self.declared.keys.len() {
            return Err(self.malformed("the wrong number of keys"));
        }

        let mut bounds = layout.ranges;
        for ((wanted, declared), limbs) in key.iter().zip(&self.declared.keys).zip(&self.layout.key.fields) {
            let field = &declared.field;
            let prefix = |length: u32, at: usize| prefix_mask(field, limbs[at], at, length);

            for (at, limb) in limbs.iter().enumerate() {
                let (value, mask) = match (declared.kind, wanted) {
                    (MatchKind::Exact, Match::Exact(value)) => (value, u64::MAX),
                    (MatchKind::Lpm, Match::Prefix { value, length }) => (value, prefix(*length, at)),
                    (MatchKind::Ternary | MatchKind::Optional, Match::Masked { value, mask }) => {
                        (value, mask.limb(at))
                    }
                    (MatchKind::Range, Match::Range { low, high }) => {
                        row[bounds] = low.limb(at) ^ sign_bit(field, at);
                        row[bounds + 1] = high.limb(at) ^ sign_bit(field, at);
                        bounds += 2;
                        // An index can hash the bits that all of the range has in common.
                        (low, prefix(common_prefix(field, low, high), at))
                    }
                    _ => return Err(self.malformed("a key of the wrong match kind")),
                };

                limb.put(value.limb(at) & mask, &mut row[layout.value..]);
                if let Some(masks) = layout.mask {
                    limb.put(mask, &mut row[masks..]);
                }
            }
        }
        Ok(())
    }

    /// All but the entry's meter, which is not in its row.
    pub fn decode(self, row: &[u64]) -> Entry {
        let layout = &self.layout.row;

        let action = || self.decode_call(RowHeader::decode(row[0]).action, &row[1..]).map(Target::Action);
        let target = self.profile_target(row).or_else(action).unwrap_or(Target::Nothing);

        Entry {
            key: self.decode_key(row),
            priority: layout.link.map_or(0, |at| halves(row[at]).1),
            target,
            meter: None,
            idle_timeout_ns: layout.timeout.map_or(0, |at| row[at]),
        }
    }

    pub fn profile_target(self, row: &[u64]) -> Option<Target> {
        match halves(row[self.layout.row.target?]) {
            (id, MEMBER) => Some(Target::Member(MemberId(id))),
            (id, GROUP) => Some(Target::Group(GroupId(id))),
            _ => None,
        }
    }

    pub fn decode_call(self, action: Option<ActionId>, params: &[u64]) -> Option<ActionCall> {
        let action = action?;
        Some(ActionCall { action, params: self.layout.params.get(action.index())?.unpack(params) })
    }

    fn decode_key(self, row: &[u64]) -> Vec<Match> {
        let layout = &self.layout.row;
        let packing = &self.layout.key;
        let mut bounds = row[layout.ranges..].chunks(2);

        let mut key = Vec::new();
        for (at, declared) in self.declared.keys.iter().enumerate() {
            let value = packing.unpack_field(at, &row[layout.value..]);
            let mask = || packing.unpack_field(at, &row[layout.mask.unwrap_or(layout.value)..]);
            key.push(match declared.kind {
                MatchKind::Exact => Match::Exact(value),
                MatchKind::Lpm => Match::Prefix { value, length: mask().0.count_ones() as u32 },
                MatchKind::Ternary | MatchKind::Optional => Match::Masked { value, mask: mask() },
                MatchKind::Range => {
                    let mut low = Value::default();
                    let mut high = Value::default();
                    for (limb, pair) in bounds.by_ref().take(packing.fields[at].len()).enumerate() {
                        low.0 |= Value::from(pair[0] ^ sign_bit(&declared.field, limb)).0 << (64 * limb);
                        high.0 |= Value::from(pair[1] ^ sign_bit(&declared.field, limb)).0 << (64 * limb);
                    }
                    Match::Range { low, high }
                }
            });
        }
        key
    }

    pub fn malformed(self, fault: &'static str) -> StateError {
        StateError::Malformed { table: self.declared.name.clone(), fault }
    }
}

/// The part of a prefix's mask that falls in the field's limb number `at`.
fn prefix_mask(field: &Field, limb: Limb, at: usize, length: u32) -> u64 {
    let free_bits = field.width.saturating_sub(length).saturating_sub(64 * at as u32);
    u64::MAX.checked_shl(free_bits).unwrap_or(0) & limb.ones()
}

/// How many leading bits `low` and `high` have in common.
fn common_prefix(field: &Field, low: &Value, high: &Value) -> u32 {
    let differing = (0..field.width.div_ceil(64)).rev().find_map(|at| {
        (low.limb(at as usize) ^ high.limb(at as usize)).checked_ilog2().map(|bit| 64 * at + bit + 1)
    });
    field.width.saturating_sub(differing.unwrap_or(0))
}
