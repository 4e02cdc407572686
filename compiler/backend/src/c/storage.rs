//! Where variables live.
//!
//! The verifier follows every combination of the values that it knows registers and stack slots to hold, but
//! knows nothing of a map's contents. So a per-CPU map serves both a program that outgrows the stack and one
//! with too many paths: through it, verifying takes time in proportion to the program's length.
//!
//! ```text
//! Storage::Local        v7_0 = t1;
//! Storage::Crossing     s->v7 = t1;      if another block reads it, and otherwise as for Local
//! Storage::All          s->v7 = t1;      with `s` volatile
//! ```

use std::collections::{BTreeMap, BTreeSet};

use super::limbs::limb_count;
use crate::error::BackendError;
use crate::graph::Graph;
use crate::verifier;

/// The kernel's limit for a per-CPU value, and the reach of an instruction's offset.
const MAX_MEMORY_BYTES: u32 = 32_000;

/// From the fastest to the one that always fits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Storage {
    /// Registers and the stack.
    Local,
    /// The map holds what one block leaves for another, and is read anew wherever paths join.
    Crossing,
    /// The map holds every variable, and the intermediate results of wide arithmetic.
    All,
}

impl Storage {
    /// The fastest that the verifier is sure to get through.
    pub fn fastest_for(graph: &Graph) -> Self {
        if verifier::is_within_budget(graph) { Self::Local } else { Self::Crossing }
    }
}

/// The C struct that is a map's value.
#[derive(Default)]
pub struct MapStruct {
    /// Each member's size in bytes.
    members: BTreeMap<String, u32>,
    /// These lie together at the front, so that `P4K_CLEAR` zeroes several with each store.
    cleared: BTreeSet<String>,
}

impl MapStruct {
    /// Makes room for a value of `width` bits, and returns its limbs as members.
    pub fn value(&mut self, name: String, width: u32) -> Vec<String> {
        let count = limb_count(width);
        let bytes = if count == 1 { width.div_ceil(8).next_power_of_two() } else { 8 * count as u32 };
        let limbs = if count == 1 {
            vec![name.clone()]
        } else {
            (0..count).map(|limb| format!("{name}[{limb}]")).collect()
        };

        self.members.insert(name, bytes);
        limbs
    }

    /// Like [`Self::value`], for one that `P4K_CLEAR` must zero.
    pub fn cleared_value(&mut self, name: String, width: u32) {
        self.value(name.clone(), width);
        self.cleared.insert(name);
    }

    /// Makes room for an array of at least `limbs`. It gets two or more, since one would be declared as a
    /// scalar.
    pub fn array(&mut self, name: &str, limbs: usize) {
        let bytes = self.members.entry(name.to_owned()).or_default();
        *bytes = (*bytes).max(8 * limbs.max(2) as u32);
    }

    /// A struct and a map of the same name, or nothing if there are no members.
    pub fn declare(&self, name: &str, map_type: &str, entries: &str) -> Result<String, BackendError> {
        let mut members: Vec<(&String, u32)> =
            self.members.iter().map(|(name, &bytes)| (name, bytes)).collect();
        let total: u32 = members.iter().map(|(_, bytes)| bytes).sum();
        if total > MAX_MEMORY_BYTES {
            return Err(BackendError::TooManyVariables { bytes: total, limit: MAX_MEMORY_BYTES });
        }
        if members.is_empty() {
            return Ok(String::new());
        }

        // The smallest first, so that most are within reach of a short instruction.
        members.sort_by_key(|&(_, bytes)| bytes);
        let (cleared, others): (Vec<_>, Vec<_>) =
            members.into_iter().partition(|(name, _)| self.cleared.contains(*name));

        let declare = |&(name, bytes): &(&String, u32)| match bytes {
            0..=8 => format!("\tu{} {name};\n", 8 * bytes),
            _ => format!("\tu64 {name}[{}];\n", bytes / 8),
        };
        let end_of_cleared = ["\tu64 not_cleared[0];\n".to_owned()];
        let members: String =
            cleared.iter().map(declare).chain(end_of_cleared).chain(others.iter().map(declare)).collect();

        Ok(format!(
            "struct {name} {{\n{members}}};\nMAP({name}, {map_type}, 4, sizeof(struct {name}), {entries}, 0);\n"
        ))
    }
}
