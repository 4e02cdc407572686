//! Attaches as a filter of the clsact qdisc, for kernels without tcx.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use libbpf_rs::{TC_EGRESS, TC_INGRESS, TcHook};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};

use super::owner::{Claim, Owner};
use crate::abi::Hook;
use crate::error::{Doing, Error, Result};
use crate::kernel::bpffs;
use crate::net::IfIndex;
use crate::net::netlink::Netlink;

const HANDLE: u32 = u32::from_be_bytes(*b"\0p4k");
/// A priority that another kind of filter has taken is closed to ours, so the first free one of these serves.
const PRIORITIES: std::ops::RangeInclusive<u32> = 1..=8;
/// In an interface's folder while the qdisc is one that we created.
const OWN_QDISC: &str = "qdisc";

pub fn attach(
    program: BorrowedFd,
    interface: IfIndex,
    hook: Hook,
    folder: &Path,
    claim: &Claim,
) -> Result<()> {
    match qdisc(interface)?.as_deref() {
        None => {
            bpffs::create(&folder.join(OWN_QDISC))?;
            filter(program, interface, hook, 1).create().doing("add a clsact qdisc")?;
        }
        Some("ingress") if hook == Hook::Egress => {
            return Err(Error::Unsupported("its ingress qdisc leaves no room for a clsact qdisc".into()));
        }
        Some(_) => {}
    }
    let mut outcome = Err(Error::Unsupported("other filters have taken its first priorities".into()));
    for priority in find(interface, hook, claim).into_iter().chain(PRIORITIES) {
        let mut filter = filter(program, interface, hook, priority);
        if outcome.is_err() && !filter.query().is_ok_and(|id| claim.owner(id) == Owner::Other) {
            outcome = filter.replace(true).attach().map(drop).doing("add a TC filter");
        }
    }
    outcome
}

/// The priority of our filter.
pub fn find(interface: IfIndex, hook: Hook, claim: &Claim) -> Option<u32> {
    let ours = |priority: &u32| {
        filter(io::stdin().as_fd(), interface, hook, *priority)
            .query()
            .is_ok_and(|id| claim.owner(id) == Owner::Us)
    };
    PRIORITIES.into_iter().find(ours)
}

pub fn detach(interface: IfIndex, hook: Hook, folder: &Path, claim: &Claim) -> Result<()> {
    // The interface can go at any step, and takes its qdisc and filters with it.
    remove(interface, hook, folder, claim).or_else(|error| qdisc(interface)?.map_or(Ok(()), |_| Err(error)))
}

fn remove(interface: IfIndex, hook: Hook, folder: &Path, claim: &Claim) -> Result<()> {
    // libbpf-rs wants a descriptor even for the calls that use none.
    let unused = io::stdin();
    if let Some(priority) = find(interface, hook, claim) {
        filter(unused.as_fd(), interface, hook, priority).detach().doing("remove a TC filter")?;
    }
    if folder.join(OWN_QDISC).exists() && qdisc(interface)?.is_some() && !has_filters(interface)? {
        let mut both = filter(unused.as_fd(), interface, hook, 1);
        both.attach_point(TC_INGRESS | TC_EGRESS).destroy().doing("remove the clsact qdisc")?;
        bpffs::remove(&folder.join(OWN_QDISC))?;
    }
    Ok(())
}

fn filter(program: BorrowedFd, interface: IfIndex, hook: Hook, priority: u32) -> TcHook {
    let point = if hook == Hook::Egress { TC_EGRESS } else { TC_INGRESS };
    *TcHook::new(program).ifindex(interface.0 as i32).attach_point(point).handle(HANDLE).priority(priority)
}

/// The kind of qdisc that holds the interface's filters.
fn qdisc(interface: IfIndex) -> Result<Option<String>> {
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
