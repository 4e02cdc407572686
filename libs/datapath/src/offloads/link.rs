//! The settings of an interface that netlink changes, not ethtool. They are remembered with its features.

use p4k_netlink::Netlink;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags};

use super::requirements::Settings;
use crate::error::{Doing, Result};
use crate::net::IfIndex;

pub const GSO_MAX_SEGS: &str = "gso_max_segs";
pub const PROMISCUOUS: &str = "promiscuous";

pub fn read(index: IfIndex) -> Result<Settings> {
    let request = Message::GetLink(LinkUnspec::new_with_index(index.0).build());
    let replies = Netlink::open()?.request(request, 0).doing("look up a link")?;

    let mut settings = Settings::new();
    for reply in replies {
        let Message::NewLink(link) = reply else { continue };
        settings.insert(PROMISCUOUS.into(), link.header.flags.contains(LinkFlags::Promisc).into());
        for attribute in link.attributes {
            if let LinkAttribute::GsoMaxSegs(most) = attribute {
                settings.insert(GSO_MAX_SEGS.into(), most);
            }
        }
    }
    Ok(settings)
}

/// Applies those of `changes` that go through netlink, and removes them from it.
pub fn apply(index: IfIndex, changes: &mut Settings) -> Result<()> {
    if let Some(most) = changes.remove(GSO_MAX_SEGS) {
        let mut link = LinkUnspec::new_with_index(index.0).build();
        link.attributes.push(LinkAttribute::GsoMaxSegs(most));
        Netlink::open()?.request(Message::SetLink(link), 0).doing("set gso_max_segs")?;
    }

    if let Some(on) = changes.remove(PROMISCUOUS) {
        let link = LinkUnspec::new_with_index(index.0).promiscuous(on != 0).build();
        Netlink::open()?.request(Message::SetLink(link), 0).doing("set promiscuous mode")?;
    }
    Ok(())
}
