//! Sends and receives raw frames on an interface.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, send, setsockopt, socket, sockopt};

use crate::error::{Doing, Result};

const MAX_FRAME_BYTES: usize = 65 << 10;
const QUEUE_BYTES: usize = 16 << 20;
const ADDRESS_BYTES: usize = 12;
const PACKET_IGNORE_OUTGOING: i32 = 23;

/// A packet socket on one interface.
#[derive(Debug)]
pub struct Tap(OwnedFd);

/// Room for the one control message that the socket delivers.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

impl Tap {
    /// On the interface of this name in the calling thread's network namespace.
    pub fn open(interface: &str) -> Result<Self> {
        Self::bind(interface, false).doing(format_args!("open a packet socket on {interface}"))
    }

    /// Like `open`, but it also receives what the interface sends.
    pub(crate) fn open_both_ways(interface: &str) -> Result<Self> {
        Self::bind(interface, true).doing(format_args!("open a packet socket on {interface}"))
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        match send(self.0.as_raw_fd(), frame, MsgFlags::empty()) {
            // A veth reports what its peer, or a program on the way, drops.
            Ok(_) | Err(Errno::ENOBUFS) => Ok(()),
            Err(error) => Err(error).doing("send a frame"),
        }
    }

    /// The next frame that arrives, as it was on the wire.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Vec<u8>>> {
        Ok(self.receive_directed(timeout)?.map(|(frame, _)| frame))
    }

    /// Like `receive`, and whether the tap's own interface was sending the frame.
    pub fn receive_directed(&self, timeout: Duration) -> Result<Option<(Vec<u8>, bool)>> {
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        let mut sockets = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        if poll(&mut sockets, timeout).doing("wait for a frame")? == 0 {
            return Ok(None);
        }

        let mut frame = vec![0u8; MAX_FRAME_BYTES];
        let mut buffer = libc::iovec { iov_base: frame.as_mut_ptr().cast(), iov_len: frame.len() };
        // SAFETY: all are plain C structures, for which zeroes are valid.
        let (mut message, mut control, mut from): (libc::msghdr, Control, libc::sockaddr_ll) =
            unsafe { std::mem::zeroed() };
        message.msg_name = (&raw mut from).cast();
        message.msg_namelen = size_of_val(&from) as _;
        message.msg_iov = &raw mut buffer;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;

        // SAFETY: `message` points to buffers of the lengths that it states.
        let length = Errno::result(unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, 0) });
        frame.truncate(length.doing("receive a frame")? as usize);
        frame.shrink_to_fit();

        // The kernel takes a VLAN tag out of the frame, so put it back.
        if control.data.tp_status & libc::TP_STATUS_VLAN_VALID != 0 && frame.len() >= ADDRESS_BYTES {
            let tag = [control.data.tp_vlan_tpid, control.data.tp_vlan_tci].map(u16::to_be_bytes).concat();
            frame.splice(ADDRESS_BYTES..ADDRESS_BYTES, tag);
        }

        Ok(Some((frame, from.sll_pkttype == libc::PACKET_OUTGOING)))
    }

    fn bind(interface: &str, with_outgoing: bool) -> io::Result<Self> {
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        setsockopt(&socket, sockopt::RcvBufForce, &QUEUE_BYTES)?;

        let fd = socket.as_raw_fd();
        for (option, on) in [(libc::PACKET_AUXDATA, 1), (PACKET_IGNORE_OUTGOING, i32::from(!with_outgoing))] {
            // SAFETY: both options take an int.
            Errno::result(unsafe {
                libc::setsockopt(fd, libc::SOL_PACKET, option, (&raw const on).cast(), 4)
            })?;
        }

        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: if_nametoindex(interface)? as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the address has the length that is stated.
        Errno::result(unsafe { libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as u32) })?;
        Ok(Self(socket))
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
