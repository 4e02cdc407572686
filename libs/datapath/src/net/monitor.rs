//! Notices changes to interfaces and routes.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use p4k_netlink::Events;

use crate::error::{Doing, Result};

const INTERFACE_GROUPS: [u32; 4] =
    [libc::RTNLGRP_LINK, libc::RTNLGRP_TC, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR];

/// Readable when an interface, its addresses or its queueing have changed, here or at the far end of a veth, and
/// when a route has changed here.
#[derive(Debug)]
pub struct Monitor {
    interfaces: Events,
    /// A socket of its own, which does not hear of the routes inside pods.
    routes: Events,
    /// Readable when either socket is.
    either: Epoll,
}

impl Monitor {
    pub fn open() -> Result<Self> {
        let mut interfaces = Events::open(&INTERFACE_GROUPS)?;
        if let Err(error) = interfaces.include_other_namespaces() {
            tracing::warn!(%error, "changes inside pods go unnoticed without CAP_NET_BROADCAST");
        }
        let routes = Events::of_routing()?;

        let either = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).doing("listen to netlink")?;
        for events in [&interfaces, &routes] {
            either.add(events, EpollEvent::new(EpollFlags::EPOLLIN, 0)).doing("listen to netlink")?;
        }

        Ok(Self { interfaces, routes, either })
    }

    /// Whether anything has changed since the last call. Never blocks.
    pub fn changed(&self) -> bool {
        // Both sockets must be emptied.
        self.interfaces_changed() | self.routes_changed()
    }

    pub(super) fn interfaces_changed(&self) -> bool {
        self.interfaces.changed()
    }

    pub(super) fn routes_changed(&self) -> bool {
        self.routes.changed()
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.either.0.as_fd()
    }
}

impl AsRawFd for Monitor {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
