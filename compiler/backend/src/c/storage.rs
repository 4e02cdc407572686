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
use crate::graph::{Effect, Inst};
use crate::programs::BpfProgram;
use crate::{STACK_BYTES, verifier};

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
    /// The fastest that the verifier is sure to get through, if `sharers` programs share its limit.
    pub fn fastest_for(program: &BpfProgram, sharers: usize) -> Self {
        if program.graph.insts().any(overflows_stack) {
            return Self::All;
        }

        let may_be_local = program.regions.is_empty() && verifier::is_within_budget(&program.graph, sharers);
        if may_be_local { Self::Local } else { Self::Crossing }
    }
}

/// Whether an instruction's key or fields alone need more than the stack, so that trying clang is a waste.
fn overflows_stack(inst: &Inst) -> bool {
    let takes_array = matches!(
        inst.effect,
        Effect::Lookup(_)
            | Effect::Insert { .. }
            | Effect::Delete(_)
            | Effect::RegisterWrite(_)
            | Effect::Digest(_)
    );
    let varying = inst.args.iter().filter(|arg| arg.as_const().is_none());
    takes_array && 8 * varying.map(|arg| limb_count(arg.width)).sum::<usize>() >= STACK_BYTES as usize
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

    /// The members that are cleared and the others, each in the order of the struct.
    fn ordered(&self) -> [Vec<(&String, u32)>; 2] {
        let mut members: Vec<(&String, u32)> =
            self.members.iter().map(|(name, &bytes)| (name, bytes)).collect();

        // The smallest first, so that most are within reach of a short instruction.
        members.sort_by_key(|&(_, bytes)| bytes);
        let (cleared, others) = members.into_iter().partition(|(name, _)| self.cleared.contains(*name));
        [cleared, others]
    }

    /// Where C puts each member.
    pub fn offsets(&self) -> BTreeMap<String, u32> {
        let mut offsets = BTreeMap::new();
        let mut end = 0u32;

        for group in self.ordered() {
            end = end.next_multiple_of(8);
            for (name, bytes) in group {
                let offset = end.next_multiple_of(bytes.min(8));
                offsets.insert(name.clone(), offset);
                end = offset + bytes;
            }
        }
        offsets
    }

    /// A struct and a map of the same name, or nothing if there are no members.
    pub fn declare(&self, name: &str, map_type: &str, entries: &str) -> Result<String, BackendError> {
        let total: u32 = self.members.values().sum();
        if total > MAX_MEMORY_BYTES {
            return Err(BackendError::TooManyVariables { bytes: total, limit: MAX_MEMORY_BYTES });
        }
        if self.members.is_empty() {
            return Ok(String::new());
        }

        let [cleared, others] = self.ordered();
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
