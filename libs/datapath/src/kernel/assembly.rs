//! Programs of a few instructions, which need no compiler.

use libbpf_rs::libbpf_sys::{BPF_ALU64, BPF_CALL, BPF_EXIT, BPF_JMP, BPF_MOV, bpf_insn};

pub use super::sys::load_instructions as load;

pub fn set(register: u8, value: i32) -> bpf_insn {
    let mut instruction = bpf_insn { code: (BPF_ALU64 | BPF_MOV) as u8, imm: value, ..Default::default() };
    instruction.set_dst_reg(register);
    instruction
}

pub fn call(helper: u32) -> bpf_insn {
    bpf_insn { code: (BPF_JMP | BPF_CALL) as u8, imm: helper as i32, ..Default::default() }
}

pub fn returning(value: i32) -> [bpf_insn; 2] {
    [set(0, value), bpf_insn { code: (BPF_JMP | BPF_EXIT) as u8, ..Default::default() }]
}
