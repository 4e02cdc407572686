//! The entries in a table's text, and their priorities.
//!
//! However the program counts, the result is numbered so that the higher priority wins.
//!
//! ```text
//! three entries with                     get the priorities
//! no priorities                          3, 2, 1
//! priority=10, none, priority=5          10, 9, 5
//! @priority(3), @priority(1), none       1, 3, 1
//! ```

use std::collections::HashMap;

use p4k_artifact::interface::ActionScope;

use super::{Checker, annotations};
use crate::hir::{Entry, Key, Keyset, Table};
use crate::problem::{Problem, Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast;

/// P4Runtime's priorities are positive 32-bit signed numbers.
const GREATEST_PRIORITY: u32 = i32::MAX as u32;

impl Checker<'_> {
    pub(super) fn entries(&mut self, table: &Table, written: &[ast::Entry]) -> Result<Vec<Entry>> {
        let keys = || table.keys.iter().filter(|key| !key.is_selector());
        let types: Vec<_> = keys().map(|key| key.value.ty.clone()).collect();
        let mut seen = HashMap::new();

        let mut entries = self.check_each(written, |checker, entry| {
            let span = entry.keyset.span;

            checker.annotations(&entry.annotations)?;
            let keysets = checker.keysets(&entry.keyset, &types)?;
            let is_known = keysets.iter().all(|keyset| match keyset {
                Keyset::Any => true,
                Keyset::Value(value) => value.is_known,
                Keyset::Mask(a, b) | Keyset::Range(a, b) => a.is_known && b.is_known,
                Keyset::ValueSet(..) => false,
            });
            ensure!(is_known, span, "an entry's key must be a compile-time constant");

            for (keyset, key) in keysets.iter().zip(keys()) {
                ensure_suitable(keyset, key, table.entries_are_const, span)?;
            }

            // Lowering finds the duplicates among entries that are not all exact.
            let exact_values = keysets.iter().zip(keys()).map(|(keyset, key)| match keyset {
                Keyset::Value(value) if &*key.kind.name == "exact" => value.number().cloned(),
                _ => None,
            });
            let exact_values: Option<Vec<_>> = exact_values.collect();
            if let Some(first) = exact_values.and_then(|values| seen.insert(values, span)) {
                return Err(
                    Problem::error(span, "this entry's key is a duplicate").note("the other entry", first)
                );
            }

            let action = checker.bound_action(&entry.action, &table.actions, ActionScope::DefaultOnly)?;
            Ok(Entry {
                span,
                keysets,
                action,
                priority: 0,
                is_const: entry.is_const || table.entries_are_const,
            })
        })?;

        for (entry, priority) in entries.iter_mut().zip(self.priorities(table, written)?) {
            entry.priority = priority;
        }
        Ok(entries)
    }

    /// The entries' priorities, numbered so that the higher wins.
    fn priorities(&mut self, table: &Table, entries: &[ast::Entry]) -> Result<Vec<u32>> {
        let property = |name| table.property(name).and_then(|value| value.number());
        let mut largest_wins = property("largest_priority_wins").is_none_or(|wins| wins.bit(0));
        let delta =
            property("priority_delta").map_or(1, |delta| i64::from(u32::try_from(delta).unwrap_or(u32::MAX)));
        let step = if largest_wins { -delta } else { delta };

        let mut priorities: Vec<i64> = Vec::new();
        if let Some(given) = entries.iter().find_map(|entry| entry.priority.as_ref()) {
            ensure!(
                !table.entries_are_const,
                given.span,
                "`const entries` cannot have priorities: the earlier entry wins"
            );
            let is_needed =
                table.keys.iter().any(|key| !["exact", "lpm", "selector"].contains(&&*key.kind.name));
            ensure!(is_needed, given.span, "a table with only exact and lpm keys does not use priorities");

            for entry in entries {
                priorities.push(match (&entry.priority, priorities.last()) {
                    (Some(given), _) => self.bounded_constant(given, "a priority", GREATEST_PRIORITY)?.into(),
                    (None, Some(previous)) => previous + step,
                    (None, None) => bail!(
                        entry.keyset.span,
                        "the first entry needs a priority, because a later one has one"
                    ),
                });
            }
        } else if entries.iter().any(|entry| annotations::find(&entry.annotations, "priority").is_some()) {
            // With bmv2's annotation the smaller wins, and an entry without one has its position.
            largest_wins = false;
            for (position, entry) in (1..).zip(entries) {
                let annotation = annotations::find(&entry.annotations, "priority");
                priorities.push(match annotation.and_then(|given| given.args.first()) {
                    Some(given) => {
                        self.bounded_constant(&given.value, "a priority", GREATEST_PRIORITY)?.into()
                    }
                    None => position,
                });
            }
        } else {
            let count = entries.len() as i64;
            let first = if largest_wins { 1 + (count - 1) * delta } else { 1 };
            priorities.extend((0..count).map(|position| first + position * step));
        }

        for (entry, priority) in entries.iter().zip(&priorities) {
            ensure!(
                (0..=GREATEST_PRIORITY.into()).contains(priority),
                entry.keyset.span,
                "this entry's priority, {priority}, is not from 0 to {GREATEST_PRIORITY}"
            );
        }

        let greatest = priorities.iter().copied().max().unwrap_or(0);
        Ok(priorities
            .into_iter()
            .map(|priority| if largest_wins { priority } else { greatest + 1 - priority } as u32)
            .collect())
    }
}

/// Refuses a keyset that the key's match kind cannot express.
fn ensure_suitable(keyset: &Keyset, key: &Key, is_const: bool, span: Span) -> Result<()> {
    let what = match (keyset, &*key.kind.name) {
        (Keyset::Any, "exact") if !is_const => "`_` unless the entries are `const`",
        (Keyset::Mask(..), "exact" | "optional" | "range") => "a mask",
        (Keyset::Range(..), "exact" | "optional" | "lpm" | "ternary") => "a range",
        _ => return Ok(()),
    };

    Err(Problem::error(span, format!("a key whose match kind is `{}` cannot match {what}", key.kind.name))
        .note("the key", key.value.span))
}
