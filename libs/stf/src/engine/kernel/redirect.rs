//! A TC program that stands in for the network stack, so that a test sees the frames that are passed on.

use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::{io, ptr};

use libbpf_rs::libbpf_sys::{self, bpf_insn};
use libbpf_rs::{TC_INGRESS, TcHookBuilder};
use nix::net::if_::if_nametoindex;

use crate::engine::{RunError, RunResult};

const LAST_PRIORITY: u32 = 0xffff;

/// Sends every frame out of one interface.
pub struct Redirect(OwnedFd);

impl Redirect {
    pub fn to(interface: &str) -> RunResult<Self> {
        let instruction = |code: u32, register, imm| {
            let mut instruction = bpf_insn { code: code as u8, imm, ..bpf_insn::default() };
            instruction.set_dst_reg(register);
            instruction
        };
        let set = |register, value| instruction(libbpf_sys::BPF_ALU64 | libbpf_sys::BPF_MOV, register, value);

        // return bpf_redirect(ifindex, 0);
        let code = [
            set(1, index(interface)?),
            set(2, 0),
            instruction(libbpf_sys::BPF_JMP | libbpf_sys::BPF_CALL, 0, libbpf_sys::BPF_FUNC_redirect as i32),
            instruction(libbpf_sys::BPF_JMP | libbpf_sys::BPF_EXIT, 0, 0),
        ];

        // SAFETY: the strings end in NUL, the instructions have the stated count, and options are optional.
        let fd = unsafe {
            libbpf_sys::bpf_prog_load(
                libbpf_sys::BPF_PROG_TYPE_SCHED_CLS,
                c"stf_stack".as_ptr(),
                c"Apache-2.0".as_ptr(),
                code.as_ptr(),
                code.len() as _,
                ptr::null_mut(),
            )
        };
        if fd < 0 {
            return Err(failed("load a BPF program", io::Error::from_raw_os_error(-fd)));
        }

        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    /// Attaches a clsact filter of the last priority, which runs after tcx programs and all other filters. It is
    /// removed with its interface.
    pub fn attach_last(&self, interface: &str) -> RunResult<()> {
        let mut builder = TcHookBuilder::new(self.0.as_fd());
        let mut hook = builder.ifindex(index(interface)?).handle(1).priority(LAST_PRIORITY).hook(TC_INGRESS);
        hook.create()
            .and_then(|mut hook| hook.attach())
            .map(drop)
            .map_err(|error| failed("attach a filter", error))
    }
}

fn index(interface: &str) -> RunResult<i32> {
    if_nametoindex(interface).map(|index| index as i32).map_err(|error| failed("find a veth", error))
}

fn failed(action: &str, error: impl std::fmt::Display) -> RunError {
    RunError::Environment(format!("cannot {action}: {error}"))
}
