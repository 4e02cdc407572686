//! Turns the entries in a table's text into the form that the control plane writes.
//!
//! ```text
//! keyset                    match kind     match
//! 0x0a00 &&& 0xff00         lpm            Prefix { value: 0x0a00, length: 8 }
//! 5                         range          Range { low: 5, high: 5 }
//! _                         ternary        Masked { value: 0, mask: 0 }
//! ```

use std::collections::HashMap;

use num_bigint::BigUint;
use p4k_artifact::interface::{FieldKind, Key, MatchKind, Table};
use p4k_artifact::state::{ActionCall, Entry, Match, Target};
use p4k_artifact::{ActionId, Value};

use super::Lowerer;
use crate::hir::{self, BoundAction, Keyset};
use crate::problem::{Problem, Result, bail};
use crate::source::Span;

impl Lowerer<'_> {
    pub(super) fn action_call(&mut self, bound: &BoundAction) -> Result<ActionCall> {
        let mut params = Vec::new();
        for value in &bound.data {
            params.append(&mut self.value(value)?.into_constants(value.span)?);
        }
        Ok(ActionCall { action: ActionId(bound.position as u32), params })
    }

    /// Returns the entries, and the positions of those that are not `const`.
    pub(super) fn entries(&mut self, written: &hir::Table, table: &Table) -> Result<(Vec<Entry>, Vec<u32>)> {
        let has_bits = |key: &&hir::Key| key.value.ty.scalar_width() != Some(0);
        let mut entries = Vec::new();
        let mut mutable = Vec::new();
        let mut seen = HashMap::new();

        for entry in &written.entries {
            let written_keys = written.keys.iter().filter(|key| !key.is_selector());
            let keysets = entry.keysets.iter().zip(written_keys).filter(|(_, key)| has_bits(key));
            let matches =
                keysets.zip(&table.keys).map(|((keyset, _), key)| self.key_match(keyset, key, entry.span));
            let Some(key) = matches.collect::<Result<Option<Vec<_>>>>()? else {
                self.problems.warn(entry.span, "this entry has an empty range, so it never matches");
                continue;
            };

            let priority = if table.uses_priorities() { entry.priority } else { 0 };
            if let Some(first) = seen.insert((key.clone(), priority), entry.span) {
                return Err(Problem::error(entry.span, "this entry's key is a duplicate")
                    .note("the other entry", first));
            }

            let target = Target::Action(self.action_call(&entry.action)?);
            mutable.extend((!entry.is_const).then_some(entries.len() as u32));
            entries.push(Entry { key, priority, target, meter: None, idle_timeout_ns: 0 });
        }

        Ok((entries, mutable))
    }

    fn constant(&mut self, expr: &hir::Expr) -> Result<BigUint> {
        let mut constants = self.value(expr)?.into_constants(expr.span)?;
        Ok(constants.pop().unwrap_or_default().0)
    }

    /// `None` for an empty range. The type checker has made sure that the keyset suits the match kind.
    fn key_match(&mut self, keyset: &Keyset, key: &Key, span: Span) -> Result<Option<Match>> {
        let width = key.field.width;
        let ones = Value::ones(width).0;
        // Flipping this bit makes signed numbers compare as unsigned ones do.
        let sign = if key.field.kind == FieldKind::Signed {
            BigUint::from(1u8) << (width - 1)
        } else {
            BigUint::ZERO
        };

        let (value, mask) = match keyset {
            Keyset::Any | Keyset::ValueSet(..) => (BigUint::ZERO, BigUint::ZERO),
            Keyset::Value(value) => (self.constant(value)?, ones.clone()),
            Keyset::Mask(value, mask) => (self.constant(value)?, self.constant(mask)?),
            Keyset::Range(low, high) => {
                let low = self.constant(low)?;
                let high = self.constant(high)?;
                return Ok((&low ^ &sign <= &high ^ &sign)
                    .then_some(Match::Range { low: Value(low), high: Value(high) }));
            }
        };

        let value = Value(value & &mask);
        let length = mask.count_ones() as u32;
        Ok(Some(match key.kind {
            MatchKind::Exact => Match::Exact(value),
            MatchKind::Lpm if mask == &ones ^ Value::ones(width - length).0 => {
                Match::Prefix { value, length }
            }
            MatchKind::Lpm => bail!(span, "`{}` is an lpm key, so its mask must be a prefix", key.field.name),
            MatchKind::Ternary | MatchKind::Optional => Match::Masked { value, mask: Value(mask) },
            MatchKind::Range if length == 0 => Match::Range { high: Value(ones ^ &sign), low: Value(sign) },
            MatchKind::Range => Match::Range { low: value.clone(), high: value },
        }))
    }
}
