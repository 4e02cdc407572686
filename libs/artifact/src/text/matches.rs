//! Reads a match, and brings it into the one form of its key's match kind.

use super::error::ValueError;
use crate::Value;
use crate::interface::{FieldKind, Key, MatchKind};
use crate::state::Match;

impl Key {
    /// Reads `value`, `value/prefix`, `value&&&mask`, `low..high` or `_`.
    pub fn parse(&self, text: &str) -> Result<Match, ValueError> {
        let text = text.trim();
        let found = if text == "_" {
            self.wildcard()
        } else if let Some((value, mask)) = text.split_once("&&&") {
            self.parse_masked(text, value, mask)?
        } else if let Some((value, length)) = text.split_once('/') {
            self.parse_prefix(text, value, length)?
        } else if let Some((low, high)) = text.split_once("..") {
            self.parse_range(text, low, high)?
        } else {
            Some(self.exactly(self.field.parse(text)?))
        };

        found.ok_or_else(|| {
            let (kind, valid) = match self.kind {
                MatchKind::Exact => ("an exact", "a single value"),
                MatchKind::Lpm => ("an lpm", "value, value/prefix, _"),
                MatchKind::Ternary => ("a ternary", "value, value/prefix, value&&&mask, _"),
                MatchKind::Optional => ("an optional", "value, _"),
                MatchKind::Range => ("a range", "value, low..high, _"),
            };
            ValueError::WrongForm { text: text.into(), kind, valid }
        })
    }

    /// The match of `value` alone.
    pub fn exactly(&self, value: Value) -> Match {
        let width = self.field.width;
        match self.kind {
            MatchKind::Exact => Match::Exact(value),
            MatchKind::Lpm => Match::Prefix { value, length: width },
            MatchKind::Ternary | MatchKind::Optional => Match::Masked { value, mask: Value::ones(width) },
            MatchKind::Range => Match::Range { low: value.clone(), high: value },
        }
    }

    /// The match of every value. An exact key has none.
    pub fn wildcard(&self) -> Option<Match> {
        let zero = Value::default;
        Some(match self.kind {
            MatchKind::Exact => return None,
            MatchKind::Lpm => Match::Prefix { value: zero(), length: 0 },
            MatchKind::Ternary | MatchKind::Optional => Match::Masked { value: zero(), mask: zero() },
            MatchKind::Range => {
                Match::Range { low: self.rank(&zero()), high: self.rank(&Value::ones(self.field.width)) }
            }
        })
    }

    /// The match of the values that equal `value` under `mask`, if this key's match kind can express it.
    pub fn masked(&self, value: &Value, mask: &Value) -> Option<Match> {
        let width = self.field.width;
        let value = Value(&value.0 & &mask.0);

        match (self.kind, prefix_length(mask, width)) {
            (_, Some(length)) if length == width => Some(self.exactly(value)),
            (_, Some(0)) => self.wildcard(),
            (MatchKind::Ternary, _) => Some(Match::Masked { value, mask: mask.clone() }),
            (MatchKind::Lpm, Some(length)) => Some(Match::Prefix { value, length }),
            (MatchKind::Range, Some(length)) => {
                Some(Match::Range { high: Value(&value.0 | Value::ones(width - length).0), low: value })
            }
            _ => None,
        }
    }

    fn parse_masked(&self, text: &str, value: &str, mask: &str) -> Result<Option<Match>, ValueError> {
        let value = self.field.parse(value)?;
        let mask = self.field.parse(mask)?;

        match self.masked(&value, &mask) {
            Some(found) if &value.0 & &mask.0 != value.0 => {
                Err(ValueError::OutsideMask { text: text.into(), masked: self.print(&found) })
            }
            found => Ok(found),
        }
    }

    fn parse_prefix(&self, text: &str, address: &str, length: &str) -> Result<Option<Match>, ValueError> {
        let value = self.field.parse(address)?;
        let width = self.field.width;

        // The length may also be written as a netmask.
        let length = length.trim();
        let bits = match length.contains('.') {
            true => self.field.parse(length).ok().and_then(|netmask| prefix_length(&netmask, width)),
            false => length.parse().ok().filter(|bits| *bits <= width),
        };
        let bits = bits.ok_or_else(|| ValueError::PrefixLength { text: length.into(), width })?;

        let mask = Value(Value::ones(bits).0 << (width - bits));
        let network = Value(&value.0 & &mask.0);
        let found = self.masked(&value, &mask);
        if found.is_some() && network != value {
            let network = format!("{}/{bits}", self.field.print_like(&network, address));
            return Err(ValueError::HostBits { text: text.into(), network });
        }

        Ok(found)
    }

    fn parse_range(&self, text: &str, low: &str, high: &str) -> Result<Option<Match>, ValueError> {
        let bound = |bound| match self.field.parse(bound) {
            Err(ValueError::Empty) => Err(ValueError::Malformed(text.into())),
            other => other,
        };
        let low = bound(low)?;
        let high = bound(high)?;

        if self.rank(&low) > self.rank(&high) {
            return Err(ValueError::EmptyRange(text.into()));
        }
        Ok((self.kind == MatchKind::Range).then_some(Match::Range { low, high }))
    }

    /// Flips a signed field's sign bit, which maps its order to unsigned order, and back.
    fn rank(&self, value: &Value) -> Value {
        let mut bits = value.0.clone();
        if let (FieldKind::Signed, Some(sign)) =
            (&self.field.kind, u64::from(self.field.width).checked_sub(1))
        {
            bits.set_bit(sign, !value.0.bit(sign));
        }
        Value(bits)
    }
}

/// How many leading bits `mask` has, if it has no others.
pub(super) fn prefix_length(mask: &Value, width: u32) -> Option<u32> {
    let ones = mask.0.count_ones();
    let contiguous = mask.0.trailing_zeros().is_none_or(|zeros| zeros + ones == u64::from(width));
    u32::try_from(ones).ok().filter(|_| contiguous)
}
