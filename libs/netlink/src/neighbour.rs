//! Permanent entries of the ARP and neighbour discovery tables.

use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};

use crate::error::{Doing, Result};
use crate::{Mac, Netlink, family};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub interface: u32,
    pub ip: IpAddr,
    pub mac: Mac,
}

impl Netlink {
    pub fn permanent_neighbours(&mut self) -> Result<Vec<Neighbour>> {
        let replies =
            self.dump(Message::GetNeighbour(NeighbourMessage::default())).doing("list neighbours")?;

        Ok(replies.into_iter().filter_map(decode_permanent).collect())
    }

    pub fn set_permanent_neighbour(&mut self, neighbour: Neighbour) -> Result<()> {
        let mut request = NeighbourMessage::default();
        request.header.family = family(neighbour.ip);
        request.header.ifindex = neighbour.interface;
        request.header.state = NeighbourState::Permanent;
        request.attributes = vec![
            NeighbourAttribute::Destination(neighbour.ip.into()),
            NeighbourAttribute::LinkLayerAddress(neighbour.mac.into()),
        ];

        let outcome = self.request(Message::NewNeighbour(request), NLM_F_CREATE | NLM_F_REPLACE);
        outcome.map(drop).doing(format_args!("add the neighbour {}", neighbour.ip))
    }
}

fn decode_permanent(message: Message) -> Option<Neighbour> {
    let Message::NewNeighbour(message) = message else { return None };
    if message.header.state != NeighbourState::Permanent {
        return None;
    }

    let mut ip = None;
    let mut mac = None;
    for attribute in message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(found)) => ip = Some(found.into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(found)) => ip = Some(found.into()),
            NeighbourAttribute::LinkLayerAddress(found) => mac = found.try_into().ok(),
            _ => {}
        }
    }

    Some(Neighbour { interface: message.header.ifindex, ip: ip?, mac: mac? })
}
