//! Addresses one filter of a clsact qdisc.

use std::os::fd::BorrowedFd;

use libbpf_rs::{TC_EGRESS, TC_INGRESS, TcHook};

use crate::abi::Hook;
use crate::net::IfIndex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub priority: u32,
    pub handle: u32,
}

/// Describes a filter to libbpf, which can then attach, query or detach it.
pub fn filter(program: BorrowedFd, interface: IfIndex, hook: Hook, position: Position) -> TcHook {
    let point = if hook == Hook::Egress { TC_EGRESS } else { TC_INGRESS };
    *TcHook::new(program)
        .ifindex(interface.0 as i32)
        .attach_point(point)
        .handle(position.handle)
        .priority(position.priority)
}
