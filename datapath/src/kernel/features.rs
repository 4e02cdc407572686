//! What this kernel offers, found by trying it.

use libbpf_rs::libbpf_sys::{
    BPF_ALU64, BPF_CALL, BPF_EXIT, BPF_FUNC_xdp_adjust_meta, BPF_JMP, BPF_MOV, bpf_insn,
};

use super::sys;
use crate::abi::Hook;
use crate::error::{Doing, Result};

const LOOPBACK: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Features {
    /// TC programs attach as links in a stated order. Without it they are clsact filters.
    pub tcx: bool,
    /// XDP can put metadata before a frame, which `Xdp2Tc::Meta` needs.
    pub xdp_meta: bool,
}

impl Features {
    /// Fails if this process cannot load BPF programs at all.
    pub fn probe() -> Result<Self> {
        let clear = |register| instruction(BPF_ALU64 | BPF_MOV, register, 0);
        let exit = instruction(BPF_JMP | BPF_EXIT, 0, 0);
        sys::load_xdp(&[clear(0), exit]).doing("load a BPF program")?;
        let adjust_meta = instruction(BPF_JMP | BPF_CALL, 0, BPF_FUNC_xdp_adjust_meta as i32);
        Ok(Self {
            tcx: sys::tcx_programs(LOOPBACK, Hook::Ingress).is_ok(),
            xdp_meta: sys::load_xdp(&[clear(2), adjust_meta, clear(0), exit]).is_ok(),
        })
    }
}

fn instruction(code: u32, destination: u8, imm: i32) -> bpf_insn {
    let mut instruction = bpf_insn { code: code as u8, imm, ..Default::default() };
    instruction.set_dst_reg(destination);
    instruction
}
