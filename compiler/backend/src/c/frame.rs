//! Loads from the frame and stores to it.
//!
//! Each access first opens a *window*: a bounds check that points `p` at the header. Reading and writing the
//! TTL of an IPv4 header at offset 14 is, in outline:
//!
//! ```text
//! P4K_WINDOW(struct xdp_md, p, run, 14, 20, too_short);
//! v7_0 = P4K_GET1(p + 8);
//! P4K_PUT1(p + 8, v7_0);
//! ```

use p4k_ir::Expr;

use super::function::{Function, line};
use super::limbs::{ZERO, joined, limb_count, limb_widths, masked, shifted, window};
use crate::frame::shape::pieces;
use crate::graph::Inst;
use crate::programs::Role;

/// The greatest constant offset that `P4K_WINDOW` takes. Any other needs `P4K_MOVING_WINDOW`, which checks
/// it.
const MAX_FIXED_OFFSET: u64 = 0x7fff;
/// The size of a `struct p4k_varbit`.
const SAMPLE_VARBIT_LIMBS: usize = 32;

/// `width` (at most 64) bits from bit `position` of the `size` bytes at `p`.
fn read_bits(size: u32, position: u32, width: u32) -> String {
    let first = position / 8;
    let load = ((position + width).div_ceil(8) - first).next_power_of_two();

    // No single load covers the bits without leaving the window, so read them in two parts.
    if load > size.min(8) {
        let high = 8 * load / 2 - position % 8;
        let halves = [
            shifted(&read_bits(size, position, high), (width - high).into()),
            read_bits(size, position + high, width - high),
        ];
        return joined(" | ", halves);
    }

    let start = first.min(size - load);
    let left_shift = i64::from(position + width) - i64::from(8 * (start + load));
    let value = shifted(&format!("P4K_GET{load}(p + {start})"), left_shift);
    if position == 8 * start { value } else { masked(&value, width) }
}

impl Function<'_> {
    /// Where an instruction goes if it fails.
    pub fn failure(inst: &Inst) -> String {
        inst.otherwise.map_or_else(|| "refused".to_owned(), |target| format!("b{target}"))
    }

    fn open_window(&mut self, offset: &Expr, bytes: u32, failure: &str) -> String {
        let is_fixed = offset.as_u64().is_some_and(|offset| offset <= MAX_FIXED_OFFSET);
        let kind = if is_fixed { "" } else { "MOVING_" };
        let offset = self.scalar(offset);

        line!(self, "P4K_{kind}WINDOW({}, p, run, {offset}, {bytes}, {failure});", self.context_type());
        offset
    }

    pub fn load(&mut self, inst: &Inst, bytes: u32, positions: &[u32]) {
        self.open_window(&inst.args[0], bytes, &Self::failure(inst));
        self.read_fields(inst, bytes, positions);
    }

    /// Sets a load's results from the window at `p`.
    pub fn read_fields(&mut self, inst: &Inst, bytes: u32, positions: &[u32]) {
        for (var, position) in inst.results.iter().zip(positions) {
            let Some(var) = *var else { continue };
            let width = self.graph.width(var);

            let ends = (0..).map(|limb| position + width - 64 * limb);
            let limbs = limb_widths(width).zip(ends).map(|(bits, end)| read_bits(bytes, end - bits, bits));
            self.set(var, limbs.collect());
        }
    }

    pub fn store(&mut self, inst: &Inst, bytes: u32, positions: &[u32]) {
        let offset = self.open_window(&inst.args[0], bytes, "refused");
        self.write_fields(inst, positions);
        line!(self, "p4k_note_write(run, {offset} + {});", positions.first().unwrap_or(&0));
    }

    /// Puts a store's values in the window at `p`.
    pub fn write_fields(&mut self, inst: &Inst, positions: &[u32]) {
        self.write_values(&inst.args[1..], positions);
    }

    fn write_values(&mut self, values: &[Expr], positions: &[u32]) {
        for (value, &start) in values.iter().zip(positions) {
            let limbs = self.value(value);
            let length = value.width / 8;

            for piece in pieces(0, length) {
                let bits = window(&limbs, (8 * (length - piece.offset - piece.bytes)).into());
                line!(self, "P4K_PUT{}(p + {}, {bits});", piece.bytes, start + piece.offset);
            }
        }
    }

    /// Opens the one window of a straight path, which stays in `head`.
    pub fn reach(&mut self, inst: &Inst, bytes: u32) {
        line!(self, "P4K_WINDOW({}, head, run, 0, {bytes}, {});", self.context_type(), Self::failure(inst));
    }

    pub fn peek(&mut self, inst: &Inst, bytes: u32, position: u32) {
        line!(self, "p = head;");
        self.read_fields(inst, bytes, &[position]);
    }

    pub fn poke(&mut self, inst: &Inst, positions: &[u32]) {
        line!(self, "p = head;");
        self.write_values(&inst.args, positions);
        line!(self, "p4k_note_write(run, {});", positions.first().unwrap_or(&0));
    }

    /// Makes room for a varbit's bytes, and returns the limbs' addresses there, least significant first.
    pub fn varbit_buffer(&mut self, width: u32) -> Vec<String> {
        self.uses_scratch = true;
        let least = if self.role == Role::Sample { SAMPLE_VARBIT_LIMBS } else { 0 };
        self.memory().array("varbit", limb_count(width).max(least));

        (0..limb_count(width)).rev().map(|index| format!("s->varbit[{index}]")).collect()
    }

    /// Copies a varbit's bytes between the frame and the buffer, by calling `function`.
    fn transfer(&mut self, function: &str, inst: &Inst, width: u32) {
        let offset = self.scalar(&inst.args[0]);
        let length = self.scalar(&inst.args[1]);

        let call = match self.role {
            Role::Sample => Self::sample_varbit_call(&inst.effect, &offset, &length),
            _ => {
                format!("{function}(run, {offset}, (void *)s->varbit, P4K_BOUNDED({length}, {}))", width / 8)
            }
        };

        line!(self, "if ({length} && {call}) goto refused;");
    }

    pub fn load_bytes(&mut self, inst: &Inst) {
        let Some(var) = inst.defined().next() else { return };
        let width = self.graph.width(var);

        let buffer = self.varbit_buffer(width);
        for limb in &buffer {
            line!(self, "{limb} = {ZERO};");
        }
        self.transfer("p4k_load_bytes", inst, width);

        let padded: Vec<String> = buffer.iter().map(|limb| format!("__builtin_bswap64({limb})")).collect();
        let padding = 64 * padded.len() as i64 - i64::from(width);
        self.set(var, (0..padded.len() as i64).map(|limb| window(&padded, padding + 64 * limb)).collect());
    }

    pub fn store_bytes(&mut self, inst: &Inst) {
        let value = self.value(&inst.args[2]);
        let width = inst.args[2].width;

        let buffer = self.varbit_buffer(width);
        let padding = 64 * buffer.len() as i64 - i64::from(width);
        for (index, limb) in (0..).zip(&buffer) {
            line!(self, "{limb} = __builtin_bswap64({});", window(&value, 64 * index - padding));
        }

        self.transfer("p4k_store_bytes", inst, width);
        if self.role != Role::Sample {
            line!(self, "p4k_note_write(run, {});", self.scalar(&inst.args[0]));
        }
    }
}
