//! Notices changes to interfaces.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use crate::error::{Doing, Result};

const GROUPS: [u32; 4] =
    [libc::RTNLGRP_LINK, libc::RTNLGRP_TC, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR];

/// Readable when an interface, its addresses or its queueing have changed, here or at the far end of a veth.
#[derive(Debug)]
pub struct Monitor(Socket);

impl Monitor {
    pub fn open() -> Result<Self> {
        let open = || {
            let mut socket = Socket::new(NETLINK_ROUTE)?;
            socket.bind_auto()?;
            socket.set_non_blocking(true)?;
            GROUPS.into_iter().try_for_each(|group| socket.add_membership(group))?;
            if let Err(error) = socket.set_listen_all_namespaces(true) {
                tracing::warn!(%error, "changes inside pods go unnoticed without CAP_NET_BROADCAST");
            }
            io::Result::Ok(Self(socket))
        };
        open().doing("listen to netlink")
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

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Monitor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
