//! The settings of an interface that netlink changes, not ethtool. They are remembered with its features.

use p4k_netlink::Netlink;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_core::{DefaultNla, NLA_F_NESTED};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{AfSpecInet, AfSpecUnspec, LinkAttribute, LinkFlags};

use super::requirements::Settings;
use crate::error::{Doing, Result};
use crate::net::IfIndex;

pub const GSO_MAX_SEGS: &str = "gso_max_segs";
pub const PROMISCUOUS: &str = "promiscuous";
pub const ACCEPT_LOCAL: &str = "accept_local";
pub const ROUTE_LOCALNET: &str = "route_localnet";

/// From linux/if_link.h and linux/ip.h.
const IFLA_INET_CONF: u16 = 1;
const IPV4_SETTINGS: [(&str, u16); 2] = [(ACCEPT_LOCAL, 23), (ROUTE_LOCALNET, 26)];

pub fn read(index: IfIndex) -> Result<Settings> {
    let request = Message::GetLink(LinkUnspec::new_with_index(index.0).build());
    let replies = Netlink::open()?.request(request, 0).doing("look up a link")?;

    let mut settings = Settings::new();
    for reply in replies {
        let Message::NewLink(link) = reply else { continue };
        settings.insert(PROMISCUOUS.into(), link.header.flags.contains(LinkFlags::Promisc).into());
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::GsoMaxSegs(most) => _ = settings.insert(GSO_MAX_SEGS.into(), most),
                LinkAttribute::AfSpecUnspec(families) => read_ipv4(&families, &mut settings),
                _ => {}
            }
        }
    }
    Ok(settings)
}

fn read_ipv4(families: &[AfSpecUnspec], settings: &mut Settings) {
    for family in families {
        if let AfSpecUnspec::Inet(parts) = family
            && let [AfSpecInet::DevConf(conf), ..] = &parts[..]
        {
            settings.insert(ACCEPT_LOCAL.into(), (conf.accept_local != 0).into());
            settings.insert(ROUTE_LOCALNET.into(), (conf.route_localnet != 0).into());
        }
    }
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

    for (name, number) in IPV4_SETTINGS {
        let Some(value) = changes.remove(name) else { continue };

        // The crate's own request leaves out what is zero, and so cannot turn a setting off.
        let setting = [&8u16.to_ne_bytes()[..], &number.to_ne_bytes(), &value.to_ne_bytes()].concat();
        let conf = AfSpecInet::Other(DefaultNla::new(IFLA_INET_CONF | NLA_F_NESTED, setting));

        let mut link = LinkUnspec::new_with_index(index.0).build();
        link.attributes.push(LinkAttribute::AfSpecUnspec(vec![AfSpecUnspec::Inet(vec![conf])]));
        Netlink::open()?.request(Message::SetLink(link), 0).doing(format_args!("set {name}"))?;
    }
    Ok(())
}
