//! Table lookup, by a scan of every entry.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use num_bigint::BigUint;
use p4k_artifact::interface::{self, Field, FieldKind};
use p4k_artifact::state::{ActionCall, Entry, Match, MeterRates, ProfileState, TableState, Target};
use p4k_artifact::{GroupId, Value};

use crate::observer::Origin;

/// What tells an entry from the others of its table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId {
    pub key: Vec<Match>,
    pub priority: u32,
}

#[derive(Clone, Debug)]
pub struct Table<'p> {
    declared: &'p interface::Table,
    state: TableState,
    /// What the data plane has inserted. It may hold the table's `size` on top of the other entries, which
    /// win ties.
    learned: BTreeMap<Vec<Match>, Learned>,
}

#[derive(Clone, Debug)]
struct Learned {
    entry: Entry,
    last_hit: u64,
}

impl<'p> Table<'p> {
    pub fn new(declared: &'p interface::Table) -> Self {
        Self { declared, state: TableState::default(), learned: BTreeMap::new() }
    }

    pub fn apply(&mut self, state: Option<&TableState>) {
        self.state = state.cloned().unwrap_or_default();
    }

    /// In the order that settles ties.
    fn entries(&self) -> impl Iterator<Item = (&Entry, Origin<'_>)> {
        let learned = self.learned.values().map(|learned| (&learned.entry, Origin::DataPlane));
        let in_program = self.declared.entries.iter().filter(|entry| !self.state.has_deleted(entry));
        let in_program = in_program.map(|entry| (entry, Origin::ProgramText));
        let from_control_plane =
            self.state.batches.iter().flat_map(|batch| {
                batch.entries.iter().map(|entry| (entry, Origin::ControlPlane(&batch.owner)))
            });

        from_control_plane.chain(in_program).chain(learned)
    }

    pub fn holds(&self, id: &EntryId) -> bool {
        self.entries().any(|(entry, _)| entry.priority == id.priority && entry.key == id.key)
    }

    pub fn find(&self, key: &[Value]) -> Option<(&Entry, Origin<'_>)> {
        let uses_priorities = self.declared.uses_priorities();
        let precedence = |entry: &Entry| if uses_priorities { entry.priority } else { prefix_length(entry) };

        // `min_by_key` takes the first of equals, where `max_by_key` would take the last.
        self.entries()
            .filter(|(entry, _)| self.is_match(entry, key))
            .min_by_key(|(entry, _)| Reverse(precedence(entry)))
    }

    fn is_match(&self, entry: &Entry, key: &[Value]) -> bool {
        let mut fields = entry.key.iter().zip(key).zip(&self.declared.keys);
        fields.all(|((wanted, value), declared)| matches(wanted, value, &declared.field))
    }

    /// What runs for an entry, or for a miss.
    pub fn action<'a>(
        &'a self,
        entry: Option<&'a Entry>,
        profile: Option<&'a ProfileState>,
        selector_hash: u32,
    ) -> Option<&'a ActionCall> {
        let default = self.state.default_action.as_ref().or(self.declared.default_action.as_ref());
        match entry.map(|entry| &entry.target) {
            None => default,
            Some(Target::Nothing) => None,
            Some(Target::Action(call)) => Some(call),
            Some(Target::Member(member)) => {
                profile.and_then(|profile| profile.members.get(member)).or(default)
            }
            Some(Target::Group(group)) => profile
                .and_then(|profile| select_member(profile, *group, selector_hash))
                .or(self.declared.empty_group_action.as_ref())
                .or(default),
        }
    }

    /// The rates of the direct meter for an entry, or for a miss.
    pub fn meter_rates(&self, entry: Option<&Entry>) -> Option<MeterRates> {
        entry.map_or(self.state.default_meter, |entry| entry.meter.as_deref().copied())
    }

    /// Returns false if the table is full.
    pub fn insert(&mut self, key: Vec<Value>, call: ActionCall, idle_timeout_ns: u64, now: u64) -> bool {
        let key = exact(key);
        if !self.learned.contains_key(&key) && self.learned.len() >= self.declared.size as usize {
            return false;
        }

        let entry = Entry {
            key: key.clone(),
            priority: 0,
            target: Target::Action(call),
            meter: None,
            idle_timeout_ns,
        };
        self.learned.insert(key, Learned { entry, last_hit: now });
        true
    }

    pub fn delete(&mut self, key: Vec<Value>) {
        self.learned.remove(&exact(key));
    }

    pub fn note_hit(&mut self, id: &EntryId, now: u64) {
        if let Some(learned) = self.learned.get_mut(&id.key) {
            learned.last_hit = now;
        }
    }

    pub fn set_idle_time(&mut self, id: &EntryId, idle_timeout_ns: u64) {
        if let Some(learned) = self.learned.get_mut(&id.key) {
            learned.entry.idle_timeout_ns = idle_timeout_ns;
        }
    }

    /// Removes the learned entries that have been idle too long, and says whether there were any.
    pub fn expire(&mut self, now: u64) -> bool {
        let before = self.learned.len();
        self.learned.retain(|_, Learned { entry, last_hit }| {
            entry.idle_timeout_ns == 0 || now - *last_hit <= entry.idle_timeout_ns
        });
        self.learned.len() < before
    }
}

/// The action of the group's member that a hash selects, in proportion to the members' weights.
fn select_member(profile: &ProfileState, group: GroupId, selector_hash: u32) -> Option<&ActionCall> {
    let members = profile.groups.get(&group)?;
    let total: u64 = members.iter().map(|member| u64::from(member.weight)).sum();
    let position = u64::from(selector_hash).checked_rem(total)?;

    let mut passed = 0;
    let chosen = members.iter().find(|member| {
        passed += u64::from(member.weight);
        position < passed
    })?;
    profile.members.get(&chosen.member)
}

fn exact(key: Vec<Value>) -> Vec<Match> {
    key.into_iter().map(Match::Exact).collect()
}

fn prefix_length(entry: &Entry) -> u32 {
    entry.key.iter().map(|key| if let Match::Prefix { length, .. } = key { *length } else { 0 }).sum()
}

fn matches(wanted: &Match, value: &Value, field: &Field) -> bool {
    match wanted {
        Match::Exact(wanted) => wanted == value,
        Match::Prefix { value: wanted, length } => {
            (&wanted.0 ^ &value.0).bits() <= u64::from(field.width.saturating_sub(*length))
        }
        Match::Masked { value: wanted, mask } => &value.0 & &mask.0 == wanted.0,
        Match::Range { low, high } => {
            // Flipping the sign bit makes unsigned order the signed one.
            let sign =
                BigUint::from(u8::from(field.kind == FieldKind::Signed)) << field.width.saturating_sub(1);
            (&low.0 ^ &sign..=&high.0 ^ &sign).contains(&(&value.0 ^ &sign))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn byte(kind: FieldKind) -> Field {
        Field { name: String::new(), width: 8, kind, type_name: None }
    }

    #[test]
    fn a_range_compares_as_its_field_does() {
        let around_zero = Match::Range { low: 0xfe.into(), high: 2.into() };
        let inside = |kind: FieldKind| {
            (0..256)
                .filter(|&value| matches(&around_zero, &value.into(), &byte(kind.clone())))
                .collect::<Vec<_>>()
        };
        assert_eq!(inside(FieldKind::Signed), [0, 1, 2, 0xfe, 0xff]);
        assert!(inside(FieldKind::Unsigned).is_empty());
    }

    #[test]
    fn a_prefix_matches_the_values_under_it() {
        let prefix = Match::Prefix { value: 0x44.into(), length: 6 };
        let inside = (0..256).filter(|&value| matches(&prefix, &value.into(), &byte(FieldKind::Unsigned)));
        assert_eq!(inside.collect::<Vec<_>>(), [0x44, 0x45, 0x46, 0x47]);
    }
}
