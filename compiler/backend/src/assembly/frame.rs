//! Reading and writing the frame in assembly. It does what the macros of `p4k/frame.h` do in C.

use p4k_ir::{Expr, VarId};

use super::{Assembler, POINTER, VARIABLES, asm};
use crate::frame::shape::pieces;
use crate::graph::{BlockId, Effect, Inst, MIN_FRAME_BYTES};
use crate::programs::Role;

// The kernel's numbers for its helpers.
const SKB_STORE_BYTES: u32 = 9;
const SKB_LOAD_BYTES: u32 = 26;
const XDP_LOAD_BYTES: u32 = 189;
const XDP_STORE_BYTES: u32 = 190;

/// Bytes in the order of the wire: a header in the frame, or a varbit in its buffer.
#[derive(Clone, Copy)]
struct Bytes {
    base: &'static str,
    offset: u32,
}

impl Bytes {
    const WINDOW: Self = Self { base: POINTER, offset: 0 };

    fn word(self, at: u32, bytes: u32) -> String {
        format!("*(u{} *)({} + {})", 8 * bytes, self.base, self.offset + at)
    }
}

impl Assembler<'_> {
    pub(super) fn frame_inst(&mut self, inst: &Inst) -> Option<()> {
        match (&inst.effect, &inst.args[..]) {
            (Effect::Load { bytes, positions }, [offset]) => {
                self.open_window(offset, *bytes, inst.otherwise)?;
                for (var, &position) in inst.results.iter().zip(positions) {
                    var.iter().for_each(|&var| self.read_field(var, Bytes::WINDOW, position));
                }
            }
            (Effect::Store { bytes, positions }, [offset, values @ ..]) => {
                self.open_window(offset, *bytes, None)?;
                for (value, &position) in values.iter().zip(positions) {
                    self.write_field(value, Bytes::WINDOW, position)?;
                }
                self.note_write(offset, positions.first().copied().unwrap_or(0))?;
            }
            (Effect::LoadBytes, [offset, length]) => {
                inst.defined().try_for_each(|var| self.load_varbit(var, offset, length))?;
            }
            (Effect::StoreBytes, [offset, length, value]) => {
                let helper = if self.role == Role::Xdp { XDP_STORE_BYTES } else { SKB_STORE_BYTES };
                self.write_field(value, self.varbit_buffer(), 0)?;
                self.transfer(helper, offset, length, value.width / 8)?;
                self.note_write(offset, 0)?;
            }
            (Effect::Require, [length]) => {
                self.value(0, length)?;
                self.frame_length_to_r1();
                asm!(self, "if r0 > r1 goto {}", self.label(inst.otherwise));
            }
            (Effect::Pull, [bytes]) => {
                self.value(0, bytes)?;
                asm!(self, "r1 = r6");
                asm!(self, "r2 = r0");
                asm!(self, "call p4k_{}_pull", if self.role == Role::Xdp { "xdp" } else { "tc" });
                asm!(self, "if w0 != 0 goto {}", self.label(None));
            }
            _ => return None,
        }
        Some(())
    }

    /// Points `POINTER` at some bytes of the frame, or jumps if it lacks them.
    fn open_window(&mut self, offset: &Expr, bytes: u32, too_short: Option<BlockId>) -> Option<()> {
        let too_short = self.label(too_short);

        self.value(0, offset)?;
        asm!(self, "if r0 > %[limit] goto {too_short}");
        asm!(self, "{POINTER} = *(u32 *)(r6 + %[data])");
        asm!(self, "r1 = *(u32 *)(r6 + %[data_end])");
        asm!(self, "{POINTER} += r0");
        asm!(self, "r0 = {POINTER}");
        asm!(self, "r0 += {bytes}");
        asm!(self, "if r0 > r1 goto {too_short}");
        Some(())
    }

    fn frame_length_to_r1(&mut self) {
        if self.role != Role::Xdp {
            return asm!(self, "r1 = *(u32 *)(r6 + %[length])");
        }

        asm!(self, "r1 = *(u32 *)(r6 + %[data_end])");
        asm!(self, "r2 = *(u32 *)(r6 + %[data])");
        asm!(self, "r1 -= r2");
        asm!(self, "r2 = *(u32 *)(r8 + %[extra_bytes])");
        asm!(self, "r1 += r2");
    }

    /// Sets a variable from the bits at `position`.
    fn read_field(&mut self, var: VarId, from: Bytes, position: u32) {
        let memory = self.variable(var);
        for (index, width) in memory.limbs() {
            let end = position + memory.width - 64 * index;
            self.read_bits_to_r0(from, end - width, end);
            asm!(self, "{} = r0", memory.limb(index));
        }
    }

    /// Reads the bytes that hold bits `start..end`, in as few loads as it takes, and trims both ends.
    fn read_bits_to_r0(&mut self, from: Bytes, start: u32, end: u32) {
        let first = start / 8;
        for piece in pieces(first, end.div_ceil(8) - first) {
            let register = u8::from(piece.offset > first);
            let excess = (8 * (piece.offset + piece.bytes)).saturating_sub(end);

            asm!(self, "r{register} = {}", from.word(piece.offset, piece.bytes));
            self.swap_bytes(register, piece.bytes);
            self.shift_right(register, excess);
            if register == 1 {
                asm!(self, "r0 <<= {}", 8 * piece.bytes - excess);
                asm!(self, "r0 |= r1");
            }
        }

        if !start.is_multiple_of(8) {
            self.keep_low(0, end - start);
        }
    }

    /// Writes a value of whole bytes, from byte `position` on.
    fn write_field(&mut self, value: &Expr, to: Bytes, position: u32) -> Option<()> {
        let length = value.width / 8;
        for piece in pieces(0, length) {
            self.bits(0, value, 8 * (length - piece.offset - piece.bytes), 8 * piece.bytes)?;
            self.swap_bytes(0, piece.bytes);
            asm!(self, "{} = r0", to.word(position + piece.offset, piece.bytes));
        }
        Some(())
    }

    fn swap_bytes(&mut self, register: u8, bytes: u32) {
        if bytes > 1 {
            asm!(self, "r{register} = be{} r{register}", 8 * bytes);
        }
    }

    /// As `p4k_note_write`, for a write that starts `position` bytes past `offset`.
    fn note_write(&mut self, offset: &Expr, position: u32) -> Option<()> {
        let least = offset.as_u64().unwrap_or(0) + u64::from(position);
        if self.role == Role::Xdp || least >= MIN_FRAME_BYTES.into() {
            return Some(());
        }

        self.value(0, offset)?;
        asm!(self, "if r0 >= {} goto +3", MIN_FRAME_BYTES - position);
        asm!(self, "r0 = *(u8 *)(r8 + %[flags])");
        asm!(self, "r0 |= %[ethernet_written]");
        asm!(self, "*(u8 *)(r8 + %[flags]) = r0");
        Some(())
    }

    fn varbit_buffer(&self) -> Bytes {
        Bytes { base: VARIABLES, offset: self.offsets.scratch.get("varbit").copied().unwrap_or(0) }
    }

    fn load_varbit(&mut self, var: VarId, offset: &Expr, length: &Expr) -> Option<()> {
        let buffer = self.varbit_buffer();
        let most = self.graph.width(var) / 8;

        asm!(self, "r0 = 0");
        for at in (0..most).step_by(8) {
            asm!(self, "{} = r0", buffer.word(at, 8));
        }

        let helper = if self.role == Role::Xdp { XDP_LOAD_BYTES } else { SKB_LOAD_BYTES };
        self.transfer(helper, offset, length, most)?;
        self.read_field(var, buffer, 0);
        Some(())
    }

    /// Has a helper copy `length` bytes, which are at most `most`, between the frame and the varbit buffer.
    fn transfer(&mut self, helper: u32, offset: &Expr, length: &Expr, most: u32) -> Option<()> {
        self.value(0, offset)?;
        self.value(1, length)?;

        // A length of zero wraps round, and skips the call. The verifier learns that any other is in range.
        asm!(self, "r4 = r1");
        asm!(self, "r4 += -1");
        asm!(self, "if r4 >= {most} goto +8");
        asm!(self, "r4 += 1");
        asm!(self, "r1 = r6");
        asm!(self, "r2 = r0");
        asm!(self, "r3 = {VARIABLES}");
        asm!(self, "r3 += {}", self.varbit_buffer().offset);
        asm!(self, "r5 = 0");
        asm!(self, "call {helper}");
        asm!(self, "if r0 != 0 goto {}", self.label(None));
        Some(())
    }
}
