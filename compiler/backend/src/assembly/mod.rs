//! Writes the long, plain stretches of a large program in BPF assembly; see `p4k/region.h`.
//!
//! An unrolled parser loop or a deep header stack makes tens of thousands of instructions that only move
//! bytes between the frame and variables. LLVM takes a second for every 10,000 of them, and can improve
//! little, since so many variables live in a map anyway. Its assembler is many times as fast.
//!
//! ```text
//! v7 = v7 - 1  (8 bits)               r0 = *(u8 *)(r7 + 12)
//!                                     r0 -= 1
//!                               =>    r0 &= 255
//!                                     *(u8 *)(r7 + 12) = r0
//! branch v7 == 0, b4, b5              r0 = *(u8 *)(r7 + 12)
//!                                     if r0 != 0 goto .Lp4k_tc_b3_b5
//! ```
//!
//! `regions` picks the stretches. `expr` and `frame` add the methods of [`Assembler`] for expressions and for
//! the frame. Each method gives `None` for what it leaves to C, such as a table lookup or a division.

mod expr;
mod frame;
mod regions;

use std::collections::BTreeMap;
use std::fmt::Write;

use p4k_ir::{Comparison, Expr, ExprKind, VarId};

pub use self::regions::{Region, find_regions};
use crate::graph::{BlockId, Effect, Exit, Graph, Inst, SaveArea};
use crate::programs::Role;

/// Appends an instruction.
macro_rules! asm {
    ($assembler:expr, $($format:tt)*) => {{
        let text = format!($($format)*);
        $assembler.line(&text)
    }};
}
use asm;

/// The register that points at the variables.
const VARIABLES: &str = "r7";
/// The register that points at a save area, or at a header in the frame. No region needs both.
const POINTER: &str = "r9";

/// Where the members of the maps' structs lie, by their names in C.
#[derive(Default)]
pub struct Offsets {
    pub scratch: BTreeMap<String, u32>,
    pub handover: BTreeMap<String, u32>,
}

/// A value in a map: one word of its own size, or 64-bit limbs with the least significant first.
#[derive(Clone, Copy)]
struct Memory {
    base: &'static str,
    offset: u32,
    width: u32,
}

struct Assembler<'a> {
    graph: &'a Graph,
    role: Role,
    offsets: &'a Offsets,
    /// Begins each label, to keep it apart from those of other regions.
    name: &'a str,
    /// The code, as C string literals.
    text: String,
    lines: usize,
}

/// A region as the C function `name`. Its result is 1 + the position in `exits` of the next block.
pub fn function(name: &str, graph: &Graph, role: Role, region: &Region, offsets: &Offsets) -> String {
    let mut assembler = Assembler::new(graph, role, offsets, name);
    let is_whole = assembler.region(region).is_some();
    if !is_whole {
        return "#error a region holds what only C can do\n".to_owned();
    }

    let context = if role == Role::Xdp { "struct xdp_md" } else { "struct __sk_buff" };
    let area = if region.area == Some(SaveArea::Ticket) { "p4k_handover" } else { "p4k_scratch" };
    format!("\nP4K_REGION({name}, {context}, {area},\n{})\n", assembler.text)
}

impl Memory {
    fn limb(self, index: u32) -> String {
        let bits = self.width.next_power_of_two().clamp(8, 64);
        format!("*(u{bits} *)({} + {})", self.base, self.offset + 8 * index)
    }

    /// Each limb's position and width.
    fn limbs(self) -> impl Iterator<Item = (u32, u32)> {
        (0..self.width.div_ceil(64)).map(move |index| (index, (self.width - 64 * index).min(64)))
    }
}

impl<'a> Assembler<'a> {
    fn new(graph: &'a Graph, role: Role, offsets: &'a Offsets, name: &'a str) -> Self {
        Self { graph, role, offsets, name, text: String::new(), lines: 0 }
    }

    fn line(&mut self, text: &str) {
        _ = writeln!(self.text, "\t\"{text}\\n\"");
        self.lines += 1;
    }

    /// The label of a block, or without one that of the kernel's refusal.
    fn label(&self, block: Option<BlockId>) -> String {
        match block {
            Some(block) => format!(".L{}_b{block}", self.name),
            None => format!(".L{}_refused", self.name),
        }
    }

    fn variable(&self, var: VarId) -> Memory {
        let offset = self.offsets.scratch.get(&format!("v{}", var.0)).copied().unwrap_or(0);
        Memory { base: VARIABLES, offset, width: self.graph.width(var) }
    }

    fn slot(&self, area: SaveArea, slot: VarId) -> Memory {
        let offsets = if area == SaveArea::Ticket { &self.offsets.handover } else { &self.offsets.scratch };
        let offset = offsets.get(&format!("saved{}", slot.0)).copied().unwrap_or(0);
        Memory { base: POINTER, offset, width: self.graph.width(slot) }
    }

    fn region(&mut self, region: &Region) -> Option<()> {
        for (position, &id) in region.blocks.iter().enumerate() {
            let block = &self.graph.blocks[id];
            asm!(self, "{}:", self.label(Some(id)));
            for inst in &block.insts {
                self.inst(inst)?;
            }
            self.exit(&block.exit, region.blocks.get(position + 1).copied())?;
        }

        // The verifier rejects code that nothing jumps to.
        let may_be_refused = self.text.contains(&self.label(None));
        let exits = (1..).zip(region.exits.iter().copied().map(Some));
        for (result, target) in exits.chain(may_be_refused.then_some((0, None))) {
            asm!(self, "{}:", self.label(target));
            asm!(self, "r0 = {result}");
            asm!(self, "goto .L{}_end", self.name);
        }
        asm!(self, ".L{}_end:", self.name);
        Some(())
    }

    fn inst(&mut self, inst: &Inst) -> Option<()> {
        match (&inst.effect, &inst.args[..]) {
            (Effect::Assign, [value]) => inst.defined().try_for_each(|var| self.assign(var, value)),
            (Effect::Save(area, slot), [value]) => self.set(self.slot(*area, *slot), value),
            (Effect::Restore(area, slot), []) => {
                for var in inst.defined() {
                    self.copy(self.variable(var), self.slot(*area, *slot));
                }
                Some(())
            }
            _ => self.frame_inst(inst),
        }
    }

    fn assign(&mut self, var: VarId, value: &Expr) -> Option<()> {
        // Limbs are stored one at a time, so a later one would read what an earlier one has overwritten.
        let mut reads_itself = false;
        value.for_each_var(&mut |read| reads_itself |= read == var);
        if reads_itself && value.width > 64 {
            return None;
        }

        self.set(self.variable(var), value)
    }

    fn set(&mut self, memory: Memory, value: &Expr) -> Option<()> {
        for (index, width) in memory.limbs() {
            self.bits(0, value, 64 * index, width)?;
            asm!(self, "{} = r0", memory.limb(index));
        }
        Some(())
    }

    fn copy(&mut self, to: Memory, from: Memory) {
        for (index, _) in to.limbs() {
            asm!(self, "r0 = {}", from.limb(index));
            asm!(self, "{} = r0", to.limb(index));
        }
    }

    /// `next` is the block that follows in the text, and so needs no jump.
    fn exit(&mut self, exit: &Exit, next: Option<BlockId>) -> Option<()> {
        let last = match *exit {
            Exit::Jump(target) => target,
            Exit::Branch(ref condition, then, otherwise) if next == Some(then) => {
                self.jump_if(condition, false, otherwise)?;
                then
            }
            Exit::Branch(ref condition, then, otherwise) => {
                self.jump_if(condition, true, then)?;
                otherwise
            }
            Exit::Switch(..) | Exit::End(..) => return None,
        };

        if next != Some(last) {
            asm!(self, "goto {}", self.label(Some(last)));
        }
        Some(())
    }

    /// Jumps if the condition has the value `holds`.
    fn jump_if(&mut self, condition: &Expr, holds: bool, target: BlockId) -> Option<()> {
        let label = self.label(Some(target));

        match &condition.kind {
            ExprKind::Not(inner) => return self.jump_if(inner, !holds, target),
            ExprKind::Compare(Comparison::Equal, a, b) if a.width <= 64 => {
                self.value(0, a)?;
                let b = self.operand(1, b, 0, b.width)?;
                asm!(self, "if r0 {} {b} goto {label}", if holds { "==" } else { "!=" });
            }
            _ => {
                self.value(0, condition)?;
                asm!(self, "if r0 {} 0 goto {label}", if holds { "!=" } else { "==" });
            }
        }
        Some(())
    }
}
