//! Network interfaces.

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo, LinkMessage, State,
};

use crate::Netlink;
use crate::error::{Doing, Result, empty_on};

pub type Mac = [u8; 6];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub alias: String,
    /// Zero if the link is not Ethernet.
    pub mac: Mac,
    pub mtu: u32,
    pub is_up: bool,
    /// The kernel has noticed the carrier. Until then the link drops what it sends.
    pub is_operational: bool,
    pub uses_arp: bool,
    /// For a veth, the index of its other end in that end's namespace.
    pub peer: Option<u32>,
}

/// One end of a veth pair that is to be made.
#[derive(Clone, Copy, Debug, Default)]
pub struct VethEnd<'a> {
    pub name: &'a str,
    /// Random if absent.
    pub mac: Option<Mac>,
    /// The socket's own if absent.
    pub namespace: Option<BorrowedFd<'a>>,
}

/// What to change in a link. Whatever is absent stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkChange {
    pub alias: Option<String>,
    pub mac: Option<Mac>,
    pub mtu: Option<u32>,
    pub is_up: Option<bool>,
    pub uses_arp: Option<bool>,
}

impl Netlink {
    pub fn links(&mut self) -> Result<Vec<Link>> {
        let replies = self.dump(Message::GetLink(query())).doing("list the interfaces")?;

        Ok(replies.into_iter().filter_map(decode).collect())
    }

    pub fn link(&mut self, name: &str) -> Result<Option<Link>> {
        let mut request = query();
        request.attributes.push(LinkAttribute::IfName(name.into()));

        self.find_link(request).doing(format_args!("look up {name}"))
    }

    pub fn link_by_index(&mut self, index: u32) -> Result<Option<Link>> {
        let mut request = query();
        request.header.index = index;

        self.find_link(request).doing(format_args!("look up interface {index}"))
    }

    /// Like [`Self::link`], for one that must exist.
    pub fn existing_link(&mut self, name: &str) -> Result<Link> {
        let missing = || std::io::Error::from_raw_os_error(libc::ENODEV);

        self.link(name)?.ok_or_else(missing).doing(format_args!("find {name}"))
    }

    /// Makes a veth pair, with both ends down.
    pub fn add_veth(&mut self, near: VethEnd, far: VethEnd, mtu: u32) -> Result<()> {
        let peer = InfoData::Veth(InfoVeth::Peer(far.encode(mtu)));
        let mut request = near.encode(mtu);
        request
            .attributes
            .push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(peer)]));

        let outcome = self.request(Message::NewLink(request), NLM_F_CREATE | NLM_F_EXCL);
        outcome.map(drop).doing(format_args!("make the veth pair {} and {}", near.name, far.name))
    }

    /// Sends only what differs from `link`, since even an equal address makes the kernel flush its neighbours.
    pub fn change_link(&mut self, link: &Link, change: LinkChange) -> Result<()> {
        let mut request = LinkMessage::default();
        let attributes = [
            change.alias.filter(|alias| *alias != link.alias).map(LinkAttribute::IfAlias),
            change.mac.filter(|mac| *mac != link.mac).map(|mac| LinkAttribute::Address(mac.into())),
            change.mtu.filter(|mtu| *mtu != link.mtu).map(LinkAttribute::Mtu),
        ];
        request.attributes.extend(attributes.into_iter().flatten());

        if let Some(is_up) = change.is_up.filter(|is_up| *is_up != link.is_up) {
            request.header.change_mask.insert(LinkFlags::Up);
            request.header.flags.set(LinkFlags::Up, is_up);
        }
        if let Some(uses_arp) = change.uses_arp.filter(|uses_arp| *uses_arp != link.uses_arp) {
            request.header.change_mask.insert(LinkFlags::Noarp);
            request.header.flags.set(LinkFlags::Noarp, !uses_arp);
        }
        if request == LinkMessage::default() {
            return Ok(());
        }

        request.header.index = link.index;
        self.request(Message::SetLink(request), 0).map(drop).doing(format_args!("configure {}", link.name))
    }

    /// Succeeds if there is no such link. A veth takes its other end with it.
    pub fn delete_link(&mut self, name: &str) -> Result<()> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.into()));

        let outcome = empty_on(libc::ENODEV, self.request(Message::DelLink(request), 0));
        outcome.map(drop).doing(format_args!("delete {name}"))
    }

    fn find_link(&mut self, request: LinkMessage) -> std::io::Result<Option<Link>> {
        let replies = empty_on(libc::ENODEV, self.request(Message::GetLink(request), 0))?;

        Ok(replies.into_iter().find_map(decode))
    }
}

impl VethEnd<'_> {
    fn encode(self, mtu: u32) -> LinkMessage {
        let mut link = LinkMessage::default();
        link.attributes.extend([LinkAttribute::IfName(self.name.into()), LinkAttribute::Mtu(mtu)]);
        link.attributes.extend(self.mac.map(|mac| LinkAttribute::Address(mac.into())));
        link.attributes.extend(self.namespace.map(|file| LinkAttribute::NetNsFd(file.as_raw_fd())));
        link
    }
}

fn query() -> LinkMessage {
    let mut request = LinkMessage::default();
    request.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    request
}

fn decode(message: Message) -> Option<Link> {
    let Message::NewLink(message) = message else { return None };
    let mut link = Link {
        index: message.header.index,
        is_up: message.header.flags.contains(LinkFlags::Up),
        uses_arp: !message.header.flags.contains(LinkFlags::Noarp),
        ..Link::default()
    };

    let mut is_veth = false;
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::IfAlias(alias) => link.alias = alias,
            LinkAttribute::Address(mac) => link.mac = mac.try_into().unwrap_or_default(),
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::OperState(state) => link.is_operational = state == State::Up,
            LinkAttribute::Link(index) => link.peer = Some(index),
            LinkAttribute::LinkInfo(infos) => is_veth = infos.contains(&LinkInfo::Kind(InfoKind::Veth)),
            _ => {}
        }
    }

    link.peer = link.peer.filter(|_| is_veth);
    Some(link)
}
