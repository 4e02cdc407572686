//! Where variables live.
//!
//! The verifier follows every combination of the values that it knows registers and stack slots to hold, but
//! knows nothing of a map's contents. So a per-CPU map serves both a program that outgrows the stack and one
//! with too many paths: through it, verifying takes time in proportion to the program's length.

use std::collections::BTreeMap;

use p4k_ir::{BinaryOp, Expr, ExprKind};

use super::limbs::limb_count;
use crate::BackendError;
use crate::graph::{Effect, Exit, Graph, Inst};

/// The kernel's limit for a per-CPU value, and the reach of an instruction's offset.
const MAX_MEMORY_BYTES: u32 = 32_000;
/// A third of the instructions that the verifier will follow, since ours is only an estimate.
const MAX_VERIFIER_WORK: u64 = 330_000;

/// From the fastest to the one that always fits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Storage {
    /// Registers and the stack.
    Local,
    /// The map holds what one block leaves for another.
    Crossing,
    /// The map holds every variable, and the intermediate results of wide arithmetic.
    All,
}

impl Storage {
    /// The fastest that the verifier is sure to get through, even if it merges no two paths.
    pub fn fastest_for(graph: &Graph) -> Self {
        let mut paths = vec![0u64; graph.blocks.len()];
        paths[0] = 1;
        let mut work = 0u64;
        for (id, block) in graph.blocks.iter().enumerate() {
            let mut here = paths[id];
            for inst in &block.insts {
                work = work.saturating_add(here.saturating_mul(cost(inst)));
                if let Some(target) = inst.otherwise {
                    paths[target] = paths[target].saturating_add(here);
                }
                // A hit and a miss may run the same action.
                here = here.saturating_mul(if matches!(inst.effect, Effect::Lookup(_)) { 2 } else { 1 });
            }
            let (exit_cost, ways) = match &block.exit {
                Exit::Branch(condition, ..) => (size(condition), tests(condition)),
                Exit::End(..) => (150, 1),
                Exit::Jump(_) | Exit::Switch(..) => (2, 1),
            };
            work = work.saturating_add(here.saturating_mul(exit_cost));
            for target in block.exit.targets() {
                paths[target] = paths[target].saturating_add(here.saturating_mul(ways));
            }
        }
        if work <= MAX_VERIFIER_WORK { Self::Local } else { Self::Crossing }
    }
}

fn cost(inst: &Inst) -> u64 {
    let own = match inst.effect {
        Effect::Lookup(_) | Effect::Insert { .. } => 250,
        Effect::Assign | Effect::Save(..) | Effect::Restore(..) => 1,
        _ => 20,
    };
    own + 3 * inst.results.iter().flatten().count() as u64 + inst.args.iter().map(size).sum::<u64>()
}

fn size(expr: &Expr) -> u64 {
    let mut instructions = 0;
    expr.walk(&mut |part| {
        let limbs = limb_count(part.width) as u64;
        instructions += match &part.kind {
            ExprKind::Crc(_, _, data) => u64::from(data.width),
            ExprKind::Binary(BinaryOp::Div | BinaryOp::Rem, ..) if limbs > 1 => 2000 * limbs * limbs,
            ExprKind::Binary(..) => 8 * limbs * limbs - 6,
            _ => 2 * limbs,
        }
    });
    instructions
}

/// How many branches a condition may become.
fn tests(condition: &Expr) -> u64 {
    match &condition.kind {
        ExprKind::Not(inner) => tests(inner),
        ExprKind::Binary(_, a, b) if condition.width == 1 => tests(a).saturating_add(tests(b)),
        _ => 1,
    }
}

/// The members of a map's value.
#[derive(Default)]
pub struct Memory {
    /// Each one's size in bytes.
    members: BTreeMap<String, u32>,
}

impl Memory {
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

    /// Makes sure of an array of at least `limbs`, and of two at least, so that it is an array.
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
        members.sort_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
        let members = members.iter().map(|&(name, bytes)| match bytes {
            0..=8 => format!("\tu{} {name};\n", 8 * bytes),
            _ => format!("\tu64 {name}[{}];\n", bytes / 8),
        });
        let members: String = members.collect();
        Ok(format!(
            "struct {name} {{\n{members}}};\nMAP({name}, {map_type}, 4, sizeof(struct {name}), {entries}, 0);\n"
        ))
    }
}
