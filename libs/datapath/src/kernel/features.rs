//! What this kernel offers, found by trying it.

use libbpf_rs::libbpf_sys::{BPF_FUNC_xdp_adjust_meta, BPF_PROG_TYPE_XDP};

use super::assembly::{call, load, returning, set};
use super::{fields, sys};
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
    /// Programs can read the kernel's own record of a frame, which saves them helper calls.
    pub kernel_fields: bool,
}

impl Features {
    /// Fails if this process cannot load BPF programs at all.
    pub fn probe() -> Result<Self> {
        load(BPF_PROG_TYPE_XDP, &returning(0)).doing("load a BPF program")?;

        let adjust_meta = [[set(2, 0), call(BPF_FUNC_xdp_adjust_meta)], returning(0)].concat();
        Ok(Self {
            tcx: sys::tcx_programs(LOOPBACK, Hook::Ingress).is_ok(),
            xdp_meta: load(BPF_PROG_TYPE_XDP, &adjust_meta).is_ok(),
            kernel_fields: fields::are_readable(),
        })
    }
}
