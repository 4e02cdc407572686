//! Attaches as a filter of the clsact qdisc, for kernels without tcx.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use libbpf_rs::{TC_EGRESS, TC_INGRESS};
use p4k_netlink::Netlink;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};

use super::filter::{Position, filter};
use super::owner::{DatapathIdentity, Owner};
use super::tc_programs::{self, Location, TcProgram};
use crate::abi::Hook;
use crate::error::{Doing, Error, Result};
use crate::kernel::bpffs;
use crate::net::IfIndex;

const FIRST_HANDLE: u32 = u32::from_be_bytes(*b"\0p4k");
/// A priority holds filters of one kind only, so if another kind has taken one, the next is tried.
const PRIORITIES: std::ops::RangeInclusive<u32> = 1..=8;
/// A marker in an interface's folder, which says that we created its qdisc and so must remove it.
const OWN_QDISC: &str = "qdisc";
/// A placeholder for the calls on the qdisc, which ignore the position.
const ANYWHERE: Position = Position { priority: 1, handle: 1 };

/// Adds a filter as far ahead as it can go, and then removes the one of ours that was there.
pub fn attach(
    program: BorrowedFd,
    interface: IfIndex,
    hook: Hook,
    folder: &Path,
    identity: &DatapathIdentity,
) -> Result<()> {
    match qdisc(interface)?.as_deref() {
        None => {
            bpffs::create(&folder.join(OWN_QDISC))?;
            filter(program, interface, hook, ANYWHERE).create().doing("add a clsact qdisc")?;
        }
        Some("ingress") if hook == Hook::Egress => {
            return Err(Error::Unsupported("its ingress qdisc leaves no room for a clsact qdisc".into()));
        }
        Some(_) => {}
    }

    let present = tc_programs::filters(interface, hook)?;
    let old = position_of(&present, identity);
    let positions: Vec<Position> = present.iter().filter_map(position).collect();
    let handle = (FIRST_HANDLE..).find(|&handle| positions.iter().all(|it| it.handle != handle));

    // Within one priority the filter that was added last runs first.
    let mut outcome = Ok(());
    for priority in PRIORITIES {
        let position = Position { priority, handle: handle.unwrap_or(FIRST_HANDLE) };
        outcome = filter(program, interface, hook, position).attach().map(drop).doing("add a TC filter");
        if outcome.is_ok() {
            return old.map_or(Ok(()), |old| delete(interface, hook, old));
        }
    }
    outcome
}

/// Swaps the program of our filter.
pub fn replace(
    program: BorrowedFd,
    interface: IfIndex,
    hook: Hook,
    identity: &DatapathIdentity,
) -> Result<()> {
    let position = find(interface, hook, identity).ok_or_else(|| Error::Lacks("TC filter".into()))?;
    filter(program, interface, hook, position).replace(true).attach().map(drop).doing("replace a TC filter")
}

/// Where our filter is.
pub fn find(interface: IfIndex, hook: Hook, identity: &DatapathIdentity) -> Option<Position> {
    position_of(&tc_programs::filters(interface, hook).ok()?, identity)
}

fn position_of(filters: &[TcProgram], identity: &DatapathIdentity) -> Option<Position> {
    let is_ours = |filter: &&TcProgram| filter.program.is_some_and(|id| identity.owner(id) == Owner::Us);
    filters.iter().find(is_ours).and_then(position)
}

fn position(tc_program: &TcProgram) -> Option<Position> {
    match tc_program.location {
        Location::Filter(position) => Some(position),
        Location::Tcx(_) => None,
    }
}

pub fn delete(interface: IfIndex, hook: Hook, position: Position) -> Result<()> {
    // libbpf-rs wants a descriptor even for the calls that use none.
    filter(io::stdin().as_fd(), interface, hook, position).detach().doing("remove a TC filter")
}

pub fn detach(interface: IfIndex, hook: Hook, folder: &Path, identity: &DatapathIdentity) -> Result<()> {
    // The interface can go at any step, and takes its qdisc and filters with it.
    match remove(interface, hook, folder, identity) {
        Err(error) if qdisc(interface)?.is_some() => Err(error),
        _ => Ok(()),
    }
}

fn remove(interface: IfIndex, hook: Hook, folder: &Path, identity: &DatapathIdentity) -> Result<()> {
    if let Some(position) = find(interface, hook, identity) {
        delete(interface, hook, position)?;
    }

    if folder.join(OWN_QDISC).exists() && qdisc(interface)?.is_some() && !has_filters(interface)? {
        let unused = io::stdin();
        let mut both = filter(unused.as_fd(), interface, hook, ANYWHERE);
        both.attach_point(TC_INGRESS | TC_EGRESS).destroy().doing("remove the clsact qdisc")?;
        bpffs::remove(&folder.join(OWN_QDISC))?;
    }
    Ok(())
}

/// The kind of qdisc that holds the interface's filters.
pub fn qdisc(interface: IfIndex) -> Result<Option<String>> {
    let replies =
        Netlink::open()?.dump(Message::GetQueueDiscipline(TcMessage::default())).doing("list qdiscs")?;

    let attributes = replies.into_iter().flat_map(|reply| match reply {
        Message::NewQueueDiscipline(qdisc)
            if qdisc.header.index == interface.0 as i32 && qdisc.header.parent == TcHandle::CLSACT =>
        {
            qdisc.attributes
        }
        _ => Vec::new(),
    });
    Ok(attributes.into_iter().find_map(|attribute| match attribute {
        TcAttribute::Kind(kind) => Some(kind),
        _ => None,
    }))
}

fn has_filters(interface: IfIndex) -> Result<bool> {
    let mut netlink = Netlink::open()?;
    for minor in [TcHandle::MIN_INGRESS, TcHandle::MIN_EGRESS] {
        let mut request = TcMessage::with_index(interface.0 as i32);
        request.header.parent = TcHandle { major: TcHandle::CLSACT.major, minor };
        if !netlink.dump(Message::GetTrafficFilter(request)).doing("list TC filters")?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}
