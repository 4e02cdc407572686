//! Notices that something has changed, without reading what.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use crate::error::{Doing, Result};

/// Links are included because the kernel removes the IPv4 routes of one that goes down, and does not say so.
const ROUTING_GROUPS: [u32; 5] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
];

/// Readable when the kernel has announced a change in the network namespace of the thread that opened it.
#[derive(Debug)]
pub struct Events(Socket);

impl Events {
    /// `groups` are the kernel's `RTNLGRP_` numbers.
    pub fn open(groups: &[u32]) -> Result<Self> {
        let open = || {
            let mut socket = Socket::new(NETLINK_ROUTE)?;
            socket.bind_auto()?;
            socket.set_non_blocking(true)?;
            groups.iter().try_for_each(|group| socket.add_membership(*group))?;
            io::Result::Ok(Self(socket))
        };
        open().doing("listen to netlink")
    }

    /// Listens for changes to links, addresses and routes.
    pub fn of_routing() -> Result<Self> {
        Self::open(&ROUTING_GROUPS)
    }

    /// Also listens to every namespace that this one has an id for, such as those at the far ends of its veths.
    pub fn include_other_namespaces(&mut self) -> Result<()> {
        self.0.set_listen_all_namespaces(true).doing("listen to other network namespaces")
    }

    /// Whether anything has changed since the last call. Never blocks.
    pub fn changed(&self) -> bool {
        let mut changed = false;
        while self.take_notification() {
            changed = true;
        }
        changed
    }

    /// Discards one message, and returns whether there was one. An overflow of the socket counts as one.
    fn take_notification(&self) -> bool {
        match self.0.recv(&mut &mut [0u8; 1][..], 0) {
            Ok(_) => true,
            Err(error) => error.raw_os_error() == Some(libc::ENOBUFS),
        }
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Events {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
