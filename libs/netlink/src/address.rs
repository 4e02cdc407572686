//! The IP addresses of interfaces.

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope};

use crate::error::{Doing, Result, empty_on};
use crate::{Netlink, family};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub interface: u32,
    /// The address, with the length of its subnet's prefix.
    pub net: IpNet,
}

impl Netlink {
    /// The addresses of global scope, in the kernel's order: an interface's primary one comes before its others.
    pub fn global_addresses(&mut self) -> Result<Vec<Address>> {
        let replies = self.dump(Message::GetAddress(AddressMessage::default())).doing("list addresses")?;

        Ok(replies.into_iter().filter_map(decode_global).collect())
    }

    /// The address can be used at once, since there is no duplicate address detection.
    pub fn add_address(&mut self, address: Address) -> Result<()> {
        let mut request = encode(address);
        request.header.flags.set(AddressHeaderFlags::Nodad, address.net.addr().is_ipv6());

        let outcome = self.request(Message::NewAddress(request), NLM_F_CREATE | NLM_F_EXCL);
        outcome.map(drop).doing(format_args!("add the address {}", address.net))
    }

    /// Succeeds if the interface has no such address.
    pub fn delete_address(&mut self, address: Address) -> Result<()> {
        let outcome = empty_on(libc::EADDRNOTAVAIL, self.request(Message::DelAddress(encode(address)), 0));

        outcome.map(drop).doing(format_args!("delete the address {}", address.net))
    }
}

fn encode(address: Address) -> AddressMessage {
    let ip = address.net.addr();

    let mut message = AddressMessage::default();
    message.header.family = family(ip);
    message.header.prefix_len = address.net.prefix_len();
    message.header.index = address.interface;
    message.attributes = vec![AddressAttribute::Local(ip), AddressAttribute::Address(ip)];
    message
}

fn decode_global(message: Message) -> Option<Address> {
    let Message::NewAddress(message) = message else { return None };
    if message.header.scope != AddressScope::Universe {
        return None;
    }

    // On a point-to-point link, `Address` is the other side's and `Local` ours.
    let ranked = message.attributes.into_iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(ip) => Some((0, ip)),
        AddressAttribute::Address(ip) => Some((1, ip)),
        _ => None,
    });
    let (_, ip) = ranked.min()?;

    Some(Address { interface: message.header.index, net: IpNet::new(ip, message.header.prefix_len).ok()? })
}
