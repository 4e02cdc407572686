//! Blocking requests over routing netlink.

use std::io;

use netlink_packet_core::{
    DecodeError, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

use crate::error::{Doing, Result};

/// A dump that a concurrent change interrupts is repeated this often.
const DUMP_ATTEMPTS: usize = 50;

/// A socket in the network namespace of the thread that opened it.
#[derive(Debug)]
pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

impl Netlink {
    pub fn open() -> Result<Self> {
        let open = || {
            let socket = Socket::new(NETLINK_ROUTE)?;
            socket.connect(&SocketAddr::new(0, 0))?;
            // Without this, the kernel ignores a request's target namespace.
            socket.set_netlink_get_strict_chk(true)?;
            io::Result::Ok(Self { socket, sequence: 0 })
        };
        open().doing("open a netlink socket")
    }

    /// Sends one message, and returns the replies that come before its acknowledgement.
    pub fn request(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(message, NLM_F_ACK | flags)
    }

    /// Lists everything of one kind.
    pub fn dump(&mut self, message: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        for _ in 1..DUMP_ATTEMPTS {
            match self.exchange(message.clone(), NLM_F_DUMP) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result,
            }
        }
        self.exchange(message, NLM_F_DUMP)
    }

    fn exchange(&mut self, message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();

        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut replies = Vec::new();
        let mut interrupted = false;
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            for bytes in messages(&datagram) {
                let reply = match decode(bytes).or_else(|error| decode(&readable_part(bytes).ok_or(error)?)) {
                    Ok(reply) if reply.header.sequence_number == self.sequence => reply,
                    Ok(_) => continue,
                    Err(error) => {
                        // One exotic device must not hide all the others.
                        tracing::warn!(%error, "skipping a netlink message");
                        continue;
                    }
                };

                interrupted |= reply.header.flags & NLM_F_DUMP_INTR != 0;
                match reply.payload {
                    NetlinkPayload::InnerMessage(inner) => replies.push(inner),
                    NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                    NetlinkPayload::Done(done) if done.code < 0 => {
                        return Err(io::Error::from_raw_os_error(-done.code));
                    }
                    _ if interrupted => return Err(io::ErrorKind::Interrupted.into()),
                    _ => return Ok(replies),
                }
            }
        }
    }
}

/// Splits a datagram into its messages.
fn messages(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_ne_bytes(*datagram.first_chunk()?) as usize;
        let message = datagram.get(..length).filter(|_| length > 0)?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn decode(bytes: &[u8]) -> Result<NetlinkMessage<RouteNetlinkMessage>, DecodeError> {
    NetlinkMessage::deserialize(bytes)
}

/// A message about a link or an address, without the attributes that cannot be read. A pod can give its
/// interface a name or an alias that is not UTF-8, and must not be able to hide the interface that way.
fn readable_part(message: &[u8]) -> Option<Vec<u8>> {
    let header_bytes = match u16::from_ne_bytes(*message.get(4..)?.first_chunk()?) {
        libc::RTM_NEWLINK => 32,
        libc::RTM_NEWADDR => 24,
        _ => return None,
    };
    let (header, mut rest) = message.split_at_checked(header_bytes)?;

    let with = |attributes: &[u8]| {
        let length = (header.len() + attributes.len()) as u32;
        [&length.to_ne_bytes(), &header[4..], attributes].concat()
    };

    let mut kept = Vec::new();
    while let Some(length) = rest.first_chunk().map(|&length| usize::from(u16::from_ne_bytes(length))) {
        let padded = length.max(4).next_multiple_of(4).min(rest.len());
        let (attribute, after) = rest.split_at(padded);
        rest = after;

        if decode(&with(attribute)).is_ok() {
            kept.extend(attribute);
        }
    }
    Some(with(&kept))
}
