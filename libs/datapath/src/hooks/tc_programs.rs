//! Everything that is attached to one of an interface's TC hooks, ours and others' alike.

use std::io;
use std::os::fd::AsFd;

use libbpf_rs::ProgramHandle;
use p4k_netlink::Netlink;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};

use super::filter::{self, Position};
use crate::abi::Hook;
use crate::error::{Doing, Result};
use crate::kernel::sys;
use crate::net::{IfIndex, Interfaces};

#[derive(Clone, Copy, Debug)]
pub struct TcProgram {
    /// Absent for a filter that is not a BPF program for all protocols.
    pub program: Option<u32>,
    pub location: Location,
}

#[derive(Clone, Copy, Debug)]
pub enum Location {
    /// With the link's id.
    Tcx(u32),
    Filter(Position),
}

impl TcProgram {
    /// Whether it belongs to no p4k at all. Another p4k's hook lets through what it passes on, so it may run
    /// before ours.
    pub fn is_foreign(&self) -> bool {
        let program = self.program.and_then(|id| ProgramHandle::from_prog_id(id).ok());
        !program.is_some_and(|program| program.name().to_string_lossy().starts_with("p4k_"))
    }
}

/// The tcx programs and the clsact filters, in the order in which they run.
pub fn all(interface: IfIndex, hook: Hook) -> Result<Vec<TcProgram>> {
    Ok([in_tcx(interface, hook), filters(interface, hook)?].concat())
}

pub fn in_tcx(interface: IfIndex, hook: Hook) -> Vec<TcProgram> {
    let programs = sys::tcx_programs(interface.0, hook).unwrap_or_default();
    programs
        .into_iter()
        .map(|entry| TcProgram { program: Some(entry.program), location: Location::Tcx(entry.link) })
        .collect()
}

pub fn filters(interface: IfIndex, hook: Hook) -> Result<Vec<TcProgram>> {
    let minor = if hook == Hook::Egress { TcHandle::MIN_EGRESS } else { TcHandle::MIN_INGRESS };
    let mut request = TcMessage::with_index(interface.0 as i32);
    request.header.parent = TcHandle { major: TcHandle::CLSACT.major, minor };
    let replies = Netlink::open()?.dump(Message::GetTrafficFilter(request)).doing("list TC filters")?;

    let tc_program = |reply| {
        let Message::NewTrafficFilter(filter) = reply else { return None };
        let position = Position { priority: filter.header.info >> 16, handle: filter.header.handle.into() };

        // A message without a handle only heads the filters of one priority, and other chains run only if called.
        let is_in_other_chain = filter.attributes.iter().any(|it| matches!(it, TcAttribute::Chain(1..)));
        if position.handle == 0 || is_in_other_chain {
            return None;
        }

        // libbpf-rs wants a descriptor even for a query.
        let program = filter::filter(io::stdin().as_fd(), interface, hook, position).query().ok();
        Some(TcProgram { program, location: Location::Filter(position) })
    };
    Ok(replies.into_iter().filter_map(tc_program).collect())
}

/// Whether someone else's program runs at the ingress of any interface, from where it could redirect into a pod.
pub fn any_foreign_in_tcx(interfaces: &Interfaces) -> bool {
    interfaces.iter().flat_map(|interface| in_tcx(interface.index, Hook::Ingress)).any(|it| it.is_foreign())
}

/// The same for clsact filters.
pub fn any_foreign_filter(interfaces: &Interfaces) -> bool {
    interfaces
        .iter()
        .flat_map(|interface| filters(interface.index, Hook::Ingress).unwrap_or_default())
        .any(|it| it.is_foreign())
}
