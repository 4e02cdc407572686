//! Programs of a few instructions, which need no compiler.

use libbpf_rs::libbpf_sys::{
    BPF_ALU64, BPF_B, BPF_CALL, BPF_EXIT, BPF_JMP, BPF_LDX, BPF_MEM, BPF_MOV, BPF_PSEUDO_KFUNC_CALL, bpf_insn,
};

pub use super::sys::load_instructions as load;

pub fn set(register: u8, value: i32) -> bpf_insn {
    operate(BPF_MOV, register, value)
}

pub fn operate(operation: u32, register: u8, operand: i32) -> bpf_insn {
    let mut instruction =
        bpf_insn { code: (BPF_ALU64 | operation) as u8, imm: operand, ..Default::default() };
    instruction.set_dst_reg(register);
    instruction
}

pub fn load_byte(register: u8, base: u8, offset: i16) -> bpf_insn {
    let mut instruction =
        bpf_insn { code: (BPF_LDX | BPF_MEM | BPF_B) as u8, off: offset, ..Default::default() };
    instruction.set_dst_reg(register);
    instruction.set_src_reg(base);
    instruction
}

pub fn call_kernel_function(btf_id: u32) -> bpf_insn {
    let mut instruction = call(btf_id);
    instruction.set_src_reg(BPF_PSEUDO_KFUNC_CALL as u8);
    instruction
}

pub fn call(helper: u32) -> bpf_insn {
    bpf_insn { code: (BPF_JMP | BPF_CALL) as u8, imm: helper as i32, ..Default::default() }
}

pub fn returning(value: i32) -> [bpf_insn; 2] {
    [set(0, value), bpf_insn { code: (BPF_JMP | BPF_EXIT) as u8, ..Default::default() }]
}

/// As a little-endian object file has them.
pub fn encode(instructions: &[bpf_insn]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for instruction in instructions {
        bytes.extend([instruction.code, instruction.src_reg() << 4 | instruction.dst_reg()]);
        bytes.extend(instruction.off.to_le_bytes());
        bytes.extend(instruction.imm.to_le_bytes());
    }
    bytes
}
