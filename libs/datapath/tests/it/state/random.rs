//! Random entries and keys that often overlap, and the linear scan that gives a lookup's expected answer.

use std::collections::HashSet;

use p4k_artifact::Value;
use p4k_artifact::interface::{Field, FieldKind, Key, MatchKind, Table};
use p4k_artifact::state::{ActionCall, Entry, Match, Target};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::declare::{WIDE, entry, mark};

pub struct Generator {
    random: SmallRng,
    /// Values are drawn near these.
    centres: Vec<Value>,
}

/// Maps a range key's value to one that sorts in the field's order, signed or unsigned.
fn ordinal(field: &Field, value: &Value) -> Value {
    let sign = Value::from(u64::from(field.kind == FieldKind::Signed)).0 << (field.width - 1);
    Value(&value.0 ^ sign)
}

fn prefix_mask(width: u32, length: u32) -> Value {
    Value(Value::ones(length).0 << (width - length))
}

fn matches(field: &Field, wanted: &Match, bits: &Value) -> bool {
    match wanted {
        Match::Exact(value) => value == bits,
        Match::Prefix { value, length } => &bits.0 & prefix_mask(field.width, *length).0 == value.0,
        Match::Masked { value, mask } => &bits.0 & &mask.0 == value.0,
        Match::Range { low, high } => {
            (ordinal(field, low)..=ordinal(field, high)).contains(&ordinal(field, bits))
        }
    }
}

pub fn scan(table: &Table, entries: &[Entry], key: &[Value]) -> (bool, Option<ActionCall>) {
    let length = |wanted: &Match| if let Match::Prefix { length, .. } = wanted { *length } else { 0 };
    let rank =
        |it: &&Entry| if table.uses_priorities() { it.priority } else { it.key.iter().map(length).sum() };
    let is_match =
        |it: &&Entry| (0..key.len()).all(|at| matches(&table.keys[at].field, &it.key[at], &key[at]));

    match entries.iter().filter(is_match).rev().max_by_key(rank).map(|entry| &entry.target) {
        Some(Target::Action(call)) => (true, Some(call.clone())),
        _ => (false, table.default_action.clone()),
    }
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let mut generator = Self { random: SmallRng::seed_from_u64(seed), centres: Vec::new() };
        generator.centres =
            vec![Value::default(), Value::ones(512), generator.bits(512), generator.bits(512)];
        generator
    }

    /// At most `count`, with distinct keys and few priorities.
    pub fn entries(&mut self, table: &Table, count: usize) -> Vec<Entry> {
        let mut entries = Vec::new();
        let mut seen = HashSet::new();
        for number in 1..=2 * count as u64 {
            let key: Vec<_> = table.keys.iter().map(|key| self.wanted(key)).collect();
            let priority = if table.uses_priorities() { self.random.random_range(0..20) } else { 0 };
            let wide = ActionCall { action: WIDE, params: [9, 48, 128].map(|width| self.bits(width)).into() };
            if entries.len() < count && seen.insert((key.clone(), priority)) {
                entries.push(entry(
                    key,
                    priority,
                    Target::Action(if number % 4 == 0 { wide } else { mark(number) }),
                ));
            }
        }

        entries
    }

    /// Mostly inside an entry, or one bit away from it.
    pub fn key(&mut self, table: &Table, entries: &[Entry]) -> Vec<Value> {
        let Some(entry) = entries.get(self.random.random_range(0..=entries.len() * 9 / 8)) else {
            return table.keys.iter().map(|key| self.value(key.field.width)).collect();
        };

        let mut key: Vec<_> =
            table.keys.iter().zip(&entry.key).map(|(key, it)| self.inside(key, it)).collect();
        if let Some((declared, value)) = table.keys.iter().zip(&mut key).nth(self.random.random_range(0..12))
        {
            value.0 ^= Value::from(1).0 << self.random.random_range(0..declared.field.width);
        }
        key
    }

    fn inside(&mut self, key: &Key, wanted: &Match) -> Value {
        let width = key.field.width;
        let noise = self.value(key.field.width);
        let fill =
            |value: &Value, mask: &Value| Value(&value.0 | &noise.0 & (Value::ones(width).0 ^ &mask.0));

        match wanted {
            Match::Exact(value) => value.clone(),
            Match::Prefix { value, length } => fill(value, &prefix_mask(width, *length)),
            Match::Masked { value, mask } => fill(value, mask),
            Match::Range { low, high } => {
                let near = |value: &Value, step: u8| {
                    Value((&value.0 + Value::ones(width).0 + step) & Value::ones(width).0)
                };
                [low.clone(), high.clone(), near(low, 0), near(high, 2), noise]
                    [self.random.random_range(0..5)]
                .clone()
            }
        }
    }

    fn wanted(&mut self, key: &Key) -> Match {
        let width = key.field.width;
        let value = self.value(key.field.width);
        let length = self.random.random_range(0..=width + width / 2).min(width);
        let masked = |mask: Value| Match::Masked { value: Value(&value.0 & &mask.0), mask };

        match key.kind {
            MatchKind::Exact => Match::Exact(value),
            MatchKind::Lpm => Match::Prefix { value: Value(value.0 & prefix_mask(width, length).0), length },
            MatchKind::Optional => masked(Value::ones(width * self.random.random_range(0..=1))),
            MatchKind::Ternary if self.random.random() => masked(prefix_mask(width, length)),
            MatchKind::Ternary => masked(self.bits(width)),
            MatchKind::Range => {
                let mut ends = [value, self.value(width)];
                ends.sort_by_key(|end| ordinal(&key.field, end));
                let [low, high] = ends;
                Match::Range { low, high }
            }
        }
    }

    /// Differs from a centre in its low bits, or in a top bit.
    fn value(&mut self, width: u32) -> Value {
        let centre = &self.centres[self.random.random_range(0..self.centres.len())].0 & Value::ones(width).0;
        let low_bits = self.random.random_range(0..=width);
        let top_bit = self.random.random_range(0..=1);
        Value(centre ^ self.bits(low_bits).0 ^ Value::from(top_bit).0 << (width - 1))
    }

    fn bits(&mut self, width: u32) -> Value {
        let limbs = (0..width.div_ceil(64)).map(|at| Value::from(self.random.random::<u64>()).0 << (64 * at));
        Value(limbs.fold(Value::default().0, |all, limb| all | limb) & Value::ones(width).0)
    }
}
