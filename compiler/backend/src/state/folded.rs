//! Tables whose few entries can never change, as comparisons with constants.
//!
//! ```text
//! const entries = {             if ((key[0] & 0xffffULL) == 0x800ULL) {
//!     0x0800: route();    =>        m->hit = 1;
//! }                                 m->action = 0U;
//!                                   return;
//!                               }
//! ```

use std::cmp::Reverse;

use p4k_artifact::Value;
use p4k_artifact::interface::{Field, Table};
use p4k_artifact::layout::{Index, TableLayout, sign_bit};
use p4k_artifact::state::{ActionCall, Entry, Match, Target};

use super::{CSource, fields};

/// With more entries an index is as fast, and easier on the verifier.
const MAX_ENTRIES: usize = 8;

/// Which lookups the comparisons answer.
pub enum Coverage {
    /// Hits and misses.
    Complete,
    /// The default action can change, so a miss must read it from the arena.
    HitsOnly,
}

impl Coverage {
    pub fn is_complete(&self) -> bool {
        matches!(self, Self::Complete)
    }
}

pub fn applies(table: &Table, layout: &TableLayout) -> bool {
    let is_fixed = table.entries_are_const || layout.index == Index::None;
    let needs_rows = layout.cells > 0 || layout.learnt.is_some() || table.profile.is_some();
    is_fixed && !needs_rows && table.entries.len() <= MAX_ENTRIES
}

/// Statements that fill the match and return, for each case that is known.
pub fn search(c: &mut CSource, table: &Table, layout: &TableLayout) -> Coverage {
    let mut entries: Vec<_> = table.entries.iter().collect();
    entries.sort_by_key(|entry| Reverse(precedence(table, entry)));

    for entry in entries {
        c.block(format!("if ({})", condition(table, entry)), |c| {
            let call = if let Target::Action(call) = &entry.target { Some(call) } else { None };
            fill(c, layout, true, call);
            c.line("return;");
        });
    }

    if !table.default_is_const {
        return Coverage::HitsOnly;
    }

    fill(c, layout, false, table.default_action.as_ref());
    Coverage::Complete
}

fn precedence(table: &Table, entry: &Entry) -> u32 {
    let length = |key: &Match| if let Match::Prefix { length, .. } = key { *length } else { 0 };
    if table.uses_priorities() { entry.priority } else { entry.key.iter().map(length).sum() }
}

fn fill(c: &mut CSource, layout: &TableLayout, hit: bool, call: Option<&ActionCall>) {
    let mut params = vec![0; layout.row.param_words];
    if let Some(call) = call {
        layout.params[call.action.index()].pack(&call.params, &mut params);
    }

    c.line(format!("m->hit = {};", u32::from(hit)));
    c.line(format!("m->action = {}U;", call.map_or(u32::MAX, |call| call.action.0)));
    c.lines((0..).zip(params).map(|(at, word)| format!("m->params[{at}] = {};", fields::constant(word))));
}

fn condition(table: &Table, entry: &Entry) -> String {
    let mut conditions = Vec::new();
    let mut first = 0;
    for (key, wanted) in table.keys.iter().zip(&entry.key) {
        conditions.extend(field_conditions(&key.field, first, wanted));
        first += key.field.width.div_ceil(64) as usize;
    }
    fields::all(conditions)
}

/// The field's limbs start at `key[first]`.
fn field_conditions(field: &Field, first: usize, wanted: &Match) -> Vec<String> {
    let limbs = 0..field.width.div_ceil(64) as usize;
    let masked = |value: &Value, mask: &Value| {
        let compare = |at| {
            let mask = fields::constant(mask.limb(at));
            let value = fields::constant(value.limb(at));
            format!("(key[{}] & {mask}) == {value}", first + at)
        };
        limbs.clone().map(compare).collect()
    };

    match wanted {
        Match::Exact(value) => masked(value, &Value::ones(field.width)),
        Match::Masked { value, mask } => masked(value, mask),
        Match::Prefix { value, length } => {
            masked(value, &Value(Value::ones(*length).0 << field.width.saturating_sub(*length)))
        }
        Match::Range { low, high } => {
            let key = |at| format!("(key[{}] ^ {})", first + at, fields::constant(sign_bit(field, at)));
            let bound = |value: &Value, at| fields::constant(value.limb(at) ^ sign_bit(field, at));
            vec![
                fields::at_most(limbs.clone().map(|at| (bound(low, at), key(at)))),
                fields::at_most(limbs.clone().map(|at| (key(at), bound(high, at)))),
            ]
        }
    }
}
